// SPDX-License-Identifier: GPL-2.0

//! Tells a set's thread which members have requests for it, from any context.

use super::senders::Senders;
use crate::engine::gears::slots::{only, Slots};
use crate::sys::Event;
use core::sync::atomic::{AtomicU64, Ordering::SeqCst};
use kernel::{prelude::*, sync::Arc};

pub(super) struct News {
    arrivals: AtomicU64,
    failures: AtomicU64,
    /// Makes the set's next turn due.
    pub(super) event: Arc<Event>,
    pub(super) senders: Senders,
}

impl News {
    pub(super) fn new() -> Result<Arc<Self>> {
        let news = Self {
            arrivals: AtomicU64::new(0),
            failures: AtomicU64::new(0),
            event: Arc::new(Event::new()?, GFP_KERNEL)?,
            senders: Senders::new()?,
        };
        Ok(Arc::new(news, GFP_KERNEL)?)
    }

    /// Call it once the request is in its inbox.
    pub(super) fn arrived(&self, member: usize) {
        self.arrivals.fetch_or(only(member).bits(), SeqCst);
        self.event.signal();
    }

    /// The same.
    pub(super) fn failed(&self, member: usize) {
        self.failures.fetch_or(only(member).bits(), SeqCst);
        self.event.signal();
    }

    pub(super) fn take_arrivals(&self) -> Slots {
        Slots::from_bits(self.arrivals.swap(0, SeqCst))
    }

    pub(super) fn take_failures(&self) -> Slots {
        Slots::from_bits(self.failures.swap(0, SeqCst))
    }
}
