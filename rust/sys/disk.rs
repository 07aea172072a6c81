// SPDX-License-Identifier: GPL-2.0

//! A bio-based `struct gendisk`.

use super::bindings::{self, SECTOR_SHIFT};
use super::{bdev::Bdev, bio::Bio, limits::Limits, module::this_module};
use core::sync::atomic::{AtomicBool, Ordering::SeqCst};
use core::{fmt, ptr};
use kernel::{
    error::{from_err_ptr, to_result},
    prelude::*,
    str::CString,
    sync::Arc,
};

pub(crate) trait Target: Send + Sync + 'static {
    /// Whether a partition table on the disk gives partitions.
    const HAS_PARTITIONS: bool = false;

    fn submit(this: &Arc<Self>, bio: Bio);
    /// The disk that sysfs shows below this one.
    fn below(&self) -> Option<Arc<Bdev>>;
}

struct Private<T> {
    target: Arc<T>,
    closed: AtomicBool,
}

/// # Invariants
///
/// `raw` is an added disk that we own, whose `private_data` points to `private`.
pub(crate) struct Disk<T: Target> {
    raw: *mut bindings::gendisk,
    private: KBox<Private<T>>,
    /// The disk that sysfs shows below it.
    linked: Option<Arc<Bdev>>,
}

// SAFETY: Any thread may delete a disk, and `T` is `Send + Sync`.
unsafe impl<T: Target> Send for Disk<T> {}

impl<T: Target> Disk<T> {
    const OPERATIONS: &'static bindings::block_device_operations =
        &bindings::block_device_operations {
            submit_bio: Some(Self::submit_bio),
            open: Some(Self::open),
            owner: this_module(),
            // SAFETY: Every other operation is optional.
            ..unsafe { core::mem::zeroed() }
        };

    pub(crate) fn add(
        name: fmt::Arguments<'_>,
        size_bytes: u64,
        mut limits: Limits,
        target: Arc<T>,
    ) -> Result<Self> {
        let name = CString::try_from_fmt(name)?;
        let private = KBox::new(
            Private {
                target,
                closed: AtomicBool::new(false),
            },
            GFP_KERNEL,
        )?;
        let class = kernel::static_lock_class!().as_ptr();
        // SAFETY: The limits are valid, and are copied. The lock class is static.
        let raw = from_err_ptr(unsafe {
            bindings::__blk_alloc_disk(&mut limits.0, bindings::NUMA_NO_NODE, class)
        })?;
        // SAFETY: The disk is ours alone until it is added. Its zeroed name keeps its last NUL.
        unsafe {
            (*raw)
                .disk_name
                .iter_mut()
                .take(bindings::DISK_NAME_LEN as usize - 1)
                .zip(name.to_bytes())
                .for_each(|(to, from)| *to = *from);
            (*raw).fops = Self::OPERATIONS;
            if !T::HAS_PARTITIONS {
                (*raw).flags |= bindings::GENHD_FL_NO_PART as i32;
            }
            (*raw).private_data = ptr::from_ref(&*private).cast_mut().cast();
            bindings::set_capacity(raw, size_bytes >> SECTOR_SHIFT);
            to_result(bindings::device_add_disk(
                ptr::null_mut(),
                raw,
                ptr::null_mut(),
            ))
            .inspect_err(|_| bindings::put_disk(raw))?;
        }

        let mut disk = Self {
            raw,
            private,
            linked: None,
        };
        disk.relink();
        Ok(disk)
    }

    /// Shows the target's present disk below this one.
    pub(crate) fn relink(&mut self) {
        self.unlink();
        self.linked = self.private.target.below().filter(|bdev| {
            // SAFETY: The device is open and the disk is added.
            unsafe { bindings::bd_link_disk_holder(bdev.raw(), self.raw) == 0 }
        });
    }

    fn unlink(&mut self) {
        if let Some(bdev) = self.linked.take() {
            // SAFETY: The disk is valid by the invariant, and `relink` linked this device to it.
            unsafe { bindings::bd_unlink_disk_holder(bdev.raw(), self.raw) };
        }
    }

    pub(crate) fn resize(&self, size_bytes: u64) {
        // SAFETY: The disk is valid by the invariant.
        unsafe { bindings::set_capacity_and_notify(self.raw, size_bytes >> SECTOR_SHIFT) };
    }

    /// Refuses later opens, unless the disk is open now.
    pub(crate) fn try_close(&self) -> bool {
        // SAFETY: The disk is valid by the invariant. Its lock excludes `open`.
        unsafe {
            bindings::mutex_lock(&raw mut (*self.raw).open_mutex);
            self.private
                .closed
                .store(bindings::paraid_disk_openers(self.raw) == 0, SeqCst);
            bindings::mutex_unlock(&raw mut (*self.raw).open_mutex);
        }
        self.private.closed.load(SeqCst)
    }

    pub(crate) fn reopen(&self) {
        self.private.closed.store(false, SeqCst);
    }

    /// # Safety
    ///
    /// `disk` is ours and live.
    unsafe extern "C" fn open(disk: *mut bindings::gendisk, _: bindings::blk_mode_t) -> i32 {
        // SAFETY: `private` outlives `del_gendisk`, after which nothing is opened.
        let private = unsafe { &*(*disk).private_data.cast::<Private<T>>() };
        if private.closed.load(SeqCst) {
            ENXIO.to_errno()
        } else {
            0
        }
    }

    /// # Safety
    ///
    /// `bio` is handed over, for one of our live disks.
    unsafe extern "C" fn submit_bio(bio: *mut bindings::bio) {
        // SAFETY: `private` outlives `del_gendisk`, which waits for this call.
        let (private, bio) = unsafe {
            (
                &*(*(*(*bio).bi_bdev).bd_disk)
                    .private_data
                    .cast::<Private<T>>(),
                bindings::bio_split_to_limits(bio),
            )
        };
        if !bio.is_null() {
            T::submit(&private.target, Bio(bio));
        }
    }
}

impl<T: Target> Drop for Disk<T> {
    fn drop(&mut self) {
        self.unlink();
        // SAFETY: We own the added disk by the invariant.
        unsafe {
            bindings::del_gendisk(self.raw);
            bindings::put_disk(self.raw);
        }
    }
}
