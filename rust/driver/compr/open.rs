// SPDX-License-Identifier: GPL-2.0

//! An open device: its disk, its thread and its engine.

use super::{backing::Backing, platform::Platform};
use crate::driver::error::ControlError;
use crate::engine::compr::device::Device;
use crate::engine::compr::{
    self as engine,
    geometry::{Geometry, PAGE},
    superblock::Name,
};
use crate::engine::protocol::{compr::reply::Status, field::Uuid, record::Record};
use crate::sys::{
    self, Bdev, Bio, BioInbox, BioQueue, Disk, Limits, ModuleRef, Op, Target, Thread,
};
use core::fmt::{self, Write};
use core::sync::atomic::{AtomicBool, Ordering::*};
use kernel::{
    new_mutex,
    prelude::*,
    sync::{Arc, Mutex},
};

/// A longer request would hold up those behind it.
const MAX_REQUEST_SECTORS: u32 = (2 << 20) / 512;
/// With nothing due, the thread sleeps this long at a time.
const IDLE_MS: u32 = 3_600_000;

type Engine = Device<Platform, Bio>;

#[pin_data]
pub(super) struct Shared {
    backing: Arc<Backing>,
    inbox: BioInbox,
    stopping: AtomicBool,
    #[pin]
    engine: Mutex<KBox<Engine>>,
}

impl Target for Shared {
    const HAS_PARTITIONS: bool = true;

    fn submit(this: &Arc<Self>, bio: Bio) {
        if matches!(bio.op(), Op::Other) {
            return bio.complete(Err(sys::not_supported()));
        }
        this.inbox.push(bio);
        this.backing.event.signal();
    }

    fn below(&self) -> Option<&Bdev> {
        Some(&self.backing.bdev)
    }
}

impl Shared {
    fn turn(&self, queue: &mut BioQueue) {
        let next = || {
            queue.pop().or_else(|| {
                *queue = self.inbox.take();
                queue.pop()
            })
        };
        // The engine asks for another turn at once until one finds no request.
        let wait_ms = self.engine.lock().turn(next);
        if wait_ms != Some(0) && !self.stopping.load(SeqCst) {
            self.backing
                .event
                .wait_ms(wait_ms.map_or(IDLE_MS, |ms| ms.min(IDLE_MS.into()) as u32));
        }
    }

    pub(super) fn write_status(&self, reply: &mut dyn Write) -> fmt::Result {
        sys::without_io(|| {
            let engine = self.engine.lock();
            let status = Status {
                disk: self.backing.bdev.devt(),
                uuid: Uuid(engine.uuid()),
                settings: engine.settings(),
                usage: engine.usage(),
                counters: engine.counters(),
                store: engine.store_counters(),
                disk_read_bytes: self.backing.read_bytes.load(Relaxed),
                disk_written_bytes: self.backing.written_bytes.load(Relaxed),
            };
            status.write_line(reply)
        })
    }

    pub(super) fn quiesce(&self) {
        // A failure has been logged, and the next flush reports it.
        let _ = sys::without_io(|| self.engine.lock().quiesce());
    }

    pub(super) fn configure<'a>(&self, words: impl Iterator<Item = &'a str>) -> engine::Result {
        sys::without_io(|| {
            let mut engine = self.engine.lock();
            let settings = engine.settings().updated(words)?;
            engine.configure(settings)
        })
        .inspect(|()| self.backing.event.signal())
    }
}

/// Stops the thread when it is dropped.
struct Worker {
    shared: Arc<Shared>,
    _thread: Thread,
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.shared.stopping.store(true, SeqCst);
        self.shared.backing.event.signal();
    }
}

/// The fields drop in order, so the thread outlives the disk's last request.
pub(super) struct Open {
    pub(super) name: Name,
    pub(super) number: usize,
    disk: Disk<Shared>,
    worker: Worker,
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

/// In a frame of its own, because the engine is large until it is boxed.
#[inline(never)]
fn start_engine(platform: Platform, salvage: bool) -> Result<KBox<Engine>, ControlError> {
    let room = KBox::new_uninit(GFP_KERNEL)?;
    Ok(room.write(Engine::open(platform, salvage)?))
}

impl Open {
    pub(super) fn new(
        name: Name,
        number: usize,
        bdev: Bdev,
        salvage: bool,
    ) -> Result<Self, ControlError> {
        let backing = Arc::new(Backing::new(bdev)?, GFP_KERNEL)?;
        let engine = start_engine(Platform::new(name, backing.clone())?, salvage)?;
        let geometry = *engine.store().geometry();

        let shared = Arc::pin_init(
            pin_init!(Shared {
                backing,
                inbox: BioInbox::default(),
                stopping: AtomicBool::new(false),
                engine <- new_mutex!(engine),
            }),
            GFP_KERNEL,
        )?;
        let (served, mut queue) = (shared.clone(), BioQueue::new());
        let worker = Worker {
            _thread: Thread::spawn(move || served.turn(&mut queue))?,
            shared: shared.clone(),
        };
        let size_bytes = geometry.logical_bytes();
        Ok(Self {
            name,
            number,
            disk: Disk::add(
                format_args!("compr{number}"),
                size_bytes,
                limits(&geometry),
                shared,
            )?,
            worker,
            _module: ModuleRef::get(),
        })
    }

    pub(super) fn shared(&self) -> &Shared {
        &self.worker.shared
    }

    /// Refuses later opens, unless the device is open now.
    pub(super) fn try_close(&self) -> bool {
        self.disk.try_close()
    }

    /// Removes the device, even if what it held cannot be written.
    pub(super) fn close(self) -> engine::Result {
        let shared = self.worker.shared.clone();
        drop(self);
        sys::without_io(|| shared.engine.lock().close())
    }
}
