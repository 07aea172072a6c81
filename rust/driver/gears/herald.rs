// SPDX-License-Identifier: GPL-2.0

//! Raises a set's uevents from a thread of its own. Sending one can wait for reclaim, and reclaim
//! for the set's worker.

use crate::engine::gears::slots::{bit, each};
use crate::engine::gears::{platform::Notice, superblock::Name};
use crate::sys::{self, Event, Thread};
use core::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};
use kernel::{prelude::*, sync::Arc};

const NO_SHIFT: usize = usize::MAX;
const IDLE_MS: u32 = 3_600_000;

struct News {
    name: Name,
    /// Of several shifts, only the last is told.
    gear: AtomicUsize,
    failed: AtomicU64,
    event: Event,
}

impl News {
    fn tell(&self, event: &str, key: &str, value: usize) {
        // If it fails, the log still has the news.
        let _ = sys::uevent([
            format_args!("PARAID_EVENT={event}"),
            format_args!("PARAID_NAME={}", self.name.as_str()),
            format_args!("PARAID_{key}={value}"),
        ]);
    }

    fn turn(&self) {
        self.event.wait_ms(IDLE_MS);
        each(self.failed.swap(0, SeqCst)).for_each(|slot| self.tell("failure", "SLOT", slot));
        match self.gear.swap(NO_SHIFT, SeqCst) {
            NO_SHIFT => {}
            gear => self.tell("shift", "GEAR", gear),
        }
    }
}

pub(super) struct Herald {
    _thread: Thread,
    news: Arc<News>,
}

impl Herald {
    pub(super) fn new(name: Name) -> Result<Self> {
        let news = News {
            name,
            gear: AtomicUsize::new(NO_SHIFT),
            failed: AtomicU64::new(0),
            event: Event::new()?,
        };
        let news = Arc::new(news, GFP_KERNEL)?;
        let told = news.clone();
        Ok(Self {
            _thread: Thread::spawn(move || told.turn())?,
            news,
        })
    }

    pub(super) fn post(&self, notice: Notice) {
        match notice {
            Notice::Shift { gear } => self.news.gear.store(gear, SeqCst),
            Notice::Failure { slot } => _ = self.news.failed.fetch_or(bit(slot), SeqCst),
        }
        self.news.event.signal();
    }
}
