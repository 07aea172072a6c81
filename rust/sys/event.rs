// SPDX-License-Identifier: GPL-2.0

//! A `struct completion` that wakes one thread again and again.

use super::shims::paraid_init_completion;
use core::sync::atomic::{AtomicBool, Ordering::SeqCst};
use kernel::{bindings, prelude::*, time::msecs_to_jiffies, types::Opaque};

/// # Invariants
///
/// The completion is initialised, and never leaves its box.
pub(crate) struct Event {
    done: KBox<Opaque<bindings::completion>>,
    /// Keeps signals from piling up while the thread is too busy to wait.
    signalled: AtomicBool,
}

// SAFETY: A completion serves any thread.
unsafe impl Send for Event {}
// SAFETY: A completion does its own locking.
unsafe impl Sync for Event {}

impl Event {
    pub(crate) fn new() -> Result<Self> {
        let done = KBox::new(Opaque::zeroed(), GFP_KERNEL)?;
        // SAFETY: The memory is ours.
        unsafe { paraid_init_completion(done.get()) };
        Ok(Self {
            done,
            signalled: AtomicBool::new(false),
        })
    }

    pub(crate) fn signal(&self) {
        if !self.signalled.swap(true, SeqCst) {
            // SAFETY: It is initialised by the invariant.
            unsafe { bindings::complete(self.done.get()) };
        }
    }

    /// Waits for a signal or the time-out, and takes every signal so far.
    pub(crate) fn wait_ms(&self, ms: u32) {
        let (done, jiffies) = (self.done.get(), msecs_to_jiffies(ms));
        // SAFETY: It is initialised by the invariant.
        if unsafe { bindings::wait_for_completion_interruptible_timeout(done, jiffies) } > 0 {
            // A swap, to see what was done before each signal that found this set.
            self.signalled.swap(false, SeqCst);
        }
    }
}
