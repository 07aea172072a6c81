// SPDX-License-Identifier: GPL-2.0

//! A `struct bio_set` whose clones carry bios to a lower disk.

use super::{Bdev, Bio, Op, SECTOR_SHIFT};
use core::marker::PhantomData;
use kernel::{bindings, error::to_result, prelude::*, sync::Arc, types::Opaque};

const RESERVED_CLONES: u32 = 16;

pub(crate) trait Completion: Send + Sync {
    /// Runs in interrupt context, before the original bio ends.
    fn completed(&self, op: Op, offset: u64, len: u64, ok: bool);
}

/// Lies in the padding just before each clone.
struct Pending<T> {
    original: Bio,
    start: usize,
    owner: Arc<T>,
}

/// # Invariants
///
/// The set is zeroed or initialised, with room for a `Pending<T>` before each bio.
pub(crate) struct Remapper<T>(KBox<Opaque<bindings::bio_set>>, PhantomData<T>);

// SAFETY: A bio set serves any thread.
unsafe impl<T: Completion> Send for Remapper<T> {}
// SAFETY: A bio set does its own locking.
unsafe impl<T: Completion> Sync for Remapper<T> {}

impl<T: Completion> Remapper<T> {
    pub(crate) fn new() -> Result<Self> {
        let this = Self(KBox::new(Opaque::zeroed(), GFP_KERNEL)?, PhantomData);
        let padding = core::mem::size_of::<Pending<T>>() as u32;
        // SAFETY: The set is zeroed and never leaves its box.
        to_result(unsafe {
            bindings::bioset_init(
                this.0.get(),
                RESERVED_CLONES,
                padding,
                bindings::BIOSET_NEED_RESCUER as i32,
            )
        })?;
        Ok(this)
    }

    pub(crate) fn remap(&self, original: Bio, to: &Bdev, shift_bytes: u64, owner: Arc<T>) {
        let noio = bindings::GFP_KERNEL
            & !((1 << bindings::___GFP_IO_BIT) | (1 << bindings::___GFP_FS_BIT));
        // SAFETY: The device, the bio and the set are valid by their invariants.
        let clone = unsafe { bindings::bio_alloc_clone(to.raw, original.0, noio, self.0.get()) };
        if clone.is_null() {
            owner.completed(Op::Other, 0, 0, false);
            return original.complete(Err(ENOMEM));
        }
        // SAFETY: The clone is ours until it is submitted, and has padding by the invariant.
        unsafe {
            let start = bindings::bio_start_io_acct(original.0);
            clone.cast::<Pending<T>>().sub(1).write(Pending {
                original,
                start,
                owner,
            });
            (*clone).bi_iter.bi_sector += shift_bytes >> SECTOR_SHIFT;
            (*clone).bi_end_io = Some(Self::end_io);
            bindings::submit_bio_noacct(clone);
        }
    }

    /// # Safety
    ///
    /// `clone` comes from `remap`, and ends once.
    unsafe extern "C" fn end_io(clone: *mut bindings::bio) {
        // SAFETY: `remap` wrote the padding, and nothing uses the clone after this.
        let (
            Pending {
                original,
                start,
                owner,
            },
            status,
        ) = unsafe {
            let ended = (clone.cast::<Pending<T>>().sub(1).read(), (*clone).bi_status);
            bindings::bio_put(clone);
            ended
        };
        owner.completed(
            original.op(),
            original.offset(),
            original.len(),
            status == 0,
        );
        original.end(start, status);
    }
}

impl<T> Drop for Remapper<T> {
    fn drop(&mut self) {
        // SAFETY: The set is zeroed or initialised by the invariant.
        unsafe { bindings::bioset_exit(self.0.get()) };
    }
}
