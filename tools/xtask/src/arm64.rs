// SPDX-License-Identifier: GPL-2.0

//! The cached x86-64 root that cross-compiles for arm64. It holds the arm64 guests' file system.

use std::path::{Path, PathBuf};

use crate::root::{self, BuildRoot};
use crate::{host, Result};

const TARGET: &str = "aarch64-unknown-linux-gnu";
const TOOL_PREFIX: &str = "aarch64-linux-gnu-";
const EMULATOR: (&str, &str) = ("qemu-system-arm", "/usr/bin/qemu-system-aarch64");
const COMPILER: (&str, &str) = ("g++-aarch64-linux-gnu", "/usr/bin/aarch64-linux-gnu-g++");

/// Debian has an arm64 kernel for each size of page.
#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum Pages {
    #[value(name = "4k")]
    Small,
    #[value(name = "16k")]
    Large,
}

impl Pages {
    pub fn flavour(self) -> &'static str {
        match self {
            Self::Small => "arm64",
            Self::Large => "arm64-16k",
        }
    }
}

pub struct CrossRoot(BuildRoot);

impl CrossRoot {
    /// Does whichever stages of the set-up are missing.
    pub fn ensure(native: &BuildRoot) -> Result<Self> {
        let root = BuildRoot::in_folder(native.cache().join("arm64"))?;
        let _lock = host::lock(root.cache())?;
        root::install_host_packages(&[EMULATOR])?;
        root.provide(&["arm64/packages"])?;
        root.stage("kernels", "", || {
            root.run_script("arm64/install-kernels", &[])
        })?;
        let tools = host::read_text(&root::script("guest-packages"))?;
        root.stage("guest", &tools, || {
            root.run_script("arm64/make-guest", &root::list_words(&tools))
        })?;
        // Its work is lost whenever the guest is unpacked again.
        root.stage("source", &tools, || {
            root.run_script("arm64/add-from-source", &[])
        })?;
        Ok(Self(root))
    }

    pub fn guest(&self) -> PathBuf {
        self.0.path().join("guest")
    }

    pub fn release(&self, pages: Pages) -> Result<String> {
        Ok(format!("{}-{}", self.0.release()?, pages.flavour()))
    }

    pub fn initramfs(&self, pages: Pages) -> Result<PathBuf> {
        let _lock = host::lock(self.0.cache())?;
        let name = format!("guest/{}-{}", root::initramfs_name()?, pages.flavour());
        let path = self.0.path().join(&name);
        if !path.exists() {
            let arguments = [
                &format!("/{name}"),
                "/guest",
                &self.release(pages)?,
                TOOL_PREFIX,
            ];
            self.0.run_script("make-initramfs", &arguments)?;
        }
        Ok(path)
    }

    /// Builds the module by the script that DKMS runs, and leaves a stripped copy in `output`.
    pub fn build_module(&self, pages: Pages, output: &Path) -> Result<()> {
        // The kernel's Rust metadata is kept in the root, which only root may write.
        let mut build = root::enter(&self.0.path(), (0, 0), output);
        build.arg(format!("CROSS_COMPILE={TOOL_PREFIX}"));
        build.args(["sh", "tools/packaging/build-module.sh"]);
        let headers = format!("usr/src/linux-headers-{}", self.release(pages)?);
        let _lock = host::lock(&self.0.path().join(&headers))?;
        build.arg(format!("/{headers}"));
        build.arg(format!("/var/cache/paraid/output-{}", pages.flavour()));
        host::run("building paraid.ko", build.arg("/var/cache/paraid"))?;
        let mut strip = self.0.command(output);
        strip.args([&format!("{TOOL_PREFIX}objcopy"), "--strip-debug"]);
        strip.arg(format!(
            "/var/cache/paraid/output-{}/paraid.ko",
            pages.flavour()
        ));
        host::run("stripping paraid.ko", strip.arg("/out/paraid.ko"))
    }
}

/// Builds pdadm for release, and returns its path. The root's compiler is the kernel's, and too old for it.
pub fn build_tool() -> Result<PathBuf> {
    root::install_host_packages(&[COMPILER])?;
    let mut cargo = host::cargo(&["build", "--quiet", "--release", "--package", "pdadm"]);
    cargo.args(["--target", TARGET, "--target-dir", "target", "--config"]);
    cargo.arg(format!("target.{TARGET}.linker='{TOOL_PREFIX}gcc'"));
    host::run("building pdadm", &mut cargo)
        .map_err(|error| format!("{error}; it needs 'rustup target add {TARGET}'"))?;
    Ok(host::target_folder(TARGET)?.join("release/pdadm"))
}
