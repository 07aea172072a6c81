// SPDX-License-Identifier: GPL-2.0

//! Submits our own bios, in groups that end together. `Transfer` is its safe form.

use super::bio_set::{BioSet, RESERVED_BIOS};
use super::{bindings, completion::Completion, Bdev, Event, Outbox};
use crate::engine::common::slots::{only, those, Slots, MAX_SLOTS};
use core::ptr;
use core::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize, Ordering::*};
use kernel::{page::PAGE_SIZE, prelude::*, sync::Arc};

/// What one bio carries at most. With a page for misalignment, it fits the largest vector.
const BIO_BYTES: usize = 128 * PAGE_SIZE;

/// Where a bio comes from, where it goes, and who submits it if we do not.
type Path<'a> = (&'a BioPool, &'a Bdev, Option<&'a Outbox>);

/// An operation and its flags.
#[derive(Clone, Copy)]
pub(super) struct Opf(bindings::blk_opf_t);

impl Opf {
    pub(super) const READ: Self = Self(bindings::req_op_REQ_OP_READ).with(Self::SYNC);
    pub(super) const WRITE_BEHIND: Self = Self(bindings::req_op_REQ_OP_WRITE);
    pub(super) const WRITE: Self = Self::WRITE_BEHIND.with(Self::SYNC);
    pub(super) const WRITE_FUA: Self = Self::WRITE.with(bindings::req_flag_bits___REQ_FUA);
    pub(super) const FLUSH: Self = Self::WRITE.with(bindings::req_flag_bits___REQ_PREFLUSH);
    const DISCARD: Self = Self(bindings::req_op_REQ_OP_DISCARD);
    const SYNC: bindings::req_flag_bits = bindings::req_flag_bits___REQ_SYNC;

    const fn with(self, flag: bindings::req_flag_bits) -> Self {
        Self(self.0 | (1 << flag))
    }
}

/// A reserve of bios with a slot in front of each, so that I/O progresses when memory is short.
pub(crate) struct BioPool(BioSet<usize>);

impl BioPool {
    pub(crate) fn new() -> Result<Arc<Self>> {
        Self::with_reserve(RESERVED_BIOS)
    }

    /// It never waits while fewer than this many of its bios are in flight.
    pub(crate) fn with_reserve(bios: u32) -> Result<Arc<Self>> {
        let set = BioSet::new(bindings::BIOSET_NEED_BVECS, bios)?;
        Ok(Arc::new(Self(set), GFP_KERNEL)?)
    }
}

/// # Invariants
///
/// `pending` counts the bios in flight, and one more during `submit`. Whoever takes it to zero
/// completes `done`, and that is its last use of the group.
#[pin_data]
pub(super) struct BioGroup {
    pending: AtomicUsize,
    /// The bios in flight on each slot.
    pending_on: [AtomicU32; MAX_SLOTS],
    failed: AtomicU64,
    /// Signalled when a slot's last bio ends.
    on_end: Arc<Event>,
    #[pin]
    done: Completion,
}

