// SPDX-License-Identifier: GPL-2.0

//! The ioctl of the control device.

use std::{fs::File, os::fd::AsRawFd};

nix::ioctl_readwrite!(control_call, 0xB9, 1, [u64; 4]);

/// The module puts its reply, or its reason for failing, in `reply`.
pub fn call(device: &File, request: &[u8], reply: &mut [u8]) -> nix::Result<()> {
    let mut argument = [
        request.as_ptr() as u64,
        request.len() as u64,
        reply.as_mut_ptr() as u64,
        reply.len() as u64,
    ];
    // SAFETY: The argument describes two buffers that outlive the call.
    unsafe { control_call(device.as_raw_fd(), &mut argument) }.map(drop)
}
