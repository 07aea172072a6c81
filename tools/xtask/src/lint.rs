// SPDX-License-Identifier: GPL-2.0

//! Checks the format and the lints of host code, the module and the scripts.

use crate::kernel::Kernel;
use crate::root::BuildRoot;
use crate::{build, host, Result};

/// Runs every check, even after one fails, so that one run shows all there is to fix.
pub fn run(root: &BuildRoot) -> Result<()> {
    let checks: [(&str, &dyn Fn() -> Result<()>); 6] = [
        ("host format", &host_format),
        ("host clippy", &host_clippy),
        ("fuzz targets", &fuzz_targets),
        ("module format", &|| module_format(root)),
        ("module clippy", &|| {
            build::lint_module(&Kernel::stock(root))
        }),
        ("scripts", &|| scripts(root)),
    ];
    let mut failed = Vec::new();
    for (name, check) in checks {
        match check() {
            Ok(()) => println!("ok    {name}"),
            Err(error) => {
                println!("FAIL  {name}: {error}");
                failed.push(name);
            }
        }
    }
    if !failed.is_empty() {
        return Err(format!("lint failed: {}", failed.join(", ")).into());
    }
    Ok(())
}

fn host_format() -> Result<()> {
    host::run("rustfmt", &mut host::cargo(&["fmt", "--all", "--check"]))
}

fn host_clippy() -> Result<()> {
    let mut cargo = host::cargo(&["clippy", "--quiet", "--workspace", "--all-targets"]);
    host::run("clippy", cargo.args(["--", "-D", "warnings"]))
}

fn fuzz_targets() -> Result<()> {
    let manifest = ["--manifest-path", "tools/fuzz/Cargo.toml"];
    host::run("rustfmt", host::cargo(&["fmt", "--check"]).args(manifest))?;
    let mut cargo = host::cargo(&["clippy", "--quiet", "--target-dir", "target"]);
    host::run(
        "clippy",
        cargo.args(manifest).args(["--", "-D", "warnings"]),
    )
}

fn module_format(root: &BuildRoot) -> Result<()> {
    let mut command = root.command(&host::target_folder("module-lint")?);
    command.args(["rustfmt", "--check", "--edition", "2021", "rust/paraid.rs"]);
    host::run("rustfmt", &mut command)
}

fn scripts(root: &BuildRoot) -> Result<()> {
    let mut command = root.command(&host::target_folder("module-lint")?);
    command.args(["shellcheck", "--external-sources", ".ci/run"]);
    for folder in ["qemu", "tests", "tools/packaging"] {
        command.args(host::sources(folder, "sh")?);
    }
    for script in [
        "pdadm/postinst",
        "paraid-dkms/postinst",
        "paraid-dkms/prerm",
    ] {
        command.arg(format!("tools/packaging/deb/{script}"));
    }
    host::run("shellcheck", &mut command)
}
