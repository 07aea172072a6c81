// SPDX-License-Identifier: GPL-2.0

//! One guest: its disk images, its job folder and its boots.

use std::fmt;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use crate::build::Products;
use crate::host::{self, Scratch};
use crate::kernel::Kernel;
use crate::options::{Bus, VmOptions};
use crate::{kernel_log, qemu, Result};

const POLL_INTERVAL: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ending {
    Exited(u8),
    Reset,
    Crashed,
    TimedOut,
}

impl fmt::Display for Ending {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Exited(status) => write!(out, "the script exited with status {status}"),
            Self::Reset => write!(out, "the guest reset itself"),
            Self::Crashed => write!(out, "the guest crashed"),
            Self::TimedOut => write!(out, "the guest ran out of time"),
        }
    }
}

pub struct Outcome {
    pub ending: Ending,
    pub kernel_log: String,
}

pub struct Guest<'a> {
    kernel: &'a Kernel<'a>,
    options: &'a VmOptions,
    products: Option<&'a Path>,
    /// Shared with qemu/guest.sh, which sees it as /run/job.
    job: Scratch,
    images: Vec<PathBuf>,
}

impl<'a> Guest<'a> {
    pub fn new(
        kernel: &'a Kernel,
        options: &'a VmOptions,
        products: Option<&'a Products>,
    ) -> Result<Self> {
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
            kernel,
            options,
            products: products.map(Products::folder),
            job,
            images,
        })
    }

    /// Boots with `$BOOT` set to `number`, and copies what the script prints to `output`.
    pub fn boot(
        &self,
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
        for name in ["status", qemu::OUTPUT, qemu::KERNEL_LOG] {
            File::create(job.join(name))?;
        }

        let mut qemu = qemu::command(self.kernel, options, job, self.products, &self.images)?;
        let finished = supervise(&mut qemu, timeout, &job.join(qemu::OUTPUT), output)?;

        let kernel_log = host::read_text(&job.join(qemu::KERNEL_LOG))?.replace('\r', "");
        let ending = if !finished {
            Ending::TimedOut
        } else if kernel_log::panicked(&kernel_log) {
            Ending::Crashed
        } else if let Ok(status) = host::read_text(&job.join("status"))?.trim().parse() {
            Ending::Exited(status)
        } else if kernel_log::booted(&kernel_log) {
            Ending::Reset
        } else {
            Ending::Crashed
        };
        Ok(Outcome { ending, kernel_log })
    }
}

/// Runs QEMU and relays the file `printed`, until QEMU ends (true) or the time is up (false).
pub fn supervise(
    qemu: &mut Command,
    timeout: Option<Duration>,
    printed: &Path,
    output: &mut dyn Write,
) -> Result<bool> {
    let mut printed = File::open(printed)?;
    let mut child = qemu.spawn()?;
    let finished = watch(&mut child, timeout, &mut printed, output);
    child.kill()?;
    child.wait()?;
    finished
}

fn watch(
    qemu: &mut Child,
    timeout: Option<Duration>,
    printed: &mut File,
    output: &mut dyn Write,
) -> Result<bool> {
    let start = Instant::now();
    loop {
        let status = qemu.try_wait()?;
        io::copy(printed, output)?;
        output.flush()?;
        match status {
            Some(status) if status.success() => return Ok(true),
            Some(status) => return Err(format!("QEMU failed ({status})").into()),
            None if timeout.is_some_and(|limit| start.elapsed() > limit) => return Ok(false),
            None => std::thread::sleep(POLL_INTERVAL),
        }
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
