// SPDX-License-Identifier: GPL-2.0

//! The system calls that have no safe wrapper elsewhere.

use nix::{errno::Errno, sys::signal::Signal, sys::signalfd::*, unistd::Pid};
use std::os::fd::{FromRawFd, OwnedFd};
use std::{io, os::unix::process::CommandExt, process::Command};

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
