// SPDX-License-Identifier: GPL-2.0

//! A kernel thread whose allocations never start I/O.

use super::{bindings, task::THREAD_NAME};
use core::ptr;
use kernel::{error::from_err_ptr, ffi::c_void, prelude::*};

const IDLE_POLL_MS: u32 = 10;

/// # Invariants
///
/// `task` runs until it is stopped, and only it uses the closure until then.
pub(crate) struct Thread {
    task: *mut bindings::task_struct,
    _turn: KBox<dyn FnMut() + Send>,
}

// SAFETY: Any thread may stop another, and the closure is `Send`.
unsafe impl Send for Thread {}
// SAFETY: It has no method that takes a shared reference.
unsafe impl Sync for Thread {}

impl Thread {
    /// Calls `turn` over and over, until the handle is dropped.
    pub(crate) fn spawn<F: FnMut() + Send + 'static>(turn: F) -> Result<Self> {
        let mut turn = KBox::new(turn, GFP_KERNEL)?;
        let data = ptr::from_mut(&mut *turn).cast();
        // SAFETY: The closure outlives the thread, and the name has no format directive.
        let task = from_err_ptr(unsafe {
            bindings::kthread_create_on_node(
                Some(Self::run::<F>),
                data,
                bindings::NUMA_NO_NODE,
                THREAD_NAME.as_char_ptr(),
            )
        })?;
        // SAFETY: The task was just created.
        unsafe { bindings::wake_up_process(task) };
        Ok(Self { task, _turn: turn })
    }

    /// Calls `body` once, for a loop whose state cannot move between threads. It is to return when
    /// its argument, which also lets other threads run, gives false.
    pub(crate) fn spawn_loop(
        body: impl FnOnce(&dyn Fn() -> bool) + Send + 'static,
    ) -> Result<Self> {
        let mut body = Some(body);
        Self::spawn(move || match body.take() {
            // SAFETY: The closure is not `Sync`, so only this kernel thread can call it.
            Some(body) => body(&|| unsafe { Self::goes_on() }),
            None => super::sleep_ms(IDLE_POLL_MS),
        })
    }

    /// # Safety
    ///
    /// It runs as a kernel thread.
    unsafe fn goes_on() -> bool {
        // SAFETY: By this function's requirements.
        unsafe {
            bindings::paraid_yield();
            !bindings::kthread_should_stop()
        }
    }

    /// # Safety
    ///
    /// It runs as a kernel thread, and `data` is an `F` for its use alone.
    unsafe extern "C" fn run<F: FnMut()>(data: *mut c_void) -> i32 {
        // SAFETY: By this function's requirements.
        super::without_io(|| unsafe {
            while Self::goes_on() {
                (*data.cast::<F>())();
            }
        });
        0
    }
}

impl Drop for Thread {
    fn drop(&mut self) {
        // SAFETY: The task has not exited, by the invariant.
        unsafe { bindings::kthread_stop(self.task) };
    }
}
