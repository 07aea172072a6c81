// SPDX-License-Identifier: GPL-2.0

//! Gives a running set another disk or replica device, takes one away, or swaps a working disk for a copy.

use super::replace::{claim, read_label};
use super::{drive::Drive, member::Member, platform::Kernel, queued::Queued, running::Running};
use crate::driver::error::ControlError;
use crate::engine::gears::{request::Consent, Error};
use crate::engine::protocol::{field::Device, gears::reply::Replaced};
use kernel::{prelude::*, sync::Arc};

/// Lets go of a device that was being readied, unless the engine is still copying to it.
pub(super) fn drop_incoming(set: &Running) {
    // Dropping a drive waits for its thread, so that comes after the engine has been given up.
    drop(set.worker.with(|engine| match engine.copied_slot() {
        Some(_) => None,
        None => engine.platform_mut().incoming.take(),
    }));
}

/// Puts a blank device in the incoming slot, and makes room for it in the set's lists.
fn take_in(set: &mut Running, device: Device) -> Result<Arc<Drive>, ControlError> {
    set.worker.control(async |task| task.prepare_incoming())??;
    let drive = claim(set, None, device)?;
    let timeout_s = set.worker.with(|engine| engine.settings().wake_timeout_s);
    if read_label(&drive, timeout_s, Consent::Strict)?.is_some() {
        return Err(ControlError::Device(
            device,
            EEXIST,
            "it has a set's label: wipe it first",
        ));
    }
    set.disks.reserve(1, GFP_KERNEL)?;
    let old = set.worker.with(|engine| {
        let platform = engine.platform_mut();
        platform.drives.reserve(1, GFP_KERNEL)?;
        platform.members.reserve(1, GFP_KERNEL)?;
        Ok::<_, ControlError>(platform.incoming.replace(drive.clone()))
    });
    old.map(|_| drive)
}

/// Moves the incoming device to a slot. The room for that has been reserved.
fn insert_incoming(platform: &mut Kernel, slot: usize) {
    let _ = platform
        .drives
        .insert_within_capacity(slot, platform.incoming.take());
    platform.renumber_volume();
}

#[inline(never)]
pub(super) fn add(set: &mut Running, device: Device) -> Result<(), ControlError> {
    let drive = take_in(set, device)?;
    let (geometry, news) = set
        .worker
        .with(|engine| (*engine.geometry(), engine.platform().news.clone()));
    let member = Member::new(Some(&drive), &geometry, geometry.disks(), news)?;
    let renumber = |platform: &mut Kernel| {
        insert_incoming(platform, geometry.disks());
        let _ = platform
            .members
            .push_within_capacity(Queued::new(member.clone()));
    };
    set.worker
        .control(async |task| task.add_disk(renumber).await)??;
    set.disks.push(None, GFP_KERNEL)?;
    set.resize_disks();
    Ok(set.add_disks()?)
}

#[inline(never)]
pub(super) fn attach(set: &mut Running, device: Device) -> Result<(), ControlError> {
    take_in(set, device)?;
    let renumber = |platform: &mut Kernel| insert_incoming(platform, platform.drives.len());
    set.worker
        .control(async |task| task.attach_device(renumber).await)??;
    set.resize_disks();
    Ok(())
}

#[inline(never)]
pub(super) fn detach(set: &Running, slot: usize) -> Result<(), ControlError> {
    let mut detached = None;
    let renumber = |platform: &mut Kernel| {
        detached = platform.drives.pop().flatten();
        if let Some(drive) = platform.drives.get_mut(slot) {
            core::mem::swap(drive, &mut detached);
        }
        platform.renumber_volume();
    };
    Ok(set
        .worker
        .control(async |task| task.detach_device(slot, renumber).await)??)
}

/// Begins, ends or gives up the copy of a working slot, as `device` is new, its successor or its own.
#[inline(never)]
pub(super) fn replace_working(
    set: &mut Running,
    slot: usize,
    device: Device,
) -> Result<Replaced, ControlError> {
    let is_device =
        |drive: Option<&Arc<Drive>>| drive.is_some_and(|drive| drive.bdev().devt() == device);
    let (is_own, is_successor, is_copied) = set.worker.with(|engine| {
        let platform = engine.platform();
        (
            is_device(platform.drive(slot)),
            is_device(platform.incoming.as_ref()),
            engine.copied_slot() == Some(slot),
        )
    });
    match (is_copied, is_own, is_successor) {
        (false, true, _) => Err(Error::NotFailed.into()),
        (true, true, _) => set
            .worker
            .control(async |task| task.cancel_copy())
            .map(|()| Replaced::Kept),
        (true, _, true) => finish_copy(set, slot),
        _ => {
            take_in(set, device)?;
            set.worker
                .control(async |task| task.begin_copy(slot).await)??;
            Ok(Replaced::Copying)
        }
    }
}

fn finish_copy(set: &mut Running, slot: usize) -> Result<Replaced, ControlError> {
    // The old disk becomes the incoming one, which is then let go.
    let swap = |platform: &mut Kernel| {
        if let Some((queued, successor)) =
            platform.members.get(slot).zip(platform.incoming.as_ref())
        {
            queued.member.set_drive(successor);
        }
        if let Some(drive) = platform.drives.get_mut(slot) {
            core::mem::swap(drive, &mut platform.incoming);
        }
    };
    let outcome = set
        .worker
        .control(async |task| task.finish_copy(swap).await)?;
    if outcome == Ok(false) {
        return Ok(Replaced::Copying);
    }
    // The two may have changed places before an error.
    set.disks
        .get_mut(slot)
        .into_iter()
        .flatten()
        .for_each(|disk| disk.relink());
    Ok(outcome.map(|_| Replaced::Kept)?)
}
