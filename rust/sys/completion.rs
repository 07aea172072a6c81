// SPDX-License-Identifier: GPL-2.0

//! `struct completion`. The `kernel` crate's own has no time-out, and cannot be used twice.

use super::bindings;
use kernel::{prelude::*, time::msecs_to_jiffies, types::Opaque};

/// Each `complete` lets one wait return.
///
/// # Invariants
///
/// `raw` is initialised.
#[pin_data]
pub(super) struct Completion {
    #[pin]
    raw: Opaque<bindings::completion>,
}

// SAFETY: A completion serves any thread.
unsafe impl Send for Completion {}
// SAFETY: A completion does its own locking.
unsafe impl Sync for Completion {}

impl Completion {
    pub(super) fn new() -> impl PinInit<Self> {
        // SAFETY: `ffi_init` gives memory that is ours, and pinned.
        let init = |raw| unsafe { bindings::init_completion(raw) };
        pin_init!(Self { raw <- Opaque::ffi_init(init) })
    }

    pub(super) fn complete(&self) {
        // SAFETY: It is initialised by the invariant.
        unsafe { bindings::complete(self.raw.get()) };
    }

    /// The time counts as I/O wait.
    pub(super) fn wait_for_io(&self) {
        // SAFETY: It is initialised by the invariant.
        unsafe { bindings::wait_for_completion_io(self.raw.get()) };
    }

    /// Gives false if the time ran out, or a signal came.
    pub(super) fn wait_ms(&self, ms: u32) -> bool {
        let jiffies = msecs_to_jiffies(ms);
        // SAFETY: It is initialised by the invariant.
        unsafe { bindings::wait_for_completion_interruptible_timeout(self.raw.get(), jiffies) > 0 }
    }
}
