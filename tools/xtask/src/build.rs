// SPDX-License-Identifier: GPL-2.0

//! Builds paraid.ko and pdadm for the guest.

use std::fs;
use std::path::{Path, PathBuf};

use crate::host::{self, Scratch};
use crate::root::BuildRoot;
use crate::Result;

const MODULE: &str = "paraid.ko";
const TOOL: &str = "pdadm";

/// Private copies of the module and pdadm, which a later build cannot change.
pub struct Products(Scratch);

impl Products {
    pub fn build(root: &BuildRoot) -> Result<Self> {
        let copies = Scratch::new()?;
        let output = host::target_folder("module")?;
        let _lock = host::lock(&output)?;
        kbuild(root, &output, &[])?;
        fs::copy(output.join(MODULE), copies.path().join(MODULE))?;

        let mut cargo = host::cargo(&["build", "--quiet", "--package", TOOL]);
        host::run("building pdadm", cargo.args(["--target-dir", "target"]))?;
        let tool = host::target_folder("debug")?.join(TOOL);
        fs::copy(tool, copies.path().join(TOOL))?;
        Ok(Self(copies))
    }

    pub fn link_into(&self, folder: &Path) -> Result<()> {
        for name in [MODULE, TOOL] {
            fs::hard_link(self.0.path().join(name), folder.join(name))?;
        }
        Ok(())
    }
}

/// Builds the module and returns its path.
pub fn module(root: &BuildRoot) -> Result<PathBuf> {
    let output = host::target_folder("module")?;
    let _lock = host::lock(&output)?;
    kbuild(root, &output, &[])?;
    Ok(output.join(MODULE))
}

/// Runs clippy on the module, in a folder of its own so that neither kind of
/// build invalidates the other.
pub fn lint_module(root: &BuildRoot) -> Result<()> {
    let output = host::target_folder("module-lint")?;
    let _lock = host::lock(&output)?;
    kbuild(root, &output, &["CLIPPY=1", "KRUSTFLAGS=-Dwarnings"])
}

fn kbuild(root: &BuildRoot, output: &Path, variables: &[&str]) -> Result<()> {
    let mut make = root.command(output);
    make.args(["make", "-s", "-j2", "-C", "/usr/src/linux"]);
    make.args(["M=/repo", "MO=/out"]);
    make.arg(format!("KERNELRELEASE={}", root.release()?));
    // BTF needs vmlinux, which a merely prepared tree does not have.
    make.arg("CONFIG_DEBUG_INFO_BTF_MODULES=");
    host::run("building paraid.ko", make.args(variables).arg("modules"))
}
