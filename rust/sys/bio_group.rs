// SPDX-License-Identifier: GPL-2.0

//! Submits our own bios, in groups that are waited for together.
//!
//! `Batch` builds blocking I/O on this, and `Transfer` I/O that stays in flight.

use super::bio_set::BioSet;
use super::{bindings, completion::Completion, Bdev, Event};
use core::ptr;
use core::sync::atomic::{AtomicU64, AtomicUsize, Ordering::*};
use kernel::{page::PAGE_SIZE, prelude::*, sync::Arc};

/// What one bio carries at most. With a page for misalignment, it fits the largest vector.
const BIO_BYTES: usize = 128 * PAGE_SIZE;

/// An operation and its flags.
#[derive(Clone, Copy)]
pub(super) struct Command(bindings::blk_opf_t);

impl Command {
    pub(super) const READ: Self = Self(bindings::req_op_REQ_OP_READ);
    pub(super) const WRITE: Self = Self(bindings::req_op_REQ_OP_WRITE);
    pub(super) const WRITE_FUA: Self = Self::WRITE.with(bindings::req_flag_bits___REQ_FUA);
    const FLUSH: Self = Self::WRITE.with(bindings::req_flag_bits___REQ_PREFLUSH);

    const fn with(self, flag: bindings::req_flag_bits) -> Self {
        Self(self.0 | (1 << flag))
    }
}

/// A reserve of bios with a tag in front of each, so that I/O progresses when memory is short.
pub(crate) struct BioPool(BioSet<u64>);

impl BioPool {
    pub(crate) fn new() -> Result<Self> {
        BioSet::new(bindings::BIOSET_NEED_BVECS).map(Self)
    }
}

/// Each I/O has a tag, which is a set of bits. `wait` gives the union of those that failed.
///
/// # Invariants
///
/// `pending` counts the bios in flight, and one more during `submit`. Whoever takes it to zero
/// completes `done`, and that is its last use of the group.
#[pin_data]
pub(super) struct BioGroup {
    pending: AtomicUsize,
    failed: AtomicU64,
    /// Signalled when the last bio ends.
    on_end: Option<Arc<Event>>,
    #[pin]
    done: Completion,
}

impl BioGroup {
    pub(super) fn new(on_end: Option<Arc<Event>>) -> impl PinInit<Self> {
        pin_init!(Self {
            pending: AtomicUsize::new(0),
            failed: AtomicU64::new(0),
            on_end,
            done <- Completion::new(),
        })
    }

    /// Sends the bios that `add` adds, under one plug.
    ///
    /// # Safety
    ///
    /// The caller calls `wait` once before it submits again or drops the group.
    pub(super) unsafe fn submit(&self, add: impl FnOnce()) {
        self.pending.store(1, Relaxed);
        super::plugged(add);
        // SAFETY: This gives back the count that was stored above.
        unsafe { Self::put(self) };
    }

    pub(super) fn is_busy(&self) -> bool {
        self.pending.load(Relaxed) > 0
    }

    /// It must not be called from a `submit_bio`, where bios are only queued.
    pub(super) fn wait(&self) -> u64 {
        self.done.wait_for_io();
        self.failed.swap(0, Relaxed)
    }

    pub(super) fn fail(&self, tag: u64) {
        self.failed.fetch_or(tag, Relaxed);
    }

    /// # Safety
    ///
    /// It is called within `submit`. `data` comes from `kmalloc` or `vmalloc`. It, `pool` and
    /// `bdev` live until `wait` returns, and until then nothing else writes `data`, or reads it
    /// if the device writes it.
    pub(super) unsafe fn add(
        &self,
        (pool, bdev): (&BioPool, &Bdev),
        command: Command,
        offset: u64,
        data: *mut [u8],
        tag: u64,
    ) {
        for done in (0..data.len()).step_by(BIO_BYTES) {
            let start = data.cast::<u8>().wrapping_add(done);
            let part = ptr::slice_from_raw_parts_mut(start, BIO_BYTES.min(data.len() - done));
            // SAFETY: By this function's requirements, as `part` lies within `data`.
            unsafe { self.add_bio((pool, bdev), command, offset + done as u64, part, tag) };
        }
    }

    /// # Safety
    ///
    /// As for `add`.
    pub(super) unsafe fn add_flush(&self, to: (&BioPool, &Bdev), tag: u64) {
        // SAFETY: By this function's requirements. There is no data.
        unsafe { self.add_bio(to, Command::FLUSH, 0, &mut [], tag) };
    }

    /// # Safety
    ///
    /// As for `add`, and `data` is at most `BIO_BYTES` long.
    unsafe fn add_bio(
        &self,
        (pool, bdev): (&BioPool, &Bdev),
        command: Command,
        offset: u64,
        data: *mut [u8],
        tag: u64,
    ) {
        let len = data.len();
        let pages = if len == 0 { 0 } else { len / PAGE_SIZE + 2 };
        let Command(flags) = command.with(bindings::req_flag_bits___REQ_SYNC);
        let (gfp, set) = (bindings::PARAID_GFP_NOIO, pool.0.raw());
        // SAFETY: The device and the set are valid by their invariants.
        let bio = unsafe { bindings::bio_alloc_bioset(bdev.raw(), pages as u16, flags, gfp, set) };
        if bio.is_null() {
            return self.fail(tag);
        }
        self.pending.fetch_add(1, Relaxed);
        // SAFETY: The bio is ours, has room for a tag in front, and has a vector for every page.
        // The group and the data outlive it, by this function's requirements.
        unsafe {
            BioSet::<u64>::front(bio).write(tag);
            (*bio).bi_iter.bi_sector = offset >> bindings::SECTOR_SHIFT;
            (*bio).bi_private = ptr::from_ref(self).cast_mut().cast();
            (*bio).bi_end_io = Some(Self::end_io);
            if len > 0 && bindings::is_vmalloc_addr(data.cast()) {
                bindings::bio_add_vmalloc(bio, data.cast(), len as u32);
            } else if len > 0 {
                bindings::bio_add_virt_nofail(bio, data.cast(), len as u32);
            }
            bindings::submit_bio(bio);
        }
    }

    /// # Safety
    ///
    /// `bio` comes from `add_bio`, and ends once.
    unsafe extern "C" fn end_io(bio: *mut bindings::bio) {
        // SAFETY: The bio holds a count of `pending`, which keeps its group alive.
        unsafe {
            let group = (*bio).bi_private.cast::<Self>().cast_const();
            if (*bio).bi_status != 0 {
                (*group).fail(BioSet::<u64>::front(bio).read());
            }
            bindings::bio_put(bio);
            Self::put(group);
        }
    }

    /// # Safety
    ///
    /// The caller holds one count of `pending`.
    unsafe fn put(this: *const Self) {
        // SAFETY: The group lives until `done` is completed, by the requirements of `submit`.
        unsafe {
            if (*this).pending.fetch_sub(1, AcqRel) == 1 {
                if let Some(event) = &(*this).on_end {
                    event.signal();
                }
                (*this).done.complete();
            }
        }
    }
}
