// SPDX-License-Identifier: GPL-2.0

//! Bios that another thread is to submit. `submit_bio` blocks while a disk's queue is full, and an
//! engine must not wait for one disk.

use super::{bindings, Bio, BioInbox, Event};
use kernel::sync::Arc;

/// # Invariants
///
/// Each bio in `bios` is ready to be submitted, and its device lives until it ends.
pub(crate) struct Outbox {
    bios: BioInbox,
    /// Wakes the thread.
    event: Arc<Event>,
}

impl Outbox {
    pub(crate) fn new(event: Arc<Event>) -> Self {
        let bios = BioInbox::default();
        Self { bios, event }
    }

    /// Submits a bio through an outbox, or without one at once.
    ///
    /// # Safety
    ///
    /// The bio is ours and ready to be submitted, and its device lives until it ends.
    pub(super) unsafe fn send(outbox: Option<&Self>, bio: *mut bindings::bio) {
        match outbox {
            Some(outbox) => {
                outbox.bios.push(Bio(bio));
                outbox.event.signal();
            }
            // SAFETY: By this function's requirements.
            None => unsafe { bindings::submit_bio_noacct(bio) },
        }
    }

    /// For the thread.
    pub(crate) fn submit_all(&self) {
        let mut bios = self.bios.take();
        super::plugged(|| {
            while let Some(Bio(bio)) = bios.pop() {
                // SAFETY: By the invariant.
                unsafe { bindings::submit_bio_noacct(bio) };
            }
        });
    }
}
