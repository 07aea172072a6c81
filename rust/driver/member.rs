// SPDX-License-Identifier: GPL-2.0

//! One virtual member: its requests go straight to its disk, or wait for the worker.

use super::drive::Drive;
use crate::engine::layout::{Geometry, NATIVE_OFFSET};
use crate::engine::platform::Route;
use crate::engine::stale::{self, StaleMap};
use crate::sys::{self, Bio, BioQueue, Event, Op, Remapper};
use core::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst};
use kernel::prelude::*;
use kernel::sync::{new_spinlock, Arc, SpinLock};

/// What a completion touches. It stands apart from [`Member`], whose drop may sleep.
pub(super) struct Traffic {
    pub(super) stale: KVec<AtomicU64>,
    region_bytes: u64,
    in_flight: AtomicUsize,
    pub(super) read_failed: AtomicBool,
    pub(super) write_failed: AtomicBool,
    event: Arc<Event>,
}

impl sys::Completion for Traffic {
    fn completed(&self, op: Op, offset: u64, len: u64, ok: bool) {
        if !matches!(op, Op::Read) {
            StaleMap {
                words: &self.stale,
                region_bytes: self.region_bytes,
            }
            .mark(offset, len);
        }
        if !ok {
            match op {
                Op::Read => self.read_failed.store(true, SeqCst),
                Op::Write => self.write_failed.store(true, SeqCst),
                // Healthy disks refuse these too.
                _ => {}
            }
            self.event.signal();
        }
        self.in_flight.fetch_sub(1, SeqCst);
    }
}

#[pin_data]
pub(super) struct Member {
    /// `None` if the disk was missing at assembly.
    pub(super) drive: Option<Drive>,
    pub(super) traffic: Arc<Traffic>,
    direct: AtomicBool,
    remapper: Remapper<Traffic>,
    #[pin]
    pub(super) queue: SpinLock<BioQueue>,
}

impl Member {
    pub(super) fn new(
        drive: Option<Drive>,
        geometry: &Geometry,
        event: Arc<Event>,
    ) -> Result<Arc<Self>> {
        let mut stale = KVec::with_capacity(stale::WORDS, GFP_KERNEL)?;
        for _ in 0..stale::WORDS {
            stale.push(AtomicU64::new(0), GFP_KERNEL)?;
        }
        let traffic = Traffic {
            stale,
            region_bytes: geometry.region_bytes(),
            in_flight: AtomicUsize::new(0),
            read_failed: AtomicBool::new(false),
            write_failed: AtomicBool::new(false),
            event,
        };
        let traffic = Arc::new(traffic, GFP_KERNEL)?;
        let remapper = Remapper::new()?;
        let member = pin_init!(Self {
            drive,
            traffic,
            direct: AtomicBool::new(false),
            remapper,
            queue <- new_spinlock!(BioQueue::new()),
        });
        Arc::pin_init(member, GFP_KERNEL)
    }

    pub(super) fn set_route(&self, route: Route) {
        self.direct.store(route == Route::Direct, SeqCst);
        while route == Route::Held && self.traffic.in_flight.load(SeqCst) != 0 {
            sys::sleep_ms(1);
        }
    }

    /// Sends a request to the member's own disk if that route is open, and else to the worker.
    pub(super) fn dispatch(&self, bio: Bio) {
        // Counted before the check, so that `set_route` either waits for it or turns it away.
        self.traffic.in_flight.fetch_add(1, SeqCst);
        match &self.drive {
            Some(drive) if self.direct.load(SeqCst) => {
                self.remapper
                    .remap(bio, &drive.bdev, NATIVE_OFFSET, self.traffic.clone())
            }
            _ => {
                self.traffic.in_flight.fetch_sub(1, SeqCst);
                self.queue.lock().push(bio);
                self.traffic.event.signal();
            }
        }
    }
}

impl sys::Target for Member {
    fn submit(this: &Arc<Self>, bio: Bio) {
        this.dispatch(bio);
    }

    fn below(&self) -> Option<&sys::Bdev> {
        self.drive.as_ref().map(|drive| &drive.bdev)
    }
}
