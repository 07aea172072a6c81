// SPDX-License-Identifier: GPL-2.0

//! Spreads a loop over the CPUs, with one `struct work_struct` for each.

use super::bindings;
use core::ptr::{self, NonNull};
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use kernel::{prelude::*, types::Opaque};

/// A helper is worth waking only if it can expect this many items.
const ITEMS_PER_WORKER: usize = 2;
const MAX_WORKERS: usize = 64;
const ANY_CPU: i32 = bindings::wq_misc_consts_WORK_CPU_UNBOUND as i32;

type Job<'a, S> = dyn Fn(&mut S) + Sync + 'a;

#[repr(C)]
struct Helper<S> {
    work: Opaque<bindings::work_struct>,
    job: Option<NonNull<Job<'static, S>>>,
    state: S,
}

/// Workers that each have an `S` of their own.
///
/// The caller works too, and cancels the helpers that have not begun when the items run out. So
/// it progresses even if the workqueue cannot, as when memory is short.
///
/// # Invariants
///
/// Each helper's work is initialised and never leaves its box. It is idle outside `each`.
pub(crate) struct WorkerPool<S> {
    own: S,
    helpers: KVec<KBox<Helper<S>>>,
}

// SAFETY: The helpers are idle by the invariant, which leaves only their states.
unsafe impl<S: Send> Send for WorkerPool<S> {}

/// Hands out each item of a slice once.
struct Items<T> {
    first: *mut T,
    len: usize,
    next: AtomicUsize,
}

// SAFETY: Each item goes to one thread.
unsafe impl<T: Send> Sync for Items<T> {}

impl<T> Items<T> {
    fn take(&self) -> Option<*mut T> {
        let index = self.next.fetch_add(1, Relaxed);
        (index < self.len).then(|| self.first.wrapping_add(index))
    }
}

impl<S: Send + 'static> WorkerPool<S> {
    pub(crate) fn new(workers: usize, state: impl Fn() -> Result<S>) -> Result<Self> {
        let mut helpers = KVec::new();
        for _ in 1..workers.min(MAX_WORKERS) {
            let helper = Helper {
                work: Opaque::zeroed(),
                job: None,
                state: state()?,
            };
            let helper = KBox::new(helper, GFP_KERNEL)?;
            let (name, class) = (c"paraid".as_char_ptr(), kernel::static_lock_class!());
            // SAFETY: The work is ours. The name and the lock class are static.
            unsafe {
                bindings::init_work_with_key(
                    helper.work.get(),
                    Some(Self::help),
                    false,
                    name,
                    class.as_ptr(),
                )
            };
            helpers.push(helper, GFP_KERNEL)?;
        }
        Ok(Self {
            own: state()?,
            helpers,
        })
    }

    pub(crate) fn each<T: Send>(&mut self, items: &mut [T], work: impl Fn(&mut T, &mut S) + Sync) {
        let wanted = (items.len() / ITEMS_PER_WORKER).saturating_sub(1);
        let items = Items {
            first: items.as_mut_ptr(),
            len: items.len(),
            next: AtomicUsize::new(0),
        };
        let job = |state: &mut S| {
            while let Some(item) = items.take() {
                // SAFETY: It is in the slice that we borrow, and nobody else is given it.
                work(unsafe { &mut *item }, state);
            }
        };
        // SAFETY: Only the lifetime changes, and every helper is done with the job before it ends.
        let shared = unsafe { core::mem::transmute::<&Job<'_, S>, &Job<'static, S>>(&job) };
        let helpers = self
            .helpers
            .iter_mut()
            .take(wanted)
            .map(|helper| &raw mut **helper);
        let mut started = [ptr::null_mut(); MAX_WORKERS];
        for (helper, started) in helpers.zip(&mut started) {
            *started = helper.cast::<bindings::work_struct>();
            // SAFETY: The helper is idle by the invariant, and its work is its first field.
            unsafe {
                (*helper).job = Some(shared.into());
                bindings::queue_work_on(ANY_CPU, bindings::system_dfl_wq, *started);
            }
        }
        job(&mut self.own);
        for &work in started.iter().take_while(|work| !work.is_null()) {
            // SAFETY: The work is initialised by the invariant, and is idle when this returns.
            unsafe { bindings::cancel_work_sync(work) };
        }
    }

    /// # Safety
    ///
    /// `work` was queued by an `each` that has not returned.
    unsafe extern "C" fn help(work: *mut bindings::work_struct) {
        let helper = work.cast::<Helper<S>>();
        // SAFETY: `each` keeps the job alive, and leaves this helper's state alone.
        unsafe {
            if let Some(job) = (*helper).job {
                job.as_ref()(&mut (*helper).state);
            }
        }
    }
}
