// SPDX-License-Identifier: GPL-2.0

//! `struct block_device`, opened exclusively.

use super::{shims::*, SECTOR_SHIFT};
use core::ptr;
use kernel::{
    bindings,
    error::{from_err_ptr, to_result},
    prelude::*,
};

const MINOR_BITS: u32 = 20;

/// # Invariants
///
/// `file` is an open block device file that we own, and `raw` is its device.
pub(crate) struct Bdev {
    file: *mut bindings::file,
    pub(super) raw: *mut bindings::block_device,
    /// Its address is the claim's holder, so a second claim of the same disk fails.
    _holder: KBox<u8>,
}

// SAFETY: The block layer serves any thread.
unsafe impl Send for Bdev {}
// SAFETY: The block layer does its own locking.
unsafe impl Sync for Bdev {}

impl Bdev {
    pub(crate) fn open(major: u32, minor: u32) -> Result<Self> {
        if major >> (32 - MINOR_BITS) != 0 || minor >> MINOR_BITS != 0 {
            return Err(ENODEV);
        }
        let mut holder = KBox::new(0u8, GFP_KERNEL)?;
        let cookie = ptr::from_mut(&mut *holder).cast();
        // SAFETY: The holder is only compared, and its operations may be null.
        let file = from_err_ptr(unsafe {
            bindings::bdev_file_open_by_dev(
                (major << MINOR_BITS) | minor,
                paraid_exclusive_mode(),
                cookie,
                ptr::null(),
            )
        })?;
        let bdev = Self {
            file,
            // SAFETY: `file` was just opened as a block device.
            raw: unsafe { bindings::file_bdev(file) },
            _holder: holder,
        };
        // SAFETY: `raw` is valid by the invariant.
        if unsafe { paraid_bdev_is_zoned(bdev.raw) } {
            return Err(EINVAL);
        }
        Ok(bdev)
    }

    pub(crate) fn devt(&self) -> (u32, u32) {
        // SAFETY: `raw` is valid by the invariant.
        let dev = unsafe { (*self.raw).bd_dev };
        (dev >> MINOR_BITS, dev & ((1 << MINOR_BITS) - 1))
    }

    pub(crate) fn size_bytes(&self) -> u64 {
        // SAFETY: `raw` is valid by the invariant.
        unsafe { paraid_bdev_bytes(self.raw) }
    }

    pub(crate) fn logical_block_bytes(&self) -> u32 {
        // SAFETY: `raw` is valid by the invariant.
        unsafe { paraid_bdev_block_bytes(self.raw) }
    }

    pub(crate) fn busy_ms(&self) -> u64 {
        // SAFETY: `raw` is valid by the invariant.
        unsafe { paraid_bdev_busy_ms(self.raw) }
    }

    /// `into` must come from `kmalloc`: the kernel refuses `vmalloc` memory here.
    pub(crate) fn read(&self, offset: u64, into: &mut [u8]) -> Result {
        // SAFETY: `raw` is valid by the invariant, and the I/O ends before the borrow does.
        to_result(unsafe {
            bindings::bdev_rw_virt(
                self.raw,
                offset >> SECTOR_SHIFT,
                into.as_mut_ptr().cast(),
                into.len(),
                bindings::req_op_REQ_OP_READ,
            )
        })
    }

    pub(crate) fn write(&self, offset: u64, from: &[u8]) -> Result {
        // SAFETY: As for `read`; a write only reads the buffer.
        to_result(unsafe {
            bindings::bdev_rw_virt(
                self.raw,
                offset >> SECTOR_SHIFT,
                from.as_ptr().cast_mut().cast(),
                from.len(),
                bindings::req_op_REQ_OP_WRITE,
            )
        })
    }

    pub(crate) fn flush(&self) -> Result {
        // SAFETY: `raw` is valid by the invariant.
        to_result(unsafe { bindings::blkdev_issue_flush(self.raw) })
    }
}

impl Drop for Bdev {
    fn drop(&mut self) {
        // SAFETY: We own `file` by the invariant.
        unsafe { bindings::bdev_fput(self.file) };
    }
}
