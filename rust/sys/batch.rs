// SPDX-License-Identifier: GPL-2.0

//! Our own reads, writes and flushes, many in flight at once.

use super::bio_set::{BioSet, NOIO};
use super::{shims::*, Bdev, SECTOR_SHIFT};
use core::marker::PhantomData;
use core::ptr;
use core::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};
use kernel::{bindings, ffi::c_void, page::PAGE_SIZE, prelude::*, types::Opaque};

/// What one bio carries at most. With a page for misalignment, it fits the largest vector.
const BIO_BYTES: usize = 128 * PAGE_SIZE;

/// Runs batches from a reserve of its own, so that they progress when memory is short.
pub(crate) struct Batcher(BioSet<u64>);

/// Each I/O has a tag, which is a set of bits. Buffers come from `kmalloc` or `vmalloc`, are
/// aligned as the device needs, and stay borrowed until the batch has ended.
///
/// # Invariants
///
/// `pending` counts the bios in flight, and one more until `Batcher::run` waits.
pub(crate) struct Batch<'a> {
    bios: &'a BioSet<u64>,
    pending: AtomicUsize,
    failed: AtomicU64,
    done: Opaque<bindings::completion>,
    _invariant: PhantomData<&'a mut &'a ()>,
}

impl Batcher {
    pub(crate) fn new() -> Result<Self> {
        BioSet::new(bindings::BIOSET_NEED_BVECS).map(Self)
    }

    /// Waits for all that `submit` starts, and gives the union of the tags that failed.
    /// It must not be called from a `submit_bio`, where bios are only queued.
    pub(crate) fn run<'a>(&'a self, submit: impl FnOnce(&Batch<'a>)) -> u64 {
        let batch = Batch {
            bios: &self.0,
            pending: AtomicUsize::new(1),
            failed: AtomicU64::new(0),
            done: Opaque::zeroed(),
            _invariant: PhantomData,
        };
        // SAFETY: The completion is ours, and does not move from here on.
        unsafe { paraid_init_completion(batch.done.get()) };
        super::plugged(|| submit(&batch));
        if batch.pending.fetch_sub(1, SeqCst) > 1 {
            // SAFETY: It was initialised above.
            unsafe { bindings::wait_for_completion_io(batch.done.get()) };
        }
        batch.failed.load(SeqCst)
    }
}

impl<'a> Batch<'a> {
    pub(crate) fn read(&self, bdev: &'a Bdev, offset: u64, into: &'a mut [u8], tag: u64) {
        self.transfer(
            bdev,
            bindings::req_op_REQ_OP_READ,
            offset,
            ptr::from_mut(into),
            tag,
        );
    }

    pub(crate) fn write(&self, bdev: &'a Bdev, offset: u64, from: &'a [u8], tag: u64) {
        self.transfer(
            bdev,
            bindings::req_op_REQ_OP_WRITE,
            offset,
            ptr::from_ref(from).cast_mut(),
            tag,
        );
    }

    pub(crate) fn write_fua(&self, bdev: &'a Bdev, offset: u64, from: &'a [u8], tag: u64) {
        let op = bindings::req_op_REQ_OP_WRITE | (1 << bindings::req_flag_bits___REQ_FUA);
        self.transfer(bdev, op, offset, ptr::from_ref(from).cast_mut(), tag);
    }

    /// Covers only the writes that completed before this call.
    pub(crate) fn flush(&self, bdev: &'a Bdev, tag: u64) {
        let preflush = 1 << bindings::req_flag_bits___REQ_PREFLUSH;
        self.start(
            bdev,
            bindings::req_op_REQ_OP_WRITE | preflush,
            0,
            ptr::null_mut(),
            0,
            tag,
        );
    }

    fn transfer(&self, bdev: &'a Bdev, op: u32, offset: u64, data: *mut [u8], tag: u64) {
        for done in (0..data.len()).step_by(BIO_BYTES) {
            let (from, len) = (
                data.cast::<u8>().wrapping_add(done),
                BIO_BYTES.min(data.len() - done),
            );
            self.start(bdev, op, offset + done as u64, from.cast(), len, tag);
        }
    }

    fn start(&self, bdev: &'a Bdev, op: u32, offset: u64, data: *mut c_void, len: usize, tag: u64) {
        let pages = if len == 0 { 0 } else { len / PAGE_SIZE + 2 };
        let flags = op | (1 << bindings::req_flag_bits___REQ_SYNC);
        // SAFETY: The device and the set are valid by their invariants.
        let bio = unsafe {
            bindings::bio_alloc_bioset(bdev.raw(), pages as u16, flags, NOIO, self.bios.raw())
        };
        if bio.is_null() {
            self.failed.fetch_or(tag, SeqCst);
            return;
        }
        self.pending.fetch_add(1, SeqCst);
        // SAFETY: The bio is ours, has room for a tag in front, and has a vector for every page.
        // The data is borrowed for `'a`, and `run` waits for the bio before `self` or `'a` ends.
        unsafe {
            BioSet::<u64>::front(bio).write(tag);
            (*bio).bi_iter.bi_sector = offset >> SECTOR_SHIFT;
            (*bio).bi_private = ptr::from_ref(self).cast_mut().cast();
            (*bio).bi_end_io = Some(Self::end_io);
            if len > 0 && bindings::is_vmalloc_addr(data) {
                bindings::bio_add_vmalloc(bio, data, len as u32);
            } else if len > 0 {
                bindings::bio_add_virt_nofail(bio, data, len as u32);
            }
            bindings::submit_bio(bio);
        }
    }

    /// # Safety
    ///
    /// `bio` comes from `start`, and ends once.
    unsafe extern "C" fn end_io(bio: *mut bindings::bio) {
        // SAFETY: The batch lives until `pending` is zero, and then until it is completed.
        unsafe {
            let batch = (*bio).bi_private.cast::<Self>().cast_const();
            if (*bio).bi_status != 0 {
                (*batch)
                    .failed
                    .fetch_or(BioSet::<u64>::front(bio).read(), SeqCst);
            }
            bindings::bio_put(bio);
            if (*batch).pending.fetch_sub(1, SeqCst) == 1 {
                bindings::complete((*batch).done.get());
            }
        }
    }
}
