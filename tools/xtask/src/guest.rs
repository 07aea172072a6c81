// SPDX-License-Identifier: GPL-2.0

//! One guest: its disk images, its job folder and its boots.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::build::Products;
use crate::host::{self, Scratch};
use crate::kernel::Kernel;
use crate::options::{Bus, VmOptions};
use crate::supervisor::{self, Limits, Outcome};
use crate::{kvm, qemu, Result};

pub struct Guest<'a> {
    options: &'a VmOptions,
    /// Shared with qemu/guest.sh, which sees it as /run/job.
    job: Scratch,
    images: Vec<PathBuf>,
}

impl<'a> Guest<'a> {
    pub fn new(options: &'a VmOptions) -> Result<Self> {
        let job = Scratch::new()?;
        if let Some(script) = &options.script {
            let text = fs::read(script).map_err(|error| host::path_error(script, error))?;
            fs::write(job.path().join("script"), text)?;
        }
        if let Some(share) = &options.share {
            host::create_folder(share)?;
        }
        let images = make_images(options, options.images.as_deref().unwrap_or(job.path()))?;
        Ok(Self {
            options,
            job,
            images,
        })
    }

    /// Boots with `$BOOT` set to `number`, and copies what the script prints to `output`.
    pub fn boot(
        &self,
        kernel: &Kernel,
        products: Option<&Products>,
        number: u64,
        timeout: Option<Duration>,
        output: &mut dyn Write,
    ) -> Result<Outcome> {
        let (job, options) = (self.job.path(), self.options);
        let (bus, disks) = (options.bus.name(), options.disks);
        let (mib, sectors) = (options.disk_mib.of(0), options.sectors.of(0).name());
        fs::write(
            job.join("machine"),
            format!("{bus} {disks} {mib} {sectors} {number}\n"),
        )?;
        let products = products.map(Products::folder);
        let kvm = kernel.arm64.is_none() && kvm::works(kernel.root)?;
        let mut qemu = qemu::command(kernel, kvm, options, job, products, &self.images)?;
        let limits = Limits {
            boot: kernel.boot_limit(),
            total: timeout,
        };
        supervisor::run_guest(&mut qemu, job, limits, output)
    }
}

/// Makes each missing image blank and sparse, and leaves the others as they are.
pub fn make_images(options: &VmOptions, folder: &Path) -> Result<Vec<PathBuf>> {
    if options.bus == Bus::ScsiDebug {
        return Ok(Vec::new());
    }
    host::create_folder(folder)?;
    let mut images = Vec::new();
    for index in 0..options.disks {
        let path = folder.join(format!("disk{index}.img"));
        if !path.exists() {
            let image = File::create_new(&path).map_err(|error| host::path_error(&path, error))?;
            if let Err(error) = image.set_len(options.disk_mib.of(index) << 20) {
                // An empty image would pass for a kept one on the next run.
                fs::remove_file(&path)?;
                return Err(host::path_error(&path, error).into());
            }
        }
        images.push(path);
    }
    Ok(images)
}
