// SPDX-License-Identifier: GPL-2.0

//! `struct block_device`, opened exclusively.

use super::bindings::{self, MINORBITS};
use core::ptr;
use kernel::{error::from_err_ptr, prelude::*};

/// # Invariants
///
/// `file` is an open block device file that we own, and `raw` is its device.
pub(crate) struct Bdev {
    file: *mut bindings::file,
    raw: *mut bindings::block_device,
    /// Whether it is on a SCSI disk. This is tested at open, because the parent device of any
    /// other kind of disk may be freed later.
    is_scsi: bool,
    /// Its address is the claim's holder, so a second claim of the same disk fails.
    _holder: KBox<u8>,
}

// SAFETY: The block layer serves any thread.
unsafe impl Send for Bdev {}
// SAFETY: The block layer does its own locking.
unsafe impl Sync for Bdev {}

impl Bdev {
    pub(crate) fn open(major: u32, minor: u32) -> Result<Self> {
        if major >> (32 - MINORBITS) != 0 || minor >> MINORBITS != 0 {
            return Err(ENODEV);
        }
        let mut holder = KBox::new(0u8, GFP_KERNEL)?;
        let cookie = ptr::from_mut(&mut *holder).cast();
        // SAFETY: The holder is only compared, and its operations may be null.
        let file = from_err_ptr(unsafe {
            bindings::bdev_file_open_by_dev(
                (major << MINORBITS) | minor,
                bindings::PARAID_OPEN_MODE,
                cookie,
                ptr::null(),
            )
        })?;
        // SAFETY: `file` was just opened as a block device.
        let raw = unsafe { bindings::file_bdev(file) };
        let bdev = Self {
            file,
            raw,
            // SAFETY: The disk was live when it was opened, just now.
            is_scsi: unsafe { bindings::paraid_bdev_is_scsi((*(*raw).bd_disk).part0) },
            _holder: holder,
        };
        // SAFETY: `raw` is valid by the invariant.
        if unsafe { bindings::paraid_bdev_is_zoned(bdev.raw) } {
            return Err(EINVAL);
        }
        // SAFETY: `raw` is valid by the invariant.
        if unsafe { bindings::paraid_bdev_is_read_only(bdev.raw) } {
            return Err(EROFS);
        }
        Ok(bdev)
    }

    pub(crate) fn devt(&self) -> (u32, u32) {
        // SAFETY: `raw` is valid by the invariant.
        let dev = unsafe { (*self.raw).bd_dev };
        (dev >> MINORBITS, dev & ((1 << MINORBITS) - 1))
    }

    pub(crate) fn size_bytes(&self) -> u64 {
        // SAFETY: `raw` is valid by the invariant.
        unsafe { bindings::paraid_bdev_bytes(self.raw) }
    }

    pub(crate) fn logical_block_bytes(&self) -> u32 {
        // SAFETY: `raw` is valid by the invariant.
        unsafe { bindings::paraid_bdev_block_bytes(self.raw) }
    }

    /// For an array, a whole stripe. It may be 0.
    pub(crate) fn optimal_io_bytes(&self) -> u32 {
        // SAFETY: `raw` is valid by the invariant.
        unsafe { bindings::paraid_bdev_optimal_bytes(self.raw) }
    }

    pub(crate) fn minimum_io_bytes(&self) -> u32 {
        // SAFETY: `raw` is valid by the invariant.
        unsafe { bindings::paraid_bdev_minimum_bytes(self.raw) }
    }

    pub(crate) fn has_write_cache(&self) -> bool {
        // SAFETY: `raw` is valid by the invariant.
        unsafe { bindings::paraid_bdev_has_write_cache(self.raw) }
    }

    pub(crate) fn rotates(&self) -> bool {
        // SAFETY: `raw` is valid by the invariant.
        unsafe { bindings::paraid_bdev_rotates(self.raw) }
    }

    pub(crate) fn busy_ms(&self) -> u64 {
        // SAFETY: `raw` is valid by the invariant.
        unsafe { bindings::jiffies64_to_msecs(bindings::paraid_bdev_busy_jiffies(self.raw)) }
    }

    pub(crate) fn waited_ms(&self) -> u64 {
        // SAFETY: `raw` is valid by the invariant.
        unsafe { bindings::paraid_bdev_waited_ms(self.raw) }
    }

    /// False once the disk has been unplugged.
    pub(crate) fn is_live(&self) -> bool {
        // SAFETY: `raw` is valid by the invariant, and holds its disk.
        unsafe { bindings::disk_live((*self.raw).bd_disk) }
    }

    /// Whether this is a partition, and another of its disk is open at the moment.
    pub(crate) fn is_shared(&self) -> bool {
        // SAFETY: `raw` is valid by the invariant, and holds its disk. The count changes under a
        // lock that we do not hold, so it is read as by `READ_ONCE`.
        unsafe {
            let disk = (*self.raw).bd_disk;
            (*disk).part0 != self.raw && (&raw const (*disk).open_partitions).read_volatile() > 1
        }
    }

    pub(super) fn is_scsi(&self) -> bool {
        self.is_scsi
    }

    pub(super) fn raw(&self) -> *mut bindings::block_device {
        self.raw
    }
}

impl Drop for Bdev {
    fn drop(&mut self) {
        // SAFETY: We own `file` by the invariant.
        unsafe { bindings::bdev_fput(self.file) };
    }
}
