// SPDX-License-Identifier: GPL-2.0

//! How the current task allocates, submits and sleeps.

use super::bindings;
use core::mem::MaybeUninit;

pub(super) const THREAD_NAME: &core::ffi::CStr = c"paraid";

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

/// The number and the name of the current process, unless it is one of our own threads.
pub(crate) fn current_process() -> Option<(u32, [u8; 16])> {
    let mut name = [0; 16];
    // SAFETY: The name has room for `TASK_COMM_LEN` bytes.
    let pid = unsafe { bindings::paraid_current_process(name.as_mut_ptr()) };
    (!name.starts_with(THREAD_NAME.to_bytes_with_nul())).then_some((pid, name))
}

pub(crate) fn sleep_ms(ms: u32) {
    kernel::time::delay::fsleep(kernel::time::Delta::from_millis(ms.into()));
}
