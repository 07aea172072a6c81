// SPDX-License-Identifier: GPL-2.0

//! Lists of bios that need no allocation.

use super::{bindings, Bio};
use core::ptr;
use core::sync::atomic::{AtomicPtr, Ordering::SeqCst};

/// A FIFO.
///
/// # Invariants
///
/// `head` is null, or starts a `bi_next` chain of bios that we own and that ends at `tail`.
pub(crate) struct BioQueue {
    head: *mut bindings::bio,
    tail: *mut bindings::bio,
}

// SAFETY: It holds only `Bio`s, which are `Send`.
unsafe impl Send for BioQueue {}

impl BioQueue {
    pub(crate) fn new() -> Self {
        Self {
            head: ptr::null_mut(),
            tail: ptr::null_mut(),
        }
    }

    pub(crate) fn push(&mut self, bio: Bio) {
        // SAFETY: We own `bio`, and by the invariant the tail of a chain that is not empty.
        unsafe {
            (*bio.0).bi_next = ptr::null_mut();
            if self.head.is_null() {
                self.head = bio.0;
            } else {
                (*self.tail).bi_next = bio.0;
            }
        }
        self.tail = bio.0;
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.head.is_null()
    }

    pub(crate) fn pop(&mut self) -> Option<Bio> {
        let first = ptr::NonNull::new(self.head)?.as_ptr();
        // SAFETY: We own the chain by the invariant.
        self.head = unsafe { ptr::replace(&raw mut (*first).bi_next, ptr::null_mut()) };
        Some(Bio(first))
    }
}

/// Takes bios from any context without a lock.
///
/// # Invariants
///
/// It is null, or starts a `bi_next` chain of bios that we own, newest first.
#[derive(Default)]
pub(crate) struct BioInbox(AtomicPtr<bindings::bio>);

impl BioInbox {
    pub(crate) fn push(&self, bio: Bio) {
        let link = |newest| {
            // SAFETY: The bio is ours alone until the exchange succeeds.
            unsafe { (*bio.0).bi_next = newest };
            Some(bio.0)
        };
        // `link` never declines.
        let _ = self.0.fetch_update(SeqCst, SeqCst, link);
    }

    /// Takes every bio, oldest first.
    pub(crate) fn take(&self) -> BioQueue {
        let mut queue = BioQueue::new();
        if self.0.load(SeqCst).is_null() {
            return queue;
        }
        let mut next = self.0.swap(ptr::null_mut(), SeqCst);
        queue.tail = next;
        while !next.is_null() {
            // SAFETY: The swap made the whole chain ours.
            let older = unsafe { ptr::replace(&raw mut (*next).bi_next, queue.head) };
            (queue.head, next) = (next, older);
        }
        queue
    }
}
