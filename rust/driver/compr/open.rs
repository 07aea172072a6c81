// SPDX-License-Identifier: GPL-2.0

//! An open device: its disk, its threads and its engine.

use super::{platform::Platform, shared::Shared, threads::Threads};
use crate::driver::error::ControlError;
use crate::engine::compr::device::{Loaded, State};
use crate::engine::compr::geometry::{Geometry, PAGE};
use crate::engine::compr::{self as engine, superblock::Name};
use crate::sys::{Bdev, Bio, Disk, Limits, ModuleRef};
use kernel::prelude::*;

const MAX_REQUEST_SECTORS: u32 = (2 << 20) / 512;

/// The fields drop in order, so the threads outlive the disk's last request.
pub(super) struct Open {
    pub(super) name: Name,
    pub(super) number: usize,
    disk: Disk<Shared>,
    threads: Threads,
    _module: ModuleRef,
}

fn limits(geometry: &Geometry) -> Limits {
    let mut limits = Limits::stacked(core::iter::empty(), 0);
    let ublock_bytes = geometry.shape().ublock_bytes;
    limits.0.physical_block_size = PAGE as u32;
    // mkfs.xfs would take a larger minimum for a RAID's chunk.
    limits.0.io_min = PAGE as u32;
    limits.0.io_opt = ublock_bytes;
    limits.0.max_hw_sectors = MAX_REQUEST_SECTORS;
    limits.0.discard_granularity = ublock_bytes;
    limits.0.max_hw_discard_sectors = (1 << 30) / 512;
    limits.0.max_write_zeroes_sectors = (1 << 30) / 512;
    limits.0.max_hw_wzeroes_unmap_sectors = (1 << 30) / 512;
    limits.0.max_hw_zone_append_sectors = 0;
    limits
}

/// In a frame of its own, because the state is large until it is boxed.
#[inline(never)]
fn new_state(
    platform: &Platform,
    store: Loaded<Platform>,
) -> Result<KBox<State<Platform, Bio>>, ControlError> {
    let room = KBox::new_uninit(GFP_KERNEL)?;
    Ok(room.write(State::new(platform, store)?))
}

impl Open {
    pub(super) fn new(
        name: Name,
        number: usize,
        bdev: Bdev,
        salvage: bool,
    ) -> Result<Self, ControlError> {
        let platform = KBox::new(Platform::new(name, bdev)?, GFP_KERNEL)?;
        let mut state = new_state(&platform, Loaded::new(&*platform)?)?;
        state.recover(&platform, salvage)?;
        let shared = Shared::new(platform, state)?;
        let threads = Threads::start(shared.clone())?;
        shared.control(|| shared.device().start())?;
        let geometry = shared.geometry();
        Ok(Self {
            name,
            number,
            disk: Disk::add(
                format_args!("compr{number}"),
                geometry.logical_bytes(),
                limits(&geometry),
                shared,
            )?,
            threads,
            _module: ModuleRef::get(),
        })
    }

    pub(super) fn shared(&self) -> &Shared {
        &self.threads.shared
    }

    pub(super) fn grow(&self, logical_bytes: Option<u64>) -> engine::Result {
        let shared = self.shared();
        shared.control(|| shared.device().grow(logical_bytes))?;
        self.disk.resize(shared.geometry().logical_bytes());
        Ok(())
    }

    /// Refuses later opens, unless the device is open now.
    pub(super) fn try_close(&self) -> bool {
        self.disk.try_close()
    }

    /// Removes the device, even if what it held cannot be written.
    pub(super) fn close(self) -> engine::Result {
        drop(self.disk);
        let shared = &self.threads.shared;
        shared.control(|| shared.device().close())
    }
}
