// SPDX-License-Identifier: GPL-2.0

//! `struct bio_set`: a reserve of bios, each with a `T` in front of it.

use super::bindings;
use core::marker::PhantomData;
use kernel::{error::to_result, prelude::*, types::Opaque};

/// Enough where each bio ends without the help of whoever waits for the next.
pub(super) const RESERVED_BIOS: u32 = 16;

/// Allocation from it with `GFP_NOIO` may wait, but does not fail.
///
/// # Invariants
///
/// The set is zeroed or initialised, with room for a `T` before each bio, and never leaves its box.
pub(super) struct BioSet<T>(KBox<Opaque<bindings::bio_set>>, PhantomData<fn(T)>);

// SAFETY: A bio set serves any thread.
unsafe impl<T> Send for BioSet<T> {}
// SAFETY: A bio set does its own locking.
unsafe impl<T> Sync for BioSet<T> {}

impl<T> BioSet<T> {
    pub(super) fn new(flags: u32, reserve: u32) -> Result<Self> {
        let this = Self(KBox::new(Opaque::zeroed(), GFP_KERNEL)?, PhantomData);
        let padding = core::mem::size_of::<T>().next_multiple_of(8) as u32;
        // SAFETY: The set is zeroed.
        to_result(unsafe { bindings::bioset_init(this.raw(), reserve, padding, flags as i32) })?;
        Ok(this)
    }

    pub(super) fn raw(&self) -> *mut bindings::bio_set {
        self.0.get()
    }

    /// The room in front of a bio of such a set.
    pub(super) fn front(bio: *mut bindings::bio) -> *mut T {
        bio.cast::<T>().wrapping_sub(1)
    }
}

impl<T> Drop for BioSet<T> {
    fn drop(&mut self) {
        // SAFETY: The set is zeroed or initialised by the invariant.
        unsafe { bindings::bioset_exit(self.raw()) };
    }
}
