// SPDX-License-Identifier: GPL-2.0

//! Takes a disk for a new use: the checks that it passes, and the clearing of what it held.

use super::signature::{self, Place, State};
use super::{device::Device, direct::Disk, foreign, label, process::Process, udev};
use crate::{sys, system::sysfs};
use anyhow::{bail, ensure, Context, Result};
use nix::fcntl::OFlag;
use paraid_engine::layout::BLOCK;
use paraid_engine::Error;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, OpenOptionsExt};

const MIB: u64 = 1 << 20;
/// Other formats keep their signatures this close to a disk's start, and to its end.
const HEAD_BYTES: u64 = 5 * MIB;
const TAIL_BYTES: u64 = 2 * MIB;

/// Refuses a disk of a kind that the module does not take.
pub fn ensure_usable(device: &Device) -> Result<()> {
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
    Ok(())
}

/// Opens a disk so that nothing else can claim it.
pub fn open(device: &Device, write: bool) -> Result<File> {
    ensure_usable(device)?;
    let mut options = File::options();
    options
        .read(true)
        .write(write)
        .custom_flags(OFlag::O_EXCL.bits());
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

/// Refuses a disk that is used without a claim, as by a virtual machine or a loop device.
pub fn ensure_closed(disk: &Device) -> Result<()> {
    let (processes, own) = (udev::other_users(), std::process::id());
    for part in disk.with_partitions() {
        let mut others = processes.iter().filter(|process| process.id != own);
        if let Some(Process { name, id, .. }) = others.find(|process| process.has_open(&part)) {
            bail!("{part} is in use by {name:?} (process {id}): stop it");
        }
        ensure_unattached(&part)?;
    }
    Ok(())
}

/// Refuses a device that is behind a loop device.
pub fn ensure_unattached(device: &Device) -> Result<()> {
    match device.loops().next() {
        Some(user) => bail!("{device} is in use by {user}: detach it"),
        None => Ok(()),
    }
}

/// Refuses a disk that holds anything, other than a label of the set `own_uuid`.
pub fn ensure_blank(device: &Device, own_uuid: Option<&[u8; 16]>) -> Result<()> {
    let path = device.path();
    let ours = match label::read(&path) {
        Ok(label) if label.cleared || Some(&label.superblock.uuid) == own_uuid => None,
        Ok(label) => Some(format!("paraid set {}", label.superblock.name.as_str())),
        Err(error) => {
            let place = Place::on_set_disk(device.size_bytes());
            let state = || Disk::open(&path, false).map(|it| signature::state(&it, place, None));
            let is_labelled = match error.downcast_ref() {
                Some(Error::Io) | None => {
                    return Err(error.context(format!("cannot read {device}")))
                }
                Some(Error::NoSuperblock) => {
                    matches!(state()?, State::Signed(uuid) if Some(&uuid) != own_uuid)
                }
                Some(_) => state()? != State::Erased,
            };
            is_labelled.then(|| "paraid".into())
        }
    };
    if let Some(kind) = foreign::kinds(&path)?.or(ours) {
        bail!("{device} holds a signature ({kind}): use --force to overwrite it");
    }
    Ok(())
}

/// Zeroes both ends of a disk, where every old signature and label lies.
pub fn clear_ends(file: &File, size_bytes: u64) -> io::Result<()> {
    let tail = size_bytes.saturating_sub(TAIL_BYTES)..size_bytes;
    // The end goes first, so that a power cut leaves no backup of a label that is gone.
    for range in [tail, 0..HEAD_BYTES.min(size_bytes)] {
        file.write_all_at(&vec![0; (range.end - range.start) as usize], range.start)?;
        file.sync_data()?;
    }
    Ok(())
}

/// Clears and signs a disk that is new to the set `uuid`. Nothing may be holding it.
pub fn prepare_new(device: &Device, uuid: &[u8; 16]) -> Result<()> {
    let file = open(device, true)?;
    clear_ends(&file, device.size_bytes()).with_context(|| format!("cannot clear {device}"))?;
    label::sign(&device.path(), uuid)
}

/// Power and failure belong to a whole disk.
pub fn warn_of_sharing(device: &Device, set: &[Device]) {
    let others = device.siblings();
    let (inside, outside): (Vec<_>, Vec<_>) = others.partition(|other| set.contains(other));
    let busy = outside.iter().find(|other| other.usage().is_some());
    if let Some(other) = busy.or(outside.first()) {
        log::warn!(
            "{device} is a partition of {}, shared with {other}. \
             The disk is not stopped while another partition is in use.",
            device.whole()
        );
    }
    if let Some(other) = inside.iter().find(|&other| other > device) {
        log::warn!("{device} and {other} would fail together, and their disk never stops.");
    }
}

/// Tells whether the kernel has read a device's partition table again.
pub fn reread_partitions(device: &Device) -> bool {
    File::open(device.path()).is_ok_and(|file| sys::disk::reread_partitions(&file).is_ok())
}

/// Drops the kernel's nodes for a partition table that has been overwritten.
pub fn forget_partitions(device: &Device) {
    if !device.partitions().is_empty() && !reread_partitions(device) {
        log::warn!("the old partitions of {device} linger: run partx -d {device}");
    }
}
