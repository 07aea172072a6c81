// SPDX-License-Identifier: GPL-2.0

//! An open device: its disk, its threads and its engine.

use super::platform::Platform;
use super::threads::{Progress, Threads};
use crate::driver::error::ControlError;
use crate::engine::common::task::Lock;
use crate::engine::compr::device::{Device, Loaded, Notices, State};
use crate::engine::compr::geometry::{Geometry, MAX_UBLOCK_BYTES, PAGE};
use crate::engine::compr::{self as engine, io::finish, superblock::Name};
use crate::engine::protocol::{compr::reply::Status, field::Uuid, record::Record};
use crate::sys::{self, Bdev, Bio, Disk, Limits, ModuleRef, Op, Target};
use core::fmt::{self, Write};
use core::future::Future;
use core::sync::atomic::Ordering::Relaxed;
use kernel::{prelude::*, sync::Arc};

const MAX_REQUEST_SECTORS: u32 = (2 << 20) / 512;
/// Requests are split at multiples of this, so that several workers share a long one.
const SHARE_BYTES: u64 = MAX_UBLOCK_BYTES;

#[pin_data]
pub(super) struct Shared {
    #[pin]
    state: Lock<State<Platform, Bio>>,
    pub(super) platform: KBox<Platform>,
    notices: Notices,
    pub(super) progress: Progress,
}

impl Target for Shared {
    const HAS_PARTITIONS: bool = true;

    fn submit(this: &Arc<Self>, mut bio: Bio) {
        let splits = match bio.op() {
            Op::Other => return bio.complete(Err(sys::not_supported())),
            Op::Read | Op::Write => !bio.is_durable(),
            Op::Discard | Op::WriteZeroes => false,
        };
        loop {
            let len = SHARE_BYTES - bio.offset() % SHARE_BYTES;
            match (splits && len < bio.len())
                .then(|| bio.split(len))
                .flatten()
            {
                Some(head) => this.device().submit(head),
                None => return this.device().submit(bio),
            }
        }
    }

    fn below(&self) -> Option<Arc<Bdev>> {
        Some(self.platform.bdev.clone())
    }
}

impl Shared {
    pub(super) fn device(&self) -> Device<'_, Platform, Bio> {
        Device {
            state: &self.state,
            platform: &self.platform,
            notices: &self.notices,
        }
    }

    /// In a frame of its own, as it holds the future. The caller has the list of devices locked.
    #[inline(never)]
    fn control<F: Future>(&self, request: impl FnOnce() -> F) -> F::Output {
        finish(&*self.platform, request())
    }

    fn geometry(&self) -> Geometry {
        *self.state.lock().store().geometry()
    }

    pub(super) fn write_status(&self, reply: &mut dyn Write) -> fmt::Result {
        let state = self.state.lock();
        let status = Status {
            disk: self.platform.bdev.devt(),
            uuid: Uuid(state.store().superblock().uuid),
            settings: state.settings(),
            usage: state.usage(),
            counters: state.counters(),
            store: state.store_counters(),
            disk_read_bytes: self.platform.read_bytes.load(Relaxed),
            disk_written_bytes: self.platform.written_bytes.load(Relaxed),
        };
        drop(state);
        status.write_line(reply)
    }

    pub(super) fn quiesce(&self) {
        // A failure has been logged, and the next flush reports it.
        let _ = self.control(|| self.device().quiesce());
    }

    pub(super) fn configure<'a>(&self, words: impl Iterator<Item = &'a str>) -> engine::Result {
        let settings = self.state.lock().settings().updated(words)?;
        self.control(|| self.device().configure(settings))
    }
}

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
        let shared = pin_init!(Shared {
            state <- Lock::new(state),
            platform,
            notices: Notices::default(),
            progress: Progress::default(),
        });
        let shared = Arc::pin_init(shared, GFP_KERNEL)?;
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
