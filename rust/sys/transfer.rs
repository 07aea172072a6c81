// SPDX-License-Identifier: GPL-2.0

//! Buffers that are read or written while their owner does something else.

use crate::engine::compr::platform::{self, Direction, Extent};
use crate::engine::compr::{Error, Result as Outcome};
use crate::sys::bio_set::{BioSet, NOIO};
use crate::sys::{self, Bdev, Event};
use core::ops::{Deref, DerefMut};
use core::ptr;
use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::*};
use kernel::{bindings, page::PAGE_SIZE, prelude::*, sync::Arc, types::Opaque};

/// What one bio carries at most. With a page for misalignment, it fits the largest vector.
const BIO_BYTES: usize = 128 * PAGE_SIZE;

/// The disk below a device, with a reserve of bios so that it progresses when memory is short.
pub(crate) struct Backing {
    pub(crate) bdev: Bdev,
    /// Wakes the device's thread. The end of every transfer signals it.
    pub(crate) event: Event,
    bios: BioSet<()>,
    pub(crate) read_bytes: AtomicU64,
    pub(crate) written_bytes: AtomicU64,
}

impl Backing {
    pub(crate) fn new(bdev: Bdev) -> Result<Self> {
        Ok(Self {
            bdev,
            event: Event::new()?,
            bios: BioSet::new(bindings::BIOSET_NEED_BVECS)?,
            read_bytes: AtomicU64::new(0),
            written_bytes: AtomicU64::new(0),
        })
    }

    pub(crate) fn flush(&self) -> Result {
        // SAFETY: The device is open.
        kernel::error::to_result(unsafe { bindings::blkdev_issue_flush(self.bdev.raw()) })
    }
}

struct Progress {
    backing: Arc<Backing>,
    /// The bios in flight, and one more while they are being submitted.
    pending: AtomicU64,
    failed: AtomicBool,
    done: Opaque<bindings::completion>,
}

impl Progress {
    /// # Safety
    ///
    /// The caller holds one count of `pending`.
    unsafe fn put(this: *const Self) {
        // SAFETY: The owner frees nothing until `done` is completed.
        unsafe {
            if (*this).pending.fetch_sub(1, AcqRel) == 1 {
                let backing: &Arc<Backing> = &(*this).backing;
                backing.event.signal();
                bindings::complete((*this).done.get());
            }
        }
    }
}

/// # Invariants
///
/// `progress.done` is initialised. Bios refer to `bytes` and `progress` only while `started`, and
/// then `done` is completed exactly once, after the last of them.
pub(crate) struct Transfer {
    bytes: VVec<u8>,
    progress: KBox<Progress>,
    started: bool,
}

// SAFETY: Any thread may wait for a completion.
unsafe impl Send for Transfer {}

impl Transfer {
    pub(crate) fn new(backing: Arc<Backing>, len: usize) -> Result<Self> {
        let progress = Progress {
            backing,
            pending: AtomicU64::new(0),
            failed: AtomicBool::new(false),
            done: Opaque::zeroed(),
        };
        let progress = KBox::new(progress, GFP_KERNEL)?;
        // SAFETY: The memory is ours.
        unsafe { sys::paraid_init_completion(progress.done.get()) };
        Ok(Self {
            bytes: VVec::from_elem(0, len, GFP_KERNEL)?,
            progress,
            started: false,
        })
    }

    /// Sends `len` bytes from `at`, and says whether it could.
    fn submit(&mut self, op: u32, offset: u64, at: usize, len: usize) -> bool {
        if at.saturating_add(len) > self.bytes.len() {
            return false;
        }
        let backing = &self.progress.backing;
        let (bdev, bios) = (backing.bdev.raw(), backing.bios.raw());
        let flags = op | (1 << bindings::req_flag_bits___REQ_SYNC);
        let pages = (len / PAGE_SIZE + 2) as u16;
        // SAFETY: The device and the set are valid by their invariants.
        let bio = unsafe { bindings::bio_alloc_bioset(bdev, pages, flags, NOIO, bios) };
        if bio.is_null() {
            return false;
        }
        self.progress.pending.fetch_add(1, Relaxed);
        // SAFETY: The bio is ours and has a vector for every page. The range is within `bytes`,
        // which comes from `vmalloc`, and which nothing else reaches until `wait`.
        unsafe {
            (*bio).bi_iter.bi_sector = offset / 512;
            (*bio).bi_private = ptr::from_ref(&*self.progress).cast_mut().cast();
            (*bio).bi_end_io = Some(Self::end_io);
            bindings::bio_add_vmalloc(bio, self.bytes.as_mut_ptr().add(at).cast(), len as u32);
            bindings::submit_bio(bio);
        }
        true
    }

    /// # Safety
    ///
    /// `bio` comes from `submit`, and ends once.
    unsafe extern "C" fn end_io(bio: *mut bindings::bio) {
        // SAFETY: The bio holds a count of `pending`, which keeps its progress alive.
        unsafe {
            let progress = (*bio).bi_private.cast::<Progress>().cast_const();
            if (*bio).bi_status != 0 {
                (*progress).failed.store(true, Relaxed);
            }
            bindings::bio_put(bio);
            Progress::put(progress);
        }
    }

    fn finish(&mut self) {
        if core::mem::take(&mut self.started) {
            // SAFETY: It is initialised, and will be completed, by the invariant.
            unsafe { bindings::wait_for_completion_io(self.progress.done.get()) };
            // SAFETY: The pointer and length describe memory from `vmalloc`.
            unsafe {
                super::compr_shims::compr_invalidate_vmap(self.bytes.as_mut_ptr(), self.bytes.len())
            };
        }
    }
}

impl platform::Transfer for Transfer {
    fn start(&mut self, direction: Direction, extents: &[Extent]) {
        self.finish();
        if extents.is_empty() {
            return;
        }
        let backing = &self.progress.backing;
        let (op, counter) = match direction {
            Direction::Read => (bindings::req_op_REQ_OP_READ, &backing.read_bytes),
            Direction::Write => (bindings::req_op_REQ_OP_WRITE, &backing.written_bytes),
        };
        counter.fetch_add(
            extents.iter().map(|extent| extent.len as u64).sum(),
            Relaxed,
        );
        self.started = true;
        self.progress.pending.store(1, Relaxed);
        sys::plugged(|| {
            let mut at = 0;
            for extent in extents {
                for done in (0..extent.len).step_by(BIO_BYTES) {
                    let len = BIO_BYTES.min(extent.len - done);
                    if !self.submit(op, extent.offset + done as u64, at + done, len) {
                        self.progress.failed.store(true, Relaxed);
                    }
                }
                at += extent.len;
            }
        });
        // SAFETY: This gives back the count that was stored above.
        unsafe { Progress::put(&*self.progress) };
    }

    fn is_busy(&self) -> bool {
        self.progress.pending.load(Relaxed) > 0
    }

    fn wait(&mut self) -> Outcome {
        self.finish();
        match self.progress.failed.swap(false, Relaxed) {
            true => Err(Error::Io),
            false => Ok(()),
        }
    }
}

/// In flight, it has no bytes.
impl Deref for Transfer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        if self.started {
            &[]
        } else {
            &self.bytes
        }
    }
}

impl DerefMut for Transfer {
    fn deref_mut(&mut self) -> &mut [u8] {
        if self.started {
            &mut []
        } else {
            &mut self.bytes
        }
    }
}

impl Drop for Transfer {
    fn drop(&mut self) {
        self.finish();
    }
}
