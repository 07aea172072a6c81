// SPDX-License-Identifier: GPL-2.0

//! The kernel threads of an open device.

use super::shared::Shared;
use crate::engine::common::task::Spawned;
use crate::engine::compr::platform::{Platform, Thread};
use crate::sys;
use core::sync::atomic::Ordering::SeqCst;
use kernel::{prelude::*, sync::Arc};

/// Dropping it stops the threads, which ends their sleep.
pub(super) struct Threads {
    pub(super) shared: Arc<Shared>,
    _running: KVec<sys::Thread>,
}

/// The tasks hold a lock at times, so they are made, polled and dropped on one thread.
fn run(shared: &Shared, thread: Thread, goes_on: &dyn Fn() -> bool) {
    let mut tasks = Spawned::new(shared.device().run(thread));
    let has_failed = tasks.as_mut().is_none_or(|it| it.poll().is_some());
    shared.progress.failed.fetch_or(has_failed, SeqCst);
    shared.progress.started.fetch_add(1, SeqCst);
    shared.platform.wake(Thread::Control);
    while goes_on() {
        shared.platform.sleep(thread);
        tasks.as_mut().map(Spawned::poll);
    }
}

impl Threads {
    pub(super) fn start(shared: Arc<Shared>) -> Result<Self> {
        let count = shared.platform.threads().count();
        let mut running = KVec::with_capacity(count + 1, GFP_KERNEL)?;
        for thread in shared.platform.threads() {
            let shared = shared.clone();
            let body = move |goes_on: &dyn Fn() -> bool| run(&shared, thread, goes_on);
            running.push(sys::Thread::spawn_loop(body)?, GFP_KERNEL)?;
        }
        let sender = shared.clone();
        running.push(
            sys::Thread::spawn(move || sender.platform.send_uevents())?,
            GFP_KERNEL,
        )?;
        while shared.progress.started.load(SeqCst) < count {
            shared.platform.wait();
        }
        match shared.progress.failed.load(SeqCst) {
            true => Err(ENOMEM),
            false => Ok(Self {
                shared,
                _running: running,
            }),
        }
    }
}
