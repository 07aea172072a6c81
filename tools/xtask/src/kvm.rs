// SPDX-License-Identifier: GPL-2.0

//! Finds out whether KVM works: /dev/kvm can exist, and yet hang every guest.

use std::fs::{self, File};
use std::io;
use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use crate::host::{self, Scratch};
use crate::kernel::Kernel;
use crate::root::BuildRoot;
use crate::{qemu, supervisor, Result};

const TRIAL_LIMIT: Duration = Duration::from_secs(10);

/// Makes one trial for each boot of the host.
pub fn works(root: &BuildRoot) -> Result<bool> {
    let device = File::options().read(true).write(true).open("/dev/kvm");
    if device.is_err() {
        return Ok(false);
    }
    let boot = host::read_text(Path::new("/proc/sys/kernel/random/boot_id"))?;
    let record = root.cache().join("kvm");
    let known = fs::read_to_string(&record).unwrap_or_default();
    if let Some(Ok(works)) = known.strip_prefix(&boot).map(str::parse) {
        return Ok(works);
    }
    let works = trial(root)?;
    if !works {
        eprintln!("xtask: a trial boot under KVM failed, so guests will be emulated");
    }
    fs::write(record, format!("{boot}{works}"))?;
    Ok(works)
}

/// Boots as far as a first process, which powers the guest off.
fn trial(root: &BuildRoot) -> Result<bool> {
    let job = Scratch::new()?;
    let log = job.path().join(qemu::KERNEL_LOG);
    File::create(&log)?;
    let mut qemu = qemu::machine(true, 256);
    qemu.arg("-kernel").arg(Kernel::stock(root).image()?);
    qemu.arg("-initrd").arg(root.initramfs()?);
    let parameters = format!("{} rdinit=/bin/busybox -- poweroff -f", qemu::PARAMETERS);
    qemu.args(["-append", &parameters]);
    qemu::add_serial_file(&mut qemu, job.path(), qemu::KERNEL_LOG);
    qemu.stdin(Stdio::null()).stderr(Stdio::null());

    let is_late = |elapsed| elapsed > TRIAL_LIMIT;
    let ended = supervisor::supervise(&mut qemu, is_late, &log, &mut io::sink());
    Ok(matches!(ended, Ok(true)) && host::read_text(&log)?.contains("reboot: Power down"))
}
