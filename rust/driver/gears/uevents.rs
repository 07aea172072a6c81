// SPDX-License-Identifier: GPL-2.0

//! Raises a set's uevents from a thread of its own. Sending one can wait for memory reclaim,
//! which can wait for the set's worker, so the worker must not send them.

use crate::engine::gears::slots::{ones, only};
use crate::engine::gears::{platform::Notice, superblock::Name};
use crate::sys::{self, Event, Thread};
use core::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};
use kernel::{prelude::*, sync::Arc};

const NO_SHIFT: usize = usize::MAX;
const IDLE_MS: u32 = 3_600_000;

struct Pending {
    name: Name,
    /// Of several shifts, only the last raises a uevent.
    gear: AtomicUsize,
    failed: AtomicU64,
    /// Of several wakes too.
    wake: AtomicU64,
    event: Event,
}

impl Pending {
    fn send(&self, event: &str, key: &str, value: usize) {
        // If it fails, the event is still in the kernel log.
        let _ = sys::uevent([
            format_args!("PARAID_EVENT={event}"),
            format_args!("PARAID_NAME={}", self.name.as_str()),
            format_args!("PARAID_{key}={value}"),
        ]);
    }

    fn turn(&self) {
        self.event.wait_ms(IDLE_MS);
        ones(self.failed.swap(0, SeqCst)).for_each(|slot| self.send("failure", "SLOT", slot));
        match self.wake.swap(0, SeqCst) {
            0 => {}
            number => self.send("wake", "WAKE", number as usize),
        }
        match self.gear.swap(NO_SHIFT, SeqCst) {
            NO_SHIFT => {}
            gear => self.send("shift", "GEAR", gear),
        }
    }
}

pub(super) struct UeventNotifier {
    _thread: Thread,
    pending: Arc<Pending>,
}

impl UeventNotifier {
    pub(super) fn new(name: Name) -> Result<Self> {
        let pending = Pending {
            name,
            gear: AtomicUsize::new(NO_SHIFT),
            failed: AtomicU64::new(0),
            wake: AtomicU64::new(0),
            event: Event::new()?,
        };
        let pending = Arc::new(pending, GFP_KERNEL)?;
        let served = pending.clone();
        Ok(Self {
            _thread: Thread::spawn(move || served.turn())?,
            pending,
        })
    }

    pub(super) fn post(&self, notice: Notice) {
        match notice {
            Notice::Shift { gear } => self.pending.gear.store(gear, SeqCst),
            Notice::Wake { number } => self.pending.wake.store(number, SeqCst),
            Notice::Failure { slot } => _ = self.pending.failed.fetch_or(only(slot).bits(), SeqCst),
        }
        self.pending.event.signal();
    }
}
