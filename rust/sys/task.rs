// SPDX-License-Identifier: GPL-2.0

//! How the current task allocates, submits and sleeps.

use super::bindings;
use core::mem::MaybeUninit;

/// Runs `work` so that none of its allocations waits for I/O.
pub(crate) fn without_io<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: It only sets a flag of this task.
    let flags = unsafe { bindings::paraid_enter_noio() };
    let outcome = work();
    // SAFETY: The flags are those that the matching call gave.
    unsafe { bindings::paraid_leave_noio(flags) };
    outcome
}

/// Holds back the bios that `work` submits until it ends or sleeps, so that they can merge.
pub(crate) fn plugged<T>(work: impl FnOnce() -> T) -> T {
    let mut plug = MaybeUninit::uninit();
    // SAFETY: The plug stays in place until it is finished, below.
    unsafe { bindings::blk_start_plug(plug.as_mut_ptr()) };
    let outcome = work();
    // SAFETY: It was started above, by this task.
    unsafe { bindings::blk_finish_plug(plug.as_mut_ptr()) };
    outcome
}

pub(crate) fn sleep_ms(ms: u32) {
    kernel::time::delay::fsleep(kernel::time::Delta::from_millis(ms.into()));
}
