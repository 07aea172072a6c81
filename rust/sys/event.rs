// SPDX-License-Identifier: GPL-2.0

//! Wakes one thread, any number of times.

use super::completion::Completion;
use core::sync::atomic::{AtomicBool, Ordering::SeqCst};
use kernel::prelude::*;

pub(crate) struct Event {
    done: Pin<KBox<Completion>>,
    /// Keeps signals from piling up while the thread is too busy to wait.
    signalled: AtomicBool,
}

impl Event {
    pub(crate) fn new() -> Result<Self> {
        Ok(Self {
            done: KBox::pin_init(Completion::new(), GFP_KERNEL)?,
            signalled: AtomicBool::new(false),
        })
    }

    pub(crate) fn signal(&self) {
        if !self.signalled.swap(true, SeqCst) {
            self.done.complete();
        }
    }

    /// Waits for a signal, and takes every signal so far. A process cannot be interrupted in it.
    pub(crate) fn wait(&self) {
        self.done.wait_for_io();
        self.signalled.swap(false, SeqCst);
    }

    /// Waits for a signal or the time-out, and takes every signal so far.
    pub(crate) fn wait_ms(&self, ms: u32) {
        if self.done.wait_ms(ms) {
            // A swap, unlike a store, makes visible what every signaller wrote before it signalled.
            self.signalled.swap(false, SeqCst);
        }
    }
}
