// SPDX-License-Identifier: GPL-2.0

//! `struct queue_limits`.

use super::bindings::{self, SECTOR_SHIFT};
use super::Bdev;
use kernel::prelude::*;

/// The kernel validates these when a disk is made, so any value is safe.
pub(crate) struct Limits(pub(crate) bindings::queue_limits);

impl Limits {
    /// For a disk with a write cache, which starts `offset` bytes into each of `below`.
    pub(crate) fn stacked<'a>(below: impl Iterator<Item = &'a Bdev>, offset: u64) -> Self {
        let mut limits = bindings::queue_limits::default();
        // SAFETY: `limits`, the name and the open devices are valid throughout.
        unsafe {
            bindings::blk_set_stacking_limits(&mut limits);
            for bdev in below {
                bindings::queue_limits_stack_bdev(
                    &mut limits,
                    bdev.raw(),
                    offset >> SECTOR_SHIFT,
                    c"paraid".as_char_ptr(),
                );
            }
        }
        limits.features |= bindings::PARAID_FEATURES;
        // A secure erase would miss the replicas, the journal and the log.
        limits.max_secure_erase_sectors = 0;
        Self(limits)
    }
}
