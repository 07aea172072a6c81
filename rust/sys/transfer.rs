// SPDX-License-Identifier: GPL-2.0

//! Buffers that are read or written while their owner does something else.

use super::bio_group::{BioGroup, BioPool, Command};
use super::{bindings, Batch, Bdev, Event};
use core::ops::{Deref, DerefMut};
use core::ptr;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
use kernel::{prelude::*, sync::Arc};

/// A transfer succeeds or fails as a whole, so one tag does for all of its bios.
const TAG: u64 = 1;

/// The disk that transfers go to.
pub(crate) struct Backing {
    pub(crate) bdev: Bdev,
    /// The end of every transfer signals it.
    pub(crate) event: Arc<Event>,
    pool: BioPool,
    pub(crate) read_bytes: AtomicU64,
    pub(crate) written_bytes: AtomicU64,
}

impl Backing {
    pub(crate) fn new(bdev: Bdev) -> Result<Self> {
        Ok(Self {
            bdev,
            event: Arc::new(Event::new()?, GFP_KERNEL)?,
            pool: BioPool::new()?,
            read_bytes: AtomicU64::new(0),
            written_bytes: AtomicU64::new(0),
        })
    }

    pub(crate) fn flush(&self) -> Result {
        let failed = Batch::run(&self.pool, |batch| batch.flush(&self.bdev, TAG));
        (failed == 0).then_some(()).ok_or(EIO)
    }
}

/// # Invariants
///
/// `started` is true from each `submit` of `group` until its `wait`. Meanwhile only the bios reach
/// `bytes`.
pub(crate) struct Transfer {
    bytes: VVec<u8>,
    backing: Arc<Backing>,
    group: Pin<KBox<BioGroup>>,
    started: bool,
    /// Whether any I/O has failed since the last `wait`.
    failed: bool,
}

impl Transfer {
    pub(crate) fn new(backing: Arc<Backing>, len: usize) -> Result<Self> {
        Ok(Self {
            bytes: VVec::from_elem(0, len, GFP_KERNEL)?,
            group: KBox::pin_init(BioGroup::new(Some(backing.event.clone())), GFP_KERNEL)?,
            backing,
            started: false,
            failed: false,
        })
    }

    /// Each extent is a disk offset and a length. They lie end to end in the buffer.
    pub(crate) fn start_read(&mut self, extents: impl ExactSizeIterator<Item = (u64, usize)>) {
        let bytes = self.start(Command::READ, extents);
        self.backing.read_bytes.fetch_add(bytes, Relaxed);
    }

    /// As `start_read`.
    pub(crate) fn start_write(&mut self, extents: impl ExactSizeIterator<Item = (u64, usize)>) {
        let bytes = self.start(Command::WRITE, extents);
        self.backing.written_bytes.fetch_add(bytes, Relaxed);
    }

    /// Gives the length of all the extents.
    fn start(
        &mut self,
        command: Command,
        extents: impl ExactSizeIterator<Item = (u64, usize)>,
    ) -> u64 {
        self.finish();
        if extents.len() == 0 {
            return 0;
        }
        self.started = true;
        let (base, capacity) = (self.bytes.as_mut_ptr(), self.bytes.len());
        let (group, to) = (&self.group, (&self.backing.pool, &self.backing.bdev));
        let mut end = 0usize;
        let add = |(offset, len)| {
            let data = ptr::slice_from_raw_parts_mut(base.wrapping_add(end), len);
            end = end.saturating_add(len);
            if end > capacity {
                return group.fail(TAG);
            }
            // SAFETY: This runs within `submit`. The range is in `bytes`, which comes from
            // `vmalloc`, and is out of reach by the invariant. We hold `backing`.
            unsafe { group.add(to, command, offset, data, TAG) };
        };
        // SAFETY: `started` makes `finish` wait, and both `start` and `drop` begin with that.
        unsafe { group.submit(|| extents.for_each(add)) };
        end as u64
    }

    pub(crate) fn is_busy(&self) -> bool {
        self.group.is_busy()
    }

    /// The outcome of all that was started since the last call.
    pub(crate) fn wait(&mut self) -> Result {
        self.finish();
        match core::mem::take(&mut self.failed) {
            true => Err(EIO),
            false => Ok(()),
        }
    }

    fn finish(&mut self) {
        if core::mem::take(&mut self.started) {
            self.failed |= self.group.wait() != 0;
            let (start, len) = (self.bytes.as_mut_ptr(), self.bytes.len());
            // SAFETY: The pointer and length describe memory from `vmalloc`.
            unsafe { bindings::paraid_invalidate_vmap(start.cast(), len) };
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
