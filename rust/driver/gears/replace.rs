// SPDX-License-Identifier: GPL-2.0

//! Puts another disk in a failed slot. Its member is made anew, so that md and udev see
//! another device.

use super::running::{close, Running};
use super::{drive::Drive, member::Member, platform::Kernel};
use crate::driver::error::ControlError;
use crate::engine::gears::{request::Consent, superblock::Superblock, Error};
use crate::engine::protocol::field::Device;
use crate::sys::{BioPool, Disk};
use kernel::{prelude::*, sync::Arc};

/// Gives true if the disk is the slot's old one, with all of its data.
#[inline(never)]
pub(super) fn replace(
    set: &mut Running,
    slot: usize,
    device: Device,
    consent: Consent,
) -> Result<bool, ControlError> {
    let prepare = |size_bytes| {
        set.worker
            .control(async |task| task.prepare_replacement(slot, size_bytes).await)
    };
    prepare(u64::MAX)??;
    let (timeout_s, geometry) = set
        .worker
        .with(|engine| (engine.settings().wake_timeout_s, *engine.geometry()));
    let drive = claim(set, Some(slot), device)?;
    let found = read_label(&drive, timeout_s, consent)?;
    prepare(drive.bdev().size_bytes())??;
    let news = set.worker.with(|engine| engine.platform().news.clone());
    let member = (slot < geometry.disks())
        .then(|| Member::new(Some(&drive), &geometry, slot, news))
        .transpose()?;
    let old = set.disks.get(slot..=slot).unwrap_or(&[]);
    if !close(old) {
        return Err(ControlError::Request(
            EBUSY,
            "the member is in use: remove it from its md array first",
        ));
    }

    // Dropping the old drive waits for its thread, so that comes after the engine has been given up.
    let mut detached = None;
    let attach = |platform: &mut Kernel| {
        if let Some((queued, member)) = platform.members.get_mut(slot).zip(member) {
            queued.member = member;
        }
        if let Some(old) = platform.drives.get_mut(slot) {
            detached = Some(old.replace(drive));
        }
    };
    let outcome = set
        .worker
        .control(async |task| task.replace(slot, found.as_deref(), consent, attach).await);
    if detached.is_none() {
        old.iter().flatten().for_each(Disk::reopen);
    } else if let Some(disk) = set.disks.get_mut(slot) {
        // The old disk must give up its name first.
        *disk = None;
        set.add_disks()?;
    }
    Ok(outcome??)
}

/// Claims `device`, unless it is the disk of this failed slot, which we still hold.
pub(super) fn claim(
    set: &Running,
    slot: Option<usize>,
    device: Device,
) -> Result<Arc<Drive>, ControlError> {
    let (own, sector_bytes) = set.worker.with(|engine| {
        let platform = engine.platform();
        (
            slot.and_then(|slot| platform.drive(slot)).cloned(),
            platform.sector_bytes,
        )
    });
    let drive = match own.filter(|own| own.bdev().devt() == device && own.bdev().is_live()) {
        Some(own) => own,
        None => Drive::claim(device)?,
    };
    if drive.bdev().logical_block_bytes() > sector_bytes {
        return Err(ControlError::Device(
            device,
            EINVAL,
            "its sectors are larger than the set's: use another disk",
        ));
    }
    Ok(drive)
}

/// Gives `None` if the disk is to count as blank. It is kept out of line, and off the command's stack.
#[inline(never)]
pub(super) fn read_label(
    drive: &Drive,
    timeout_s: u32,
    consent: Consent,
) -> Result<Option<KBox<Superblock>>, ControlError> {
    drive.spindle.request_start();
    match drive.superblock(&BioPool::new()?, timeout_s) {
        Ok(found) => Ok(Some(KBox::new(found, GFP_KERNEL)?)),
        // A disk that cannot be read just now may be the old one, and must not pass for blank.
        Err(ControlError::Disk(_, Error::NoSuperblock)) => Ok(None),
        Err(ControlError::Disk(_, error))
            if consent == Consent::Force && error != Error::NewerFormat =>
        {
            Ok(None)
        }
        Err(error) => Err(error),
    }
}
