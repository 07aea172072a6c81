// SPDX-License-Identifier: GPL-2.0

//! `struct bio`, as submitted to one of our disks.

use super::bindings::{self, SECTOR_SHIFT};
use kernel::{error::from_err_ptr, prelude::*};

#[derive(Clone, Copy)]
pub(crate) enum Op {
    Read,
    Write,
    Discard,
    WriteZeroes,
    Other,
}

/// `EOPNOTSUPP`, for which Linux 7.2 has no Rust name.
pub(crate) fn not_supported() -> Error {
    Error::from_errno(-(bindings::EOPNOTSUPP as i32))
}

/// # Invariants
///
/// The bio is valid, and ours alone until it is ended.
pub(crate) struct Bio(pub(super) *mut bindings::bio);

// SAFETY: Any thread may end a bio.
unsafe impl Send for Bio {}

impl Bio {
    pub(crate) fn op(&self) -> Op {
        // SAFETY: The bio is valid by the invariant.
        match unsafe { (*self.0).bi_opf } & bindings::PARAID_OP_MASK {
            bindings::req_op_REQ_OP_READ => Op::Read,
            bindings::req_op_REQ_OP_WRITE => Op::Write,
            bindings::req_op_REQ_OP_DISCARD => Op::Discard,
            bindings::req_op_REQ_OP_WRITE_ZEROES => Op::WriteZeroes,
            _ => Op::Other,
        }
    }

    fn iter(&self) -> bindings::bvec_iter {
        // SAFETY: The bio is valid by the invariant.
        unsafe { (*self.0).bi_iter }
    }

    pub(crate) fn offset(&self) -> u64 {
        self.iter().bi_sector << SECTOR_SHIFT
    }

    pub(crate) fn len(&self) -> u64 {
        self.iter().bi_size.into()
    }

    /// A number that it shares with its clones, and with no other bio in flight.
    pub(crate) fn data_address(&self) -> usize {
        // SAFETY: The bio is valid by the invariant.
        unsafe { (*self.0).bi_io_vec as usize }
    }

    /// Whether it carries PREFLUSH or FUA.
    pub(crate) fn is_durable(&self) -> bool {
        self.has_preflush() || self.has_fua()
    }

    pub(crate) fn has_preflush(&self) -> bool {
        self.has_flag(bindings::req_flag_bits___REQ_PREFLUSH)
    }

    pub(crate) fn has_fua(&self) -> bool {
        self.has_flag(bindings::req_flag_bits___REQ_FUA)
    }

    fn has_flag(&self, bit: bindings::req_flag_bits) -> bool {
        // SAFETY: The bio is valid by the invariant.
        unsafe { (*self.0).bi_opf & (1 << bit) != 0 }
    }

    /// Visits the pages of `len` bytes from `skip`, each with its distance from `skip`.
    fn segments(
        &self,
        skip: usize,
        len: usize,
        mut visit: impl FnMut(&mut bindings::bio_vec, usize),
    ) {
        if !matches!(self.op(), Op::Read | Op::Write)
            || skip.saturating_add(len) as u64 > self.len()
        {
            return;
        }
        let mut iter = self.iter();
        let (mut done, mut step) = (0, skip as u32);
        while done < len {
            // SAFETY: The bio has data, and the iterator stays inside it by the check above.
            let mut segment = unsafe {
                bindings::paraid_bio_advance(self.0, &mut iter, step);
                bindings::paraid_bio_segment(self.0, &mut iter)
            };
            step = segment.bv_len.min((len - done) as u32);
            segment.bv_len = step;
            visit(&mut segment, done);
            done += step as usize;
        }
    }

    pub(crate) fn copy_out(&self, skip: usize, into: &mut [u8]) {
        self.segments(skip, into.len(), |segment, at| {
            // SAFETY: `segments` keeps `at` plus the segment's length within `into`.
            unsafe { bindings::paraid_copy_from(segment, into.as_mut_ptr().add(at).cast()) }
        });
    }

    pub(crate) fn copy_in(&mut self, skip: usize, from: &[u8]) {
        self.segments(skip, from.len(), |segment, at| {
            // SAFETY: `segments` keeps `at` plus the segment's length within `from`.
            unsafe { bindings::paraid_copy_to(segment, from.as_ptr().add(at).cast()) }
        });
    }

    /// Splits off the first `len` bytes, unless memory is short. This bio then ends after them.
    pub(crate) fn split(&mut self, len: u64) -> Option<Self> {
        // SAFETY: The bio is ours by the invariant, and its disk lives while it is in flight.
        // `bio_split` checks the length.
        unsafe {
            let set = &raw mut (*(*(*self.0).bi_bdev).bd_disk).bio_split;
            let head = from_err_ptr(bindings::bio_split(
                self.0,
                (len >> SECTOR_SHIFT) as i32,
                bindings::GFP_NOWAIT,
                set,
            ))
            .ok()?;
            bindings::bio_chain(head, self.0);
            Some(Self(head))
        }
    }

    /// Ends a bio that went to no lower disk, and counts it in our disk's statistics.
    pub(crate) fn complete(self, outcome: Result) {
        // SAFETY: The bio is valid by the invariant.
        unsafe {
            let start = bindings::bio_start_io_acct(self.0);
            bindings::bio_end_io_acct_remapped(self.0, start, (*self.0).bi_bdev);
        }
        self.end(outcome);
    }

    /// Ends a bio that has been counted.
    pub(crate) fn end(self, outcome: Result) {
        // SAFETY: The bio is ours by the invariant, and `self` is consumed.
        unsafe {
            if let Err(error) = outcome {
                (*self.0).bi_status = bindings::errno_to_blk_status(error.to_errno());
            }
            bindings::bio_endio(self.0);
        }
    }
}
