// SPDX-License-Identifier: GPL-2.0

//! The system calls that have no safe wrapper elsewhere.

use nix::{errno::Errno, sys::signal::Signal, sys::signalfd::*, unistd::Pid};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::{fs::File, io, os::unix::process::CommandExt, process::Command};

const SG_IO: u32 = 0x2285;
const BLKRRPART: u32 = 0x125F;

/// `struct sg_io_hdr`, for a command that moves no data.
#[repr(C)]
#[derive(Default)]
struct ScsiRequest {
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

/// Sends START UNIT, and waits for the disk to spin. Tells whether it did.
pub fn start_unit(disk: &File, timeout_s: u32) -> bool {
    const NO_DATA: i32 = -1;
    const WENT_WRONG: u32 = 1;
    let command = [0x1B, 0, 0, 0, 1, 0u8];
    let mut request = ScsiRequest {
        interface: b'S'.into(),
        direction: NO_DATA,
        command_len: command.len() as u8,
        command: command.as_ptr() as usize,
        timeout_ms: timeout_s * 1000,
        ..Default::default()
    };
    // SAFETY: The request has the kernel's layout, and points only at `command`, which outlives it.
    let sent = unsafe { libc::ioctl(disk.as_raw_fd(), SG_IO as _, &mut request) } == 0;
    sent && request.info & WENT_WRONG == 0
}

pub fn reread_partitions(disk: &File) -> nix::Result<()> {
    // SAFETY: This request takes no argument.
    Errno::result(unsafe { libc::ioctl(disk.as_raw_fd(), BLKRRPART as _) }).map(drop)
}

/// A descriptor that becomes readable when the process has ended.
pub fn watch_process(pid: Pid) -> nix::Result<OwnedFd> {
    // SAFETY: The call takes no pointer.
    let fd = Errno::result(unsafe { libc::syscall(libc::SYS_pidfd_open, pid.as_raw(), 0) })?;
    // SAFETY: The kernel has just made this descriptor, and nothing else owns it.
    Ok(unsafe { OwnedFd::from_raw_fd(fd as _) })
}

/// Gives the child its own session, and none of our descriptors beyond the standard three.
pub fn detach(command: &mut Command) -> &mut Command {
    let in_child = || {
        nix::unistd::setsid()?;
        // SAFETY: The call takes no pointer, and descriptors stay open until the exec.
        unsafe {
            libc::syscall(
                libc::SYS_close_range,
                3,
                u32::MAX,
                libc::CLOSE_RANGE_CLOEXEC,
            )
        };
        Ok::<_, io::Error>(())
    };
    // SAFETY: The closure makes only system calls, which are safe after a fork.
    unsafe { command.pre_exec(in_child) }
}

/// Turns these signals into input.
pub fn catch(signals: &[Signal]) -> nix::Result<SignalFd> {
    let set = SigSet::from_iter(signals.iter().copied());
    set.thread_block()?;
    SignalFd::with_flags(&set, SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC)
}

pub fn end_quietly_on_a_closed_pipe() {
    // SAFETY: The default action is valid for any signal.
    unsafe { libc::signal(libc::SIGPIPE, libc::SIG_DFL) };
}
