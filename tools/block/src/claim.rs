// SPDX-License-Identifier: GPL-2.0

//! The checks that a disk passes before it is overwritten.

use crate::{block::Device, disk, sys, sysfs};
use anyhow::{bail, ensure, Context, Result};
use paraid_engine::{layout::BLOCK, Error};
use std::{fs::File, io::ErrorKind, os::unix::fs::OpenOptionsExt};

/// Opens a disk so that nothing else can claim it.
pub fn open(device: &Device, write: bool) -> Result<File> {
    let queue = device.whole().attribute("queue");
    ensure!(
        sysfs::text(queue.join("zoned")) != "host-managed",
        "{device} is zoned: use a conventional disk"
    );
    ensure!(
        sysfs::number(queue.join("logical_block_size")) <= BLOCK as u64,
        "{device} has sectors above the limit of {BLOCK} bytes: use another disk"
    );
    ensure!(
        sysfs::number(device.attribute("ro")) == 0,
        "{device} is read-only: make it writable"
    );
    let mut options = File::options();
    options.read(true).write(write).custom_flags(libc::O_EXCL);
    match options.open(device.path()) {
        Err(error) if error.kind() == ErrorKind::ResourceBusy => {
            let mut related = vec![device.clone(), device.whole()];
            related.extend(device.partitions());
            let usage = related.iter().find_map(Device::usage);
            let usage = usage.unwrap_or("it is in use".into());
            bail!("cannot claim {device}: {usage}: unmount it, or stop what uses it")
        }
        opened => opened.with_context(|| format!("cannot claim {device} (run as root)")),
    }
}

/// Refuses a disk that holds anything, other than a superblock of the set `own_uuid`.
pub fn ensure_blank(device: &Device, own_uuid: Option<&str>) -> Result<()> {
    let path = device.path();
    let ours = match disk::label(&path) {
        Ok(label) if Some(label.uuid().as_str()) != own_uuid => {
            Some(format!("paraid set {}", label.superblock.name.as_str()))
        }
        Ok(label) if !label.from_backup => return Ok(()),
        Ok(_) => None,
        Err(error) => match error.downcast_ref() {
            Some(Error::NoSuperblock) => None,
            Some(Error::Io) | None => return Err(error.context(format!("cannot read {device}"))),
            Some(_) => Some("paraid".into()),
        },
    };
    if let Some(kind) = disk::signature(&path)?.or(ours) {
        bail!("{device} holds a signature ({kind}): use --force to overwrite it");
    }
    Ok(())
}

/// Power and failure belong to a whole disk.
pub fn warn_of_sharing(device: &Device, set: &[Device]) {
    let whole = device.whole();
    if whole == *device {
        return;
    }
    let others = whole
        .partitions()
        .into_iter()
        .filter(|other| other != device);
    let (inside, outside): (Vec<_>, Vec<_>) = others.partition(|other| set.contains(other));
    let shared = outside
        .first()
        .map(|other| format!(", shared with {other}"));
    eprintln!(
        "pdadm: warning: {device} is a partition of {whole}{}. Only whole disks are stopped.",
        shared.unwrap_or_default()
    );
    if let Some(other) = inside.iter().find(|&other| other > device) {
        eprintln!("pdadm: warning: {device} and {other} would fail together.");
    }
}

/// Drops the kernel's nodes for a partition table that has been overwritten.
pub fn forget_partitions(device: &Device) {
    let reread =
        || File::open(device.path()).is_ok_and(|file| sys::reread_partitions(&file).is_ok());
    if !device.partitions().is_empty() && !reread() {
        eprintln!("pdadm: warning: the old partitions of {device} linger: run partx -d {device}");
    }
}
