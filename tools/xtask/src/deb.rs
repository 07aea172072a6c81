// SPDX-License-Identifier: GPL-2.0

//! Builds the Debian packages: pdadm, and the module's source for DKMS.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::build::{self, Profile};
use crate::host::{self, Scratch};
use crate::{arm64, Result};

const VERSION: &str = env!("CARGO_PKG_VERSION");
const PACKAGING: &str = "tools/packaging";

/// The machine that the packages are for.
struct Target {
    architecture: String,
    /// pdadm needs a C library no older than the one that it was linked with.
    glibc: String,
    pdadm: PathBuf,
    /// One that runs here, to write the man pages and completions.
    native_pdadm: PathBuf,
}

/// Returns the folder that holds the packages, and nothing else.
pub fn build() -> Result<PathBuf> {
    let pdadm = build::tool(Profile::Release)?;
    let target = Target {
        architecture: answer(Command::new("dpkg").arg("--print-architecture"))?,
        glibc: glibc()?,
        native_pdadm: pdadm.clone(),
        pdadm,
    };
    target.build("deb")
}

pub fn build_for_arm64() -> Result<PathBuf> {
    let target = Target {
        architecture: "arm64".into(),
        glibc: glibc()?,
        pdadm: arm64::build_tool()?,
        native_pdadm: build::tool(Profile::Debug)?,
    };
    target.build("deb-arm64")
}

impl Target {
    fn build(&self, folder: &str) -> Result<PathBuf> {
        fs::remove_dir_all(host::target_folder(folder)?)?;
        let output = host::target_folder(folder)?;
        package(self, "pdadm", &output, fill_pdadm)?;
        package(self, "paraid-dkms", &output, fill_dkms)?;
        Ok(output)
    }

    /// Copies a file of tools/packaging, with the versions put in.
    fn fill_in(&self, template: &str, destination: &Path) -> Result<()> {
        let text = host::read_text(&host::checkout().join(PACKAGING).join(template))?;
        let text = text
            .replace("@VERSION@", VERSION)
            .replace("@GLIBC@", &self.glibc);
        write(
            destination,
            text.replace("@ARCHITECTURE@", &self.architecture)
                .as_bytes(),
        )
    }
}

fn fill_pdadm(target: &Target, tree: &Path) -> Result<()> {
    let mut make = Command::new("make");
    make.current_dir(host::checkout());
    make.args(["-s", "install-pdadm", "PREFIX=/usr"]);
    // The checkout's own path may have spaces, which make cannot take.
    let native = target.native_pdadm.strip_prefix(host::checkout())?;
    make.arg(format!("PDADM={}", native.display()));
    make.env("DESTDIR", tree).env_remove("MAKEFLAGS");
    host::run("installing pdadm", &mut make)?;
    fs::copy(&target.pdadm, tree.join("usr/sbin/pdadm"))?;
    // Debian's zsh looks elsewhere under /usr.
    let zsh = tree.join("usr/share/zsh");
    fs::rename(zsh.join("site-functions"), zsh.join("vendor-completions"))?;
    let mut gzip = Command::new("gzip");
    gzip.arg("-9nr").arg(tree.join("usr/share/man"));
    host::run("packing the man pages", &mut gzip)?;

    target.fill_in("apt/99paraid", &tree.join("etc/apt/apt.conf.d/99paraid"))?;
    for page in host::sources("Documentation", "md")? {
        copy(&page, &tree.join("usr/share/doc/pdadm").join(&page))?;
    }
    Ok(())
}

fn fill_dkms(target: &Target, tree: &Path) -> Result<()> {
    let source = tree.join(format!("usr/src/paraid-{VERSION}"));
    let mut files = vec![
        "Kbuild".into(),
        Path::new(PACKAGING).join("build-module.sh"),
    ];
    for extension in ["rs", "c", "h"] {
        files.extend(host::sources("rust", extension)?);
    }
    let for_the_host = |path: &Path| path.iter().any(|part| part == "tests");
    for file in files.iter().filter(|file| !for_the_host(file)) {
        copy(file, &source.join(file))?;
    }
    target.fill_in("dkms.conf", &source.join("dkms.conf"))?;
    // DKMS hands a kernel's post-removal to no module, so this needs a hook of its own.
    target.fill_in("forget-kernel.sh", &tree.join("etc/kernel/postrm.d/paraid"))
}

fn package(
    target: &Target,
    name: &str,
    output: &Path,
    fill: fn(&Target, &Path) -> Result<()>,
) -> Result<()> {
    let scratch = Scratch::new()?;
    let tree = scratch.path();
    fill(target, tree)?;
    copy(
        "COPYING".as_ref(),
        &tree.join(format!("usr/share/doc/{name}/copyright")),
    )?;
    for entry in fs::read_dir(host::checkout().join(PACKAGING).join("deb").join(name))? {
        let file = entry?.file_name().to_string_lossy().into_owned();
        target.fill_in(
            &format!("deb/{name}/{file}"),
            &tree.join("DEBIAN").join(&file),
        )?;
    }
    // The packages must not depend on the builder's umask.
    let mut chmod = Command::new("chmod");
    host::run("chmod", chmod.args(["-R", "u=rwX,go=rX"]).arg(tree))?;
    let mut dpkg = Command::new("dpkg-deb");
    dpkg.args(["--root-owner-group", "-Zgzip", "--build"]);
    host::run("dpkg-deb", dpkg.args([tree, output]))
}

fn copy(file: &Path, destination: &Path) -> Result<()> {
    write(destination, &fs::read(host::checkout().join(file))?)
}

fn write(path: &Path, contents: &[u8]) -> Result<()> {
    if let Some(folder) = path.parent() {
        host::create_folder(folder)?;
    }
    fs::write(path, contents).map_err(|error| host::path_error(path, error))?;
    if contents.starts_with(b"#!/") {
        fs::set_permissions(path, Permissions::from_mode(0o755))?;
    }
    Ok(())
}

fn answer(command: &mut Command) -> Result<String> {
    Ok(String::from_utf8(command.output()?.stdout)?.trim().into())
}

/// The version of the host's C library. That for cross-compiling is of the same release.
fn glibc() -> Result<String> {
    let answer = answer(Command::new("getconf").arg("GNU_LIBC_VERSION"))?;
    let version = answer.strip_prefix("glibc ");
    Ok(version.ok_or("the packages need a host with glibc")?.into())
}
