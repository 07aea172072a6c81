// SPDX-License-Identifier: GPL-2.0

//! A set's thread, which gives the engine its turns, and the way in for commands.

use super::{platform::Kernel, volume_disk::Volume};
use crate::driver::error::ControlError;
use crate::engine::common::task::Lock;
use crate::engine::gears::set::{control, Set, Task, Tasks};
use crate::sys::{self, Disk, Event, Thread};
use core::sync::atomic::{AtomicU32, Ordering::SeqCst};
use kernel::prelude::*;
use kernel::sync::{new_mutex, Arc, Mutex};

/// A command's timers make no turn due, so it looks again this often.
const COMMAND_POLL_MS: u32 = 2;
const STARTING: u32 = 0;
const RUNNING: u32 = 1;
const OUT_OF_MEMORY: u32 = 2;

pub(super) const UNKNOWN_SET: ControlError =
    ControlError::Request(ENOENT, "no set of that name is running: assemble it first");

#[pin_data]
pub(super) struct Worker {
    event: Arc<Event>,
    turned: Event,
    state: AtomicU32,
    /// Held through each request for the volume.
    #[pin]
    pub(super) volume: Mutex<Option<Disk<Volume>>>,
    /// Held through each command that does I/O. It is true once the set has stopped.
    #[pin]
    is_stopped: Mutex<bool>,
    #[pin]
    set: Lock<Set<Kernel>>,
}

impl Worker {
    pub(super) fn spawn(set: KBox<Set<Kernel>>) -> Result<(Arc<Self>, Thread)> {
        let (event, turned) = (set.platform().news.event.clone(), Event::new()?);
        let worker = pin_init!(Self {
            event,
            turned,
            state: AtomicU32::new(STARTING),
            volume <- new_mutex!(None),
            is_stopped <- new_mutex!(false),
            set <- Lock::new(set),
        });
        let worker = Arc::pin_init(worker, GFP_KERNEL)?;
        let served = worker.clone();
        let thread = Thread::spawn_loop(move |goes_on| served.run(goes_on))?;
        while worker.state.load(SeqCst) == STARTING {
            worker.await_turn();
        }
        match worker.state.load(SeqCst) {
            RUNNING => Ok((worker, thread)),
            _ => Err(ENOMEM),
        }
    }

    fn run(&self, goes_on: &dyn Fn() -> bool) {
        let Ok(mut tasks) = Set::tasks(&self.set) else {
            return self.state.store(OUT_OF_MEMORY, SeqCst);
        };
        self.state.store(RUNNING, SeqCst);
        while goes_on() {
            let wait_ms = sys::plugged(|| tasks.turn());
            self.turned.signal();
            if wait_ms > 0 {
                self.event.wait_ms(wait_ms);
            }
        }
    }

    fn await_turn(&self) {
        // A command is seen through, and a signal would end every wait at once.
        match current!().signal_pending() {
            true => sys::sleep_ms(1),
            false => self.turned.wait_ms(COMMAND_POLL_MS),
        }
    }

    /// Runs `work`, which waits for nothing, and lets the next turn follow at once.
    pub(super) fn with<T>(&self, work: impl FnOnce(&mut Set<Kernel>) -> T) -> T {
        let outcome = sys::without_io(|| work(&mut self.set.lock()));
        self.event.signal();
        outcome
    }

    /// Carries out a command that may wait for the disks. Requests are served meanwhile.
    pub(super) fn control<T>(
        &self,
        command: impl AsyncFnOnce(&mut Task<'_, Kernel>) -> T,
    ) -> Result<T, ControlError> {
        let is_stopped = self.is_stopped.lock();
        if *is_stopped {
            return Err(UNKNOWN_SET);
        }
        Ok(self.carry_out(command))
    }

    pub(super) fn stop(&self) {
        let mut is_stopped = self.is_stopped.lock();
        self.carry_out(async |task| task.stop().await);
        *is_stopped = true;
    }

    /// Kept out of line, so that only one command's future is on the stack.
    #[inline(never)]
    fn carry_out<T>(&self, command: impl AsyncFnOnce(&mut Task<'_, Kernel>) -> T) -> T {
        let wait = || {
            if self.set.lock().needs_turn() {
                self.event.signal();
            }
            self.await_turn();
        };
        let outcome = sys::without_io(|| control(&self.set, command, wait));
        self.event.signal();
        outcome
    }
}
