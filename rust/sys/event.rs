// SPDX-License-Identifier: GPL-2.0

//! A `struct completion` that wakes one thread again and again.

use super::shims::paraid_init_completion;
use kernel::{bindings, prelude::*, time::msecs_to_jiffies, types::Opaque};

/// # Invariants
///
/// The completion is initialised, and never leaves its box.
pub(crate) struct Event(KBox<Opaque<bindings::completion>>);

// SAFETY: A completion serves any thread.
unsafe impl Send for Event {}
// SAFETY: A completion does its own locking.
unsafe impl Sync for Event {}

impl Event {
    pub(crate) fn new() -> Result<Self> {
        let done = KBox::new(Opaque::zeroed(), GFP_KERNEL)?;
        // SAFETY: The memory is ours.
        unsafe { paraid_init_completion(done.get()) };
        Ok(Self(done))
    }

    pub(crate) fn signal(&self) {
        // SAFETY: It is initialised by the invariant.
        unsafe { bindings::complete(self.0.get()) };
    }

    /// Waits for a signal or the time-out, and takes every signal so far.
    pub(crate) fn wait_ms(&self, ms: u32) {
        // SAFETY: It is initialised by the invariant.
        unsafe {
            bindings::wait_for_completion_interruptible_timeout(self.0.get(), msecs_to_jiffies(ms));
            while bindings::try_wait_for_completion(self.0.get()) {}
        }
    }
}
