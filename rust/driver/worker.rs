// SPDX-License-Identifier: GPL-2.0

//! A set's thread: serves held requests and does the engine's background work.

use super::member::Member;
use super::platform::{Kernel, Members};
use crate::engine::{self, platform::Route, set::Set};
use crate::sys::{Bio, Event, Op};
use core::sync::atomic::Ordering::SeqCst;
use kernel::prelude::*;
use kernel::sync::{new_mutex, Arc, Mutex};

#[pin_data]
pub(super) struct Worker {
    pub(super) members: Members,
    pub(super) event: Arc<Event>,
    #[pin]
    pub(super) engine: Mutex<Set<Kernel>>,
}

impl Worker {
    pub(super) fn new(
        members: Members,
        event: Arc<Event>,
        engine: Set<Kernel>,
    ) -> Result<Arc<Self>> {
        Arc::pin_init(
            pin_init!(Self { members, event, engine <- new_mutex!(engine) }),
            GFP_KERNEL,
        )
    }

    /// Serves one request of each member and takes one background step, so that neither starves.
    pub(super) fn turn(&self) {
        let mut engine = self.engine.lock();
        let mut served = false;
        for (slot, member) in self.members.iter().enumerate() {
            let writing = member.traffic.write_failed.swap(false, SeqCst);
            if member.traffic.read_failed.swap(false, SeqCst) || writing {
                engine.direct_error(slot, writing);
            }
            let next = member.queue.lock().pop();
            if let Some(bio) = next {
                serve(&mut engine, slot, member, bio);
                served = true;
            }
        }
        let wait_ms = engine.step();
        drop(engine);
        if !served && wait_ms > 0 {
            self.event.wait_ms(wait_ms);
        }
    }
}

fn serve(engine: &mut Set<Kernel>, slot: usize, member: &Member, mut bio: Bio) {
    if matches!(bio.op(), Op::Other) {
        return bio.complete(Err(ENOTSUPP));
    }
    if engine.route(slot) == Route::Held {
        match redirect(engine, slot, &mut bio) {
            Ok(()) => return bio.complete(Ok(())),
            Err(error) => engine.rise_to_top_now(error),
        }
    }
    match engine.route(slot) {
        Route::Direct => member.dispatch(bio),
        Route::Held | Route::Failed => bio.complete(Err(EIO)),
    }
}

fn redirect(engine: &mut Set<Kernel>, slot: usize, bio: &mut Bio) -> Result<(), engine::Error> {
    let (offset, len) = (bio.offset(), bio.len());
    match bio.op() {
        Op::Read => engine.read(slot, offset, len, |skip, data| bio.copy_in(skip, data))?,
        Op::Write => engine.write(slot, offset, len, |skip, data| {
            bio.copy_out(skip, data);
            true
        })?,
        Op::WriteZeroes => engine.write(slot, offset, len, |_, _| false)?,
        // A discard is advice, and not worth waking a disk for.
        Op::Discard | Op::Other => {}
    }
    // Recovery keeps a prefix of the journal, so one flush at the end also honours a preflush.
    if bio.is_durable() {
        engine.flush()?;
    }
    Ok(())
}