impl BioGroup {
    pub(super) fn new(on_end: Arc<Event>) -> impl PinInit<Self> {
        pin_init!(Self {
            pending: AtomicUsize::new(0),
            pending_on: [const { AtomicU32::new(0) }; MAX_SLOTS],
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
        self.failed.store(0, Relaxed);
        super::plugged(add);
        // SAFETY: This gives back the count that was stored above.
        unsafe { Self::put(self) };
    }

    /// Those of these slots that have a bio in flight.
    pub(super) fn pending(&self, slots: Slots) -> Slots {
        let count = |slot| {
            self.pending_on
                .get(slot)
                .map(|count: &AtomicU32| count.load(Acquire))
        };
        those(slots, |slot| count(slot) != Some(0))
    }

    /// The slots that have failed a bio since the last `submit` began.
    pub(super) fn failed(&self) -> Slots {
        Slots::from_bits(self.failed.load(Relaxed))
    }

    /// It must not be called from a `submit_bio`, where bios are only queued.
    pub(super) fn wait(&self) {
        self.done.wait_for_io();
    }

    pub(super) fn fail(&self, slot: usize) {
        self.failed.fetch_or(only(slot).bits(), Relaxed);
    }

    /// # Safety
    ///
    /// It is called within `submit`. `data` is empty, or comes from `vmalloc`. It, `pool` and
    /// `bdev` live until `wait` returns, and until then no code reads or writes `data`.
    pub(super) unsafe fn add(
        &self,
        to: Path<'_>,
        opf: Opf,
        offset: u64,
        data: *mut [u8],
        slot: usize,
    ) {
        // A flush has no data, and is still one bio.
        for done in (0..data.len().max(1)).step_by(BIO_BYTES) {
            let start = data.cast::<u8>().wrapping_add(done);
            let part = ptr::slice_from_raw_parts_mut(start, BIO_BYTES.min(data.len() - done));
            // SAFETY: By this function's requirements, as `part` lies within `data`.
            unsafe { self.add_bio(to, opf, offset + done as u64, part, slot) };
        }
    }

    /// # Safety
    ///
    /// It is called within `submit`. `pool` and `bdev` live until `wait` returns.
    pub(super) unsafe fn add_discard(&self, to: Path<'_>, offset: u64, len: u32, slot: usize) {
        let nothing = ptr::slice_from_raw_parts_mut(ptr::null_mut(), len as usize);
        // SAFETY: By this function's requirements.
        unsafe { self.add_bio(to, Opf::DISCARD, offset, nothing, slot) };
    }

    /// # Safety
    ///
    /// As for `add`, and `data` is at most `BIO_BYTES` long. Of a discard's, only the length counts.
    unsafe fn add_bio(
        &self,
        (pool, bdev, outbox): Path<'_>,
        Opf(flags): Opf,
        offset: u64,
        data: *mut [u8],
        slot: usize,
    ) {
        let discards = flags == Opf::DISCARD.0;
        let len = if discards { 0 } else { data.len() };
        let pages = if len == 0 { 0 } else { len / PAGE_SIZE + 2 };
        let (gfp, set) = (bindings::PARAID_GFP_NOIO, pool.0.raw());
        // SAFETY: The device and the set are valid by their invariants.
        let bio = unsafe { bindings::bio_alloc_bioset(bdev.raw(), pages as u16, flags, gfp, set) };
        if bio.is_null() {
            return self.fail(slot);
        }
        self.pending.fetch_add(1, Relaxed);
        if let Some(count) = self.pending_on.get(slot) {
            count.fetch_add(1, Relaxed);
        }
        // SAFETY: The bio is ours, has room for a slot in front, and has a vector for every page.
        // The group and the data outlive it, by this function's requirements.
        unsafe {
            BioSet::<usize>::front(bio).write(slot);
            (*bio).bi_iter.bi_sector = offset >> bindings::SECTOR_SHIFT;
            (*bio).bi_private = ptr::from_ref(self).cast_mut().cast();
            (*bio).bi_end_io = Some(Self::end_io);
            if discards {
                (*bio).bi_iter.bi_size = data.len() as u32;
            } else if len > 0 {
                bindings::bio_add_vmalloc(bio, data.cast(), len as u32);
            }
            Outbox::send(outbox, bio);
        }
    }

    /// # Safety
    ///
    /// `bio` comes from `add_bio`, and ends once.
    unsafe extern "C" fn end_io(bio: *mut bindings::bio) {
        // SAFETY: The bio holds a count of `pending`, which keeps its group alive.
        unsafe {
            let group = (*bio).bi_private.cast::<Self>().cast_const();
            let (slot, ok) = (BioSet::<usize>::front(bio).read(), (*bio).bi_status == 0);
            bindings::bio_put(bio);
            (*group).ended(slot, ok);
            Self::put(group);
        }
    }

    fn ended(&self, slot: usize, ok: bool) {
        if !ok {
            self.fail(slot);
        }
        let count = self.pending_on.get(slot);
        if count.is_some_and(|count| count.fetch_sub(1, AcqRel) == 1) {
            self.on_end.signal();
        }
    }

    /// # Safety
    ///
    /// The caller holds one count of `pending`.
    unsafe fn put(this: *const Self) {
        // SAFETY: The group lives until `done` is completed, by the requirements of `submit`.
        unsafe {
            if (*this).pending.fetch_sub(1, AcqRel) == 1 {
                (*this).done.complete();
            }
        }
    }
}
