// SPDX-License-Identifier: GPL-2.0

//! Builds paraid.ko and the programs for the guest.

use std::fs;
use std::path::{Path, PathBuf};

use crate::host::{self, Scratch};
use crate::kernel::Kernel;
use crate::{arm64, Result};

const MODULE: &str = "paraid.ko";
const TOOL: &str = "pdadm";
const DIFFERENTIAL: &str = "differential";

#[derive(Clone, Copy)]
pub enum Profile {
    Debug,
    Release,
}

/// Private copies of the module and the programs, which a later build cannot change.
pub struct Products(Scratch);

impl Products {
    pub fn build(kernel: &Kernel, profile: Profile) -> Result<Self> {
        let copies = Scratch::new()?;
        if let Some((cross, pages)) = &kernel.arm64 {
            cross.build_module(*pages, copies.path())?;
            fs::copy(arm64::build_tool()?, copies.path().join(TOOL))?;
            return Ok(Self(copies));
        }
        let output = kernel.module_folder()?;
        let _lock = host::lock(&output)?;
        kbuild(kernel, &output, &[])?;
        // Debug information is most of the module's size, and the guest has no use for it.
        let mut strip = kernel.root.command(&output);
        strip.args([
            "objcopy",
            "--strip-debug",
            "/out/paraid.ko",
            "/out/stripped",
        ]);
        host::run("stripping paraid.ko", &mut strip)?;
        fs::rename(output.join("stripped"), copies.path().join(MODULE))?;
        fs::copy(tool(profile)?, copies.path().join(TOOL))?;
        let differential = program("xtask", DIFFERENTIAL, Profile::Debug)?;
        fs::copy(differential, copies.path().join(DIFFERENTIAL))?;
        Ok(Self(copies))
    }

    pub fn folder(&self) -> &Path {
        self.0.path()
    }
}

/// Builds pdadm and returns its path.
pub fn tool(profile: Profile) -> Result<PathBuf> {
    program(TOOL, TOOL, profile)
}

fn program(package: &str, binary: &str, profile: Profile) -> Result<PathBuf> {
    let (name, folder) = match profile {
        Profile::Debug => ("dev", "debug"),
        Profile::Release => ("release", "release"),
    };
    let mut cargo = host::cargo(&["build", "--quiet", "--package", package, "--bin", binary]);
    cargo.args(["--profile", name, "--target-dir", "target"]);
    host::run(&format!("building {binary}"), &mut cargo)?;
    Ok(host::target_folder(folder)?.join(binary))
}

/// Builds the module and returns its path.
pub fn module(kernel: &Kernel) -> Result<PathBuf> {
    let output = kernel.module_folder()?;
    let _lock = host::lock(&output)?;
    kbuild(kernel, &output, &[])?;
    Ok(output.join(MODULE))
}

/// Runs clippy on the module, in a folder of its own so that neither kind of
/// build invalidates the other.
pub fn lint_module(kernel: &Kernel) -> Result<()> {
    let output = host::target_folder("module-lint")?;
    let _lock = host::lock(&output)?;
    kbuild(kernel, &output, &["CLIPPY=1", "KRUSTFLAGS=-Dwarnings"])
}

fn kbuild(kernel: &Kernel, output: &Path, variables: &[&str]) -> Result<()> {
    let mut make = kernel.kbuild(output)?;
    host::run("building paraid.ko", make.args(variables).arg("modules"))
}
