// SPDX-License-Identifier: GPL-2.0

//! The kernels that guests boot: Debian's stock ones, and one built with every check on.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use crate::arm64::{CrossRoot, Pages};
use crate::root::{self, BuildRoot};
use crate::{host, Result};

/// Which kernel to boot. By default it is the stock one for x86-64.
#[derive(Clone, Copy, Debug, Default, PartialEq, clap::Args)]
pub struct Choice {
    /// Boot a kernel with KASAN, lockdep, kmemleak and fault injection
    #[arg(long)]
    pub debug_kernel: bool,
    /// Cross-compile, and emulate arm64 with pages of this size
    #[arg(long, value_name = "PAGES", conflicts_with = "debug_kernel")]
    pub arm64: Option<Pages>,
}

pub struct Kernel<'a> {
    pub root: &'a BuildRoot,
    /// Where the debug kernel is kept, if this is it. The root sees it as /debug-kernel.
    debug: Option<PathBuf>,
    pub arm64: Option<(CrossRoot, Pages)>,
}

impl<'a> Kernel<'a> {
    pub fn stock(root: &'a BuildRoot) -> Self {
        Self {
            root,
            debug: None,
            arm64: None,
        }
    }

    pub fn ensure(root: &'a BuildRoot, choice: Choice) -> Result<Self> {
        let debug = choice
            .debug_kernel
            .then(|| root.cache().join("debug-kernel"));
        if let Some(folder) = &debug {
            build_debug_kernel(root, folder)?;
        }
        let arm64 = match choice.arm64 {
            Some(pages) => Some((CrossRoot::ensure(root)?, pages)),
            None => None,
        };
        Ok(Self { root, debug, arm64 })
    }

    /// The guest's file system.
    pub fn guest_root(&self) -> PathBuf {
        match &self.arm64 {
            Some((cross, _)) => cross.guest(),
            None => self.root.path(),
        }
    }

    pub fn image(&self) -> Result<PathBuf> {
        let release = match (&self.debug, &self.arm64) {
            (Some(folder), _) => return Ok(folder.join("vmlinuz")),
            (_, Some((cross, pages))) => cross.release(*pages)?,
            _ => self.root.release()?,
        };
        Ok(self
            .guest_root()
            .join(format!("usr/lib/modules/{release}/vmlinuz")))
    }

    pub fn initramfs(&self) -> Result<PathBuf> {
        match &self.arm64 {
            Some((cross, pages)) => cross.initramfs(*pages),
            None => self.root.initramfs(),
        }
    }

    pub fn debug_modules(&self) -> Option<PathBuf> {
        Some(self.debug.as_ref()?.join("lib/modules"))
    }

    /// The folder in `target/` where the module for this kernel is built.
    pub fn module_folder(&self) -> Result<PathBuf> {
        host::target_folder(match self.debug {
            Some(_) => "module-debug",
            None => "module",
        })
    }

    /// Starts a `make` of the module, with its products in `output`.
    pub fn kbuild(&self, output: &Path) -> Result<Command> {
        let mut make = self.root.command(output);
        make.args(["make", "-s", "-j2", "M=/repo", "MO=/out"]);
        if self.debug.is_some() {
            make.args(["-C", "/debug-kernel/linux", "LLVM=1"]);
        } else {
            make.args(["-C", "/usr/src/linux"]);
            make.arg(format!("KERNELRELEASE={}", self.root.release()?));
            // BTF needs vmlinux, which a merely prepared tree does not have.
            make.arg("CONFIG_DEBUG_INFO_BTF_MODULES=");
        }
        Ok(make)
    }

    /// The factor on a scenario's time-out.
    pub fn slowness(&self) -> u32 {
        match (&self.debug, &self.arm64) {
            (Some(_), _) => 6,
            (_, Some(_)) => 3,
            _ => 1,
        }
    }

    /// About eight times what a boot takes on an idle host.
    pub fn boot_limit(&self) -> Duration {
        Duration::from_secs(if self.slowness() > 1 { 180 } else { 45 })
    }

    /// The memory that leaves a guest about `usable_mib`, after the checks have taken theirs.
    pub fn memory_mib(&self, usable_mib: u64) -> u64 {
        usable_mib + self.debug.as_ref().map_or(0, |_| usable_mib / 4 + 192)
    }
}

fn build_debug_kernel(root: &BuildRoot, folder: &Path) -> Result<()> {
    host::create_folder(folder)?;
    // A lock of its own, so that stock guests go on booting during the long build.
    let _lock = host::lock(folder)?;
    let recipe = root.release()? + &host::read_text(&root::script("debug-kernel.config"))?;
    let stamp = folder.join("stamp");
    let fresh = fs::read_to_string(&stamp).is_ok_and(|stamp| stamp == recipe);
    {
        let _root_lock = host::lock(root.cache())?;
        root.install(&["clang", "lld", "llvm"])?;
    }
    if !fresh {
        eprintln!("xtask: set-up: the debug kernel, in {}", folder.display());
        root.run_script("build-debug-kernel", &[])?;
        fs::write(stamp, recipe)?;
    }
    Ok(())
}
