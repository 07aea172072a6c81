// SPDX-License-Identifier: GPL-2.0

//! Reads, writes and flushes of borrowed buffers, which the caller waits for together.

use super::bio_group::{BioGroup, BioPool, Opf};
use super::Bdev;
use crate::engine::common::slots::Slots;
use core::{marker::PhantomData, ptr};
use pin_init::stack_pin_init;

/// Buffers come from `kmalloc` or `vmalloc`, and are
/// aligned as the device needs.
///
/// # Invariants
///
/// It exists only within the `submit` of `group`, which is waited for before `'a` ends.
pub(crate) struct Batch<'a, 'group> {
    pool: &'a BioPool,
    group: &'group BioGroup,
    _invariant: PhantomData<&'a mut &'a ()>,
}

impl<'a> Batch<'a, '_> {
    /// Waits for all that `submit` starts, and gives the slots that failed.
    /// It must not be called from a `submit_bio`, where bios are only queued.
    pub(crate) fn run(pool: &'a BioPool, submit: impl FnOnce(&Batch<'a, '_>)) -> Slots {
        stack_pin_init!(let group = BioGroup::new(None));
        let batch = Batch {
            pool,
            group: &group,
            _invariant: PhantomData,
        };
        // SAFETY: The next line waits.
        unsafe { group.submit(|| submit(&batch)) };
        group.wait();
        group.failed()
    }

    pub(crate) fn read(&self, bdev: &'a Bdev, offset: u64, into: &'a mut [u8], slot: usize) {
        // SAFETY: By the invariant. All is borrowed for `'a`, and the buffer exclusively.
        unsafe { (self.group).add((self.pool, bdev), Opf::READ, offset, into, slot) };
    }

    pub(crate) fn write(&self, bdev: &'a Bdev, offset: u64, from: &'a [u8], slot: usize) {
        self.send(Opf::WRITE, bdev, offset, from, slot);
    }

    pub(crate) fn write_fua(&self, bdev: &'a Bdev, offset: u64, from: &'a [u8], slot: usize) {
        self.send(Opf::WRITE_FUA, bdev, offset, from, slot);
    }

    /// Covers only the writes that completed before this call.
    pub(crate) fn flush(&self, bdev: &'a Bdev, slot: usize) {
        // SAFETY: By the invariant. The pool and the device are borrowed for `'a`.
        unsafe { (self.group).add((self.pool, bdev), Opf::FLUSH, 0, &mut [], slot) };
    }

    fn send(&self, write: Opf, bdev: &'a Bdev, offset: u64, from: &'a [u8], slot: usize) {
        let from = ptr::from_ref(from).cast_mut();
        // SAFETY: By the invariant. All is borrowed for `'a`, and a write only reads the buffer.
        unsafe { self.group.add((self.pool, bdev), write, offset, from, slot) };
    }
}
