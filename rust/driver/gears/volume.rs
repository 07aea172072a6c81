// SPDX-License-Identifier: GPL-2.0

//! The control requests that make, start and end a set's volume.

use super::running::close;
use super::{drive::Drive, queued::Queued, worker::Worker};
use super::{member::Member, platform::Attached, volume_disk::Volume};
use crate::driver::error::ControlError;
use crate::engine::gears::volume::{MAX_COMMANDS, MAX_FORWARDED};
use crate::engine::gears::Error;
use crate::engine::protocol::field::Device;
use crate::engine::protocol::gears::request::VolumeOrder;
use crate::engine::protocol::gears::status::VolumeName;
use crate::sys::{BioPool, Disk, Limits};
use kernel::prelude::*;

/// `number` is the set's.
#[inline(never)]
pub(super) fn handle(
    worker: &Worker,
    number: usize,
    order: VolumeOrder,
) -> Result<(), ControlError> {
    let mut disk = worker.volume.lock();
    let outcome = carry_out(worker, core::slice::from_ref(&*disk), order);
    if worker.with(|engine| engine.has_running_volume()) {
        show(worker, number, &mut disk)?;
    } else {
        *disk = None;
        // Dropping the array's drive waits for its thread, so that comes after the engine has been given up.
        drop(worker.with(|engine| engine.platform_mut().volume.take()));
    }
    outcome
}

fn carry_out(
    worker: &Worker,
    disk: &[Option<Disk<Volume>>],
    order: VolumeOrder,
) -> Result<(), ControlError> {
    let is_running = worker.with(|engine| engine.has_running_volume());
    Ok(match order {
        VolumeOrder::Create(_) if is_running => Err(Error::HasVolume),
        VolumeOrder::Create(array) => {
            attach(worker, array.device)?;
            worker.control(async |task| task.create_volume(array.uuid.0).await)?
        }
        VolumeOrder::Start { .. } if is_running => Ok(()),
        VolumeOrder::Start { array, forced } => {
            attach(worker, array.device)?;
            worker.control(async |task| task.start_volume(array.uuid.0, forced).await)?
        }
        VolumeOrder::Remove { forced: true } if !is_running => {
            worker.control(async |task| task.forget_volume().await)?
        }
        VolumeOrder::Stop | VolumeOrder::Remove { .. } if !close(disk) => {
            let reason = "the volume is in use: unmount it, or stop what uses it";
            return Err(ControlError::Request(EBUSY, reason));
        }
        VolumeOrder::Stop => worker.control(async |task| task.stop_volume().await)?,
        VolumeOrder::Remove { forced } => {
            worker.control(async |task| task.remove_volume(forced).await)?
        }
    }?)
}

#[inline(never)]
fn attach(worker: &Worker, array: Device) -> Result<(), ControlError> {
    worker.control(async |task| task.prepare_volume())??;
    let (news, pool) = worker.with(|engine| {
        let platform = engine.platform();
        (platform.news.clone(), platform.array_pool.clone())
    });
    // Maintenance and the volume's task, each with a buffer in flight.
    let pool = pool.map_or_else(|| BioPool::with_reserve(2 * MAX_COMMANDS as u32), Ok)?;
    // The engine's reads of the journal share the reserve, and give their part back by themselves.
    let member = Member::for_volume(news, 2 * MAX_FORWARDED)?;
    let attached = Attached {
        array: Drive::claim(array)?,
        queued: Queued::new(member),
    };
    worker.with(|engine| {
        let platform = engine.platform_mut();
        (platform.volume, platform.array_pool) = (Some(attached), Some(pool));
        platform.renumber_volume();
    });
    Ok(())
}

/// Gives a running volume its disk, open to users and of the array's present size.
fn show(worker: &Worker, number: usize, disk: &mut Option<Disk<Volume>>) -> Result {
    let (attached, size_bytes) = worker.with(|engine| {
        let attached = engine.platform().volume.as_ref();
        let parts = attached.map(|it| (it.array.clone(), it.queued.member.io.clone()));
        (parts, engine.volume_bytes())
    });
    if let Some(disk) = disk {
        disk.reopen();
        disk.resize(size_bytes);
        return Ok(());
    }
    let (array, io) = attached.ok_or(EINVAL)?;
    let limits = Limits::stacked(core::iter::once(&**array.bdev()), 0);
    let volume = Volume::new(array, io)?;
    *disk = Some(Disk::add(
        format_args!("{}", VolumeName(number)),
        size_bytes,
        limits,
        volume,
    )?);
    Ok(())
}
