// SPDX-License-Identifier: GPL-2.0

//! Puts another disk in a failed slot. Direct requests read a member without a lock, so the old
//! member is not changed but replaced.

use super::running::{close, Running};
use super::worker::Core;
use super::{drive::Drive, member::Member};
use crate::driver::error::ControlError;
use crate::engine::gears::{request::Consent, Error};
use crate::engine::protocol::field::Device;
use crate::sys::{BioPool, Disk};
use kernel::{prelude::*, sync::Arc};

/// Gives true if the disk is the slot's old one, with all of its data.
pub(super) fn replace(
    set: &mut Running,
    slot: usize,
    device: Device,
    consent: Consent,
) -> Result<bool, ControlError> {
    let timeout_s = set.worker.with(|engine| {
        engine
            .prepare_replacement(slot, u64::MAX)
            .map(|()| engine.settings().wake_timeout_s)
    })?;
    let drive = claim(set, slot, device)?;
    drive.spindle.request_start();
    let found = match drive.superblock(&*BioPool::new()?, timeout_s) {
        Ok(found) => Some(found),
        // A disk that cannot be read just now may be the old one, and must not pass for blank.
        Err(ControlError::Disk(_, Error::NoSuperblock)) => None,
        Err(ControlError::Disk(_, error))
            if consent == Consent::Force && error != Error::NewerFormat =>
        {
            None
        }
        Err(error) => return Err(error),
    };
    let geometry = set.worker.with(|engine| {
        engine
            .prepare_replacement(slot, drive.bdev().size_bytes())
            .map(|()| *engine.geometry())
    })?;
    let member = Member::new(Some(drive), &geometry, set.worker.event.clone())?;
    let old = set.disks.get(slot..=slot).unwrap_or(&[]);
    if !close(old) {
        return Err(ControlError::Request(
            EBUSY,
            "the member is in use: remove it from its md array first",
        ));
    }

    let mut attached = false;
    let outcome = set.worker.with_core(|Core { engine, queues }| {
        engine.replace(slot, found.as_ref(), consent, |platform| {
            if let Some((old, (queued, _))) =
                platform.members.get_mut(slot).zip(queues.0.get_mut(slot))
            {
                (*old, *queued, attached) = (member.clone(), member, true);
            }
        })
    });
    if !attached {
        old.iter().flatten().for_each(Disk::reopen);
    } else if let Some(disk) = set.disks.get_mut(slot) {
        // The old disk must give up its name first.
        *disk = None;
        set.add_disks()?;
    }
    Ok(outcome?)
}

/// Claims `device`, unless it is the slot's failed disk, which we still hold.
fn claim(set: &Running, slot: usize, device: Device) -> Result<Arc<Drive>, ControlError> {
    let (own, sector_bytes) = set.worker.with(|engine| {
        let members = &engine.platform().members;
        let sectors = members
            .iter()
            .filter_map(|member| Some(member.bdev()?.logical_block_bytes()));
        (
            members.get(slot).and_then(|member| member.drive.clone()),
            sectors.max(),
        )
    });
    let drive = match own.filter(|own| own.bdev().devt() == device && own.bdev().is_live()) {
        Some(own) => own,
        None => Drive::claim(device)?,
    };
    if Some(drive.bdev().logical_block_bytes()) > sector_bytes {
        return Err(ControlError::Device(
            device,
            EINVAL,
            "its sectors are larger than the set's: use another disk",
        ));
    }
    Ok(drive)
}
