// SPDX-License-Identifier: GPL-2.0

//! The ioctls of a disk.

use std::{fs::File, os::fd::AsRawFd};

nix::ioctl_readwrite_bad!(sg_io, 0x2285, ScsiRequest);
nix::ioctl_write_ptr_bad!(blkroset, nix::request_code_none!(0x12, 0x5D), i32);
nix::ioctl_none!(blkrrpart, 0x12, 0x5F);
nix::ioctl_none!(md_stop_array, 9, 0x32);

/// `struct sg_io_hdr`.
#[repr(C)]
#[derive(Default)]
pub struct ScsiRequest {
    interface: i32,
    direction: i32,
    command_len: u8,
    sense_capacity: u8,
    iovec_count: u16,
    data_len: u32,
    data: usize,
    command: usize,
    sense: usize,
    timeout_ms: u32,
    flags: u32,
    pack_id: i32,
    user: usize,
    statuses: [u8; 8],
    residual: i32,
    duration_ms: u32,
    info: u32,
}

/// Sends a command, which may fill `reply`, and tells whether it succeeded.
pub fn scsi_command(
    disk: &File,
    command: &[u8],
    reply: &mut [u8],
    sense: &mut [u8],
    timeout_s: u32,
) -> bool {
    const NO_DATA: i32 = -1;
    const FROM_DEVICE: i32 = -3;
    const WENT_WRONG: u32 = 1;
    let mut request = ScsiRequest {
        interface: b'S'.into(),
        direction: if reply.is_empty() {
            NO_DATA
        } else {
            FROM_DEVICE
        },
        command_len: command.len() as u8,
        sense_capacity: sense.len() as u8,
        data_len: reply.len() as u32,
        data: reply.as_mut_ptr() as usize,
        command: command.as_ptr() as usize,
        sense: sense.as_mut_ptr() as usize,
        timeout_ms: timeout_s * 1000,
        ..Default::default()
    };
    // SAFETY: The request has the kernel's layout. It points only at the three buffers, which
    // outlive the call, and gives none a greater length than it has.
    let sent = unsafe { sg_io(disk.as_raw_fd(), &mut request) }.is_ok();
    sent && request.info & WENT_WRONG == 0
}

pub fn reread_partitions(disk: &File) -> nix::Result<()> {
    // SAFETY: This request takes no argument.
    unsafe { blkrrpart(disk.as_raw_fd()) }.map(drop)
}

pub fn set_read_only(disk: &File, on: bool) -> nix::Result<()> {
    // SAFETY: This request only reads the integer.
    unsafe { blkroset(disk.as_raw_fd(), &on.into()) }.map(drop)
}

/// Stops an md array that is open only as this file.
pub fn stop_array(array: &File) -> nix::Result<()> {
    // SAFETY: The ioctl takes no argument.
    unsafe { md_stop_array(array.as_raw_fd()) }.map(drop)
}
