// SPDX-License-Identifier: GPL-2.0

//! Decides which threads to wake whenever the lock is given up.
//!
//! It looks at the state itself, so no change can be left without its wake-up.

use super::super::platform::{Platform, Thread, MAX_WORKERS};
use super::{Device, Request, State};
use crate::engine::common::slots::ones;
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// A worker is worth waking for this many ublocks to pack.
const PACKS_PER_WORKER: usize = 4;
/// One more is worth waking for this much to read. Waking it costs as much as a small read does.
const READ_BYTES_PER_WORKER: u64 = 64 << 10;

/// Counts each thread's notifications, so that its tasks can wait without the lock.
#[derive(Default)]
pub struct Notices {
    threads: [AtomicU32; 1 + MAX_WORKERS],
    control: AtomicU32,
}

impl Notices {
    pub(super) fn of(&self, thread: Thread) -> &AtomicU32 {
        let other = thread.index().checked_sub(1);
        other
            .and_then(|index| self.threads.get(index))
            .unwrap_or(&self.control)
    }
}

/// Threads to be woken, best after the lock is given up: that takes a while, and they need the lock.
#[must_use]
#[derive(Default)]
pub(super) struct Wakeups(u64);

impl Wakeups {
    pub(super) fn send(self, platform: &impl Platform) {
        ones(self.0).for_each(|index| platform.wake(Thread::at(index)));
    }
}

/// What a worker has idle jobs for.
#[derive(Clone, Copy)]
pub(super) struct Room {
    pub(super) read: bool,
    pub(super) write: bool,
    pub(super) pack: bool,
    pub(super) ahead: bool,
}

/// Each field is a set of threads.
#[derive(Default)]
pub(super) struct Scheduler {
    /// They have a task that waits for some other task to run.
    waiting: u64,
    /// They will look for work before they sleep.
    awake: u64,
    can_read: u64,
    can_write: u64,
    can_pack: u64,
    can_read_ahead: u64,
    /// Not threads: what the store's thread last had to do.
    agenda: u32,
}

fn bit(thread: Thread) -> u64 {
    1 << thread.index()
}

impl Scheduler {
    pub(super) fn notify_of_progress(&mut self, thread: Thread) {
        self.waiting |= bit(thread);
    }

    pub(super) fn note_worker(&mut self, thread: Thread, is_awake: bool, room: Room) {
        let note = |set: &mut u64, is_in: bool| {
            *set = *set & !bit(thread) | if is_in { bit(thread) } else { 0 }
        };
        note(&mut self.awake, is_awake);
        note(&mut self.can_read, room.read);
        note(&mut self.can_write, room.write);
        note(&mut self.can_pack, room.pack);
        note(&mut self.can_read_ahead, room.ahead);
    }

    /// One more of `able`, if fewer are awake than there is work for.
    fn wake_one_more(&mut self, able: u64, work: usize) -> u64 {
        let asleep = able & !self.awake;
        if work <= (able & self.awake).count_ones() as usize {
            return 0;
        }
        let first = asleep & asleep.wrapping_neg();
        self.awake |= first;
        first
    }
}

impl<P: Platform, R: Request> State<P, R> {
    /// A bit for each thing that an idle task of the store's thread waits for.
    fn agenda(&self) -> u32 {
        let store = &self.store;
        let items = [
            store.log.has_sealed(),
            self.flushes.wanted > store.log.flushed,
            self.flushes.is_due(),
            self.is_write_behind_due(),
            self.timers.needs_setting(self.bursting),
            self.is_upkeep_due(),
            self.fill() != self.announced,
        ];
        items
            .into_iter()
            .fold(0, |bits, item| bits << 1 | u32::from(item))
    }

    /// `ran` is the thread of a task that has changed something.
    pub(super) fn signal(&mut self, device: Device<'_, P, R>, ran: Option<Thread>) -> Wakeups {
        let agenda = self.agenda();
        let packs = self.packs_due().div_ceil(PACKS_PER_WORKER);
        let ahead = self.stream.due(self.store.geometry(), &self.settings);
        let shares = self.reads.bytes.div_ceil(READ_BYTES_PER_WORKER).max(1);
        let reads = self.reads.len.min(shares as usize);
        let scheduler = &mut self.scheduler;
        let is_new = agenda & !core::mem::replace(&mut scheduler.agenda, agenda) != 0;
        let mut notified = match ran {
            Some(_) => core::mem::take(&mut scheduler.waiting),
            None => 0,
        };
        if is_new || matches!(ran, Some(Thread::Store | Thread::Control)) {
            notified |= bit(Thread::Store);
        }
        let needed = scheduler.wake_one_more(scheduler.can_read, reads)
            | scheduler.wake_one_more(scheduler.can_write, self.writes.len)
            | scheduler.wake_one_more(scheduler.can_pack, packs)
            | scheduler.wake_one_more(scheduler.can_read_ahead, ahead);
        for thread in ones(notified).map(Thread::at) {
            device.notices.of(thread).fetch_add(1, Relaxed);
        }
        Wakeups(notified | needed)
    }
}
