// SPDX-License-Identifier: GPL-2.0

//! The functions of shims.c. Each has the requirements of what it wraps.

use kernel::{
    bindings,
    ffi::{c_char, c_int, c_void},
};

// The kernel's structures hold empty ones when lockdep is off.
#[allow(improper_ctypes)]
extern "C" {
    pub(super) fn paraid_crc32c(data: *const c_void, len: usize) -> u32;
    pub(super) fn paraid_now_ms() -> u64;
    pub(super) fn paraid_is_admin() -> bool;
    pub(super) fn paraid_enter_noio() -> u32;
    pub(super) fn paraid_leave_noio(flags: u32);
    pub(super) fn paraid_yield();
    pub(crate) fn paraid_init_completion(done: *mut bindings::completion);
    pub(super) fn paraid_bio_op(bio: *mut bindings::bio) -> u32;
    pub(super) fn paraid_status(errno: c_int) -> u8;
    pub(super) fn paraid_bio_advance(
        bio: *mut bindings::bio,
        iter: *mut bindings::bvec_iter,
        bytes: u32,
    );
    pub(super) fn paraid_bio_segment(
        bio: *mut bindings::bio,
        iter: *mut bindings::bvec_iter,
    ) -> bindings::bio_vec;
    pub(super) fn paraid_copy_from(vec: *mut bindings::bio_vec, to: *mut c_void);
    pub(super) fn paraid_copy_to(vec: *mut bindings::bio_vec, from: *const c_void);
    pub(super) fn paraid_exclusive_mode() -> u32;
    pub(super) fn paraid_features() -> u32;
    pub(super) fn paraid_bdev_bytes(bdev: *mut bindings::block_device) -> u64;
    pub(super) fn paraid_bdev_block_bytes(bdev: *mut bindings::block_device) -> u32;
    pub(super) fn paraid_bdev_is_zoned(bdev: *mut bindings::block_device) -> bool;
    pub(super) fn paraid_bdev_is_read_only(bdev: *mut bindings::block_device) -> bool;
    pub(super) fn paraid_bdev_has_write_cache(bdev: *mut bindings::block_device) -> bool;
    pub(super) fn paraid_bdev_rotates(bdev: *mut bindings::block_device) -> bool;
    pub(super) fn paraid_bdev_busy_ms(bdev: *mut bindings::block_device) -> u64;
    pub(super) fn paraid_bdev_is_scsi(bdev: *mut bindings::block_device) -> bool;
    pub(super) fn paraid_scsi_command(
        bdev: *mut bindings::block_device,
        cdb: *const c_void,
        reply: *mut c_void,
        len: u32,
        sense: *mut c_void,
    ) -> c_int;
    pub(super) fn paraid_scsi_is_online(bdev: *mut bindings::block_device) -> bool;
    pub(super) fn paraid_scsi_is_ata(bdev: *mut bindings::block_device) -> bool;

    pub(super) fn paraid_bdev_waited_ms(bdev: *mut bindings::block_device) -> u64;
    pub(super) fn paraid_watch_suspend(block: *mut bindings::notifier_block) -> c_int;
    pub(super) fn paraid_unwatch_suspend(block: *mut bindings::notifier_block);

    pub(super) fn paraid_watch_reboot(block: *mut bindings::notifier_block) -> c_int;
    pub(super) fn paraid_unwatch_reboot(block: *mut bindings::notifier_block);
    pub(super) fn paraid_uevent(variables: *mut *mut c_char) -> c_int;
    pub(super) fn paraid_disk_openers(disk: *mut bindings::gendisk) -> u32;
    pub(super) fn paraid_disk_lock(disk: *mut bindings::gendisk);
    pub(super) fn paraid_disk_unlock(disk: *mut bindings::gendisk);
    pub(super) fn paraid_alloc_disk(limits: *mut c_void) -> *mut bindings::gendisk;
}
