// SPDX-License-Identifier: GPL-2.0

//! A set's thread: serves held requests and does the engine's background work.

use super::{platform::Kernel, queues::MemberQueues};
use crate::engine::gears::set::Set;
use crate::sys::{self, Event};
use kernel::prelude::*;
use kernel::sync::{new_mutex, Arc, Mutex};

pub(super) struct Core {
    pub(super) engine: Set<Kernel>,
    pub(super) queues: MemberQueues,
}

#[pin_data]
pub(super) struct Worker {
    pub(super) event: Arc<Event>,
    #[pin]
    core: Mutex<KBox<Core>>,
}

impl Worker {
    pub(super) fn new(event: Arc<Event>, core: KBox<Core>) -> Result<Arc<Self>> {
        Arc::pin_init(
            pin_init!(Self { event, core <- new_mutex!(core) }),
            GFP_KERNEL,
        )
    }

    pub(super) fn turn(&self) {
        let wait_ms = sys::plugged(|| {
            let Core { engine, queues } = &mut **self.core.lock();
            engine.turn(queues)
        });
        if wait_ms > 0 {
            self.event.wait_ms(wait_ms);
        }
    }

    /// Runs `work` between two turns, and lets the next turn follow at once.
    pub(super) fn with_core<T>(&self, work: impl FnOnce(&mut Core) -> T) -> T {
        let outcome = sys::without_io(|| work(&mut self.core.lock()));
        self.event.signal();
        outcome
    }

    pub(super) fn with<T>(&self, work: impl FnOnce(&mut Set<Kernel>) -> T) -> T {
        self.with_core(|core| work(&mut core.engine))
    }
}
