// SPDX-License-Identifier: GPL-2.0

//! Processes and signals.

use nix::errno::Errno;
use nix::libc;
use nix::sys::signal::{self, SigHandler, SigSet, SigmaskHow, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::unistd::Pid;
use rustix::process;
use std::os::fd::OwnedFd;
use std::process::{Command, ExitStatus};
use std::sync::atomic::{AtomicI32, Ordering};
use std::{ffi::c_int, io, os::unix::process::CommandExt};

/// A descriptor that becomes readable when the process has ended.
pub fn watch_process(pid: Pid) -> io::Result<OwnedFd> {
    let pid = process::Pid::from_raw(pid.as_raw()).ok_or(Errno::ESRCH)?;
    Ok(process::pidfd_open(pid, process::PidfdFlags::empty())?)
}

/// Gives the child its own session, and none of our descriptors beyond the standard three.
pub fn detach(command: &mut Command) -> &mut Command {
    let in_child = || {
        nix::unistd::setsid()?;
        // Neither nix nor rustix has this call.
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

/// Holds back the signals that would end or suspend the process, until `work` is done.
pub fn without_interruption<T>(work: impl FnOnce() -> T) -> nix::Result<T> {
    let before = SigSet::all().thread_swap_mask(SigmaskHow::SIG_BLOCK)?;
    let result = work();
    before.thread_set_mask().map(|()| result)
}

/// The only function that may be given as `handler` is `pass_on`.
fn handle(signals: &[Signal], handler: SigHandler) -> nix::Result<()> {
    // SAFETY: The handler is a built-in action, or `pass_on`, which makes only a signal-safe call.
    let install = |&signal| unsafe { signal::signal(signal, handler) }.map(drop);
    signals.iter().try_for_each(install)
}

pub fn end_quietly_on_a_closed_pipe() -> nix::Result<()> {
    handle(&[Signal::SIGPIPE], SigHandler::SigDfl)
}

/// Runs a command, and passes requests to terminate on to it. The terminal's interrupts reach it
/// directly, so this process ignores them.
pub fn run_in_place(command: &mut Command) -> io::Result<ExitStatus> {
    static CHILD: AtomicI32 = AtomicI32::new(0);
    extern "C" fn pass_on(number: c_int) {
        let child = Pid::from_raw(CHILD.load(Ordering::SeqCst));
        // The child may have ended already.
        let _ = signal::kill(child, Signal::try_from(number).ok());
    }
    let mut child = command.spawn()?;
    CHILD.store(child.id() as i32, Ordering::SeqCst);
    let passed_on = [Signal::SIGTERM, Signal::SIGHUP];
    handle(&passed_on, SigHandler::Handler(pass_on))?;
    handle(&[Signal::SIGINT, Signal::SIGQUIT], SigHandler::SigIgn)?;
    let status = child.wait();
    handle(&passed_on, SigHandler::SigDfl)?;
    status
}
