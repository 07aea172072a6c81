// SPDX-License-Identifier: GPL-2.0

//! The two kernels that guests boot: Debian's stock one, and one built with every check on.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use crate::root::{self, BuildRoot};
use crate::{host, Result};

pub struct Kernel<'a> {
    pub root: &'a BuildRoot,
    /// Where the debug kernel is kept, if this is it. The root sees it as /debug-kernel.
    debug: Option<PathBuf>,
}

impl<'a> Kernel<'a> {
    pub fn ensure(root: &'a BuildRoot, debug: bool) -> Result<Self> {
        let debug = debug.then(|| root.cache().join("debug-kernel"));
        if let Some(folder) = &debug {
            build_debug_kernel(root, folder)?;
        }
        Ok(Self { root, debug })
    }

    pub fn image(&self) -> Result<PathBuf> {
        Ok(match &self.debug {
            Some(folder) => folder.join("vmlinuz"),
            None => {
                let image = format!("usr/lib/modules/{}/vmlinuz", self.root.release()?);
                self.root.path().join(image)
            }
        })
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
        self.debug.as_ref().map_or(1, |_| 6)
    }

    /// About eight times what a boot takes on an idle host.
    pub fn boot_limit(&self) -> Duration {
        Duration::from_secs(self.debug.as_ref().map_or(45, |_| 90))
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
