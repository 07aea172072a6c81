// SPDX-License-Identifier: GPL-2.0

//! A set's tasks, and the turn in which they run. Each waits only for the disks that it needs.

use super::super::disk_power::WAKE_POLL_MS;
use super::super::layout::{BLOCK, MAX_DISKS};
use super::super::meter::SAMPLE_MS;
use super::super::schedule::Schedule;
use super::super::slots::{each, only, Slots};
use super::{Error, Platform, Set, SCRATCH, WINDOW};
use crate::engine::common::memory::{table_with, Table};
use crate::engine::common::task::{poll, Lock, Shared, Spawned};
use core::future::Future;
use core::mem::{replace, take};
use core::ops::{Deref, DerefMut};
use core::pin::pin;

/// One of the things that a set does at once. It has the set's state whenever it is not waiting.
pub struct Task<'a, P: Platform> {
    pub(super) set: Shared<'a, Set<P>>,
    pub(super) buffer: P::Transfer,
    /// The count of restarts when its last I/O began.
    pub(super) restarts: u64,
    /// Whether its I/O is left out of the disks' load.
    pub(super) is_background: bool,
}

impl<P: Platform> Deref for Task<'_, P> {
    type Target = Set<P>;

    fn deref(&self) -> &Set<P> {
        &self.set
    }
}

impl<P: Platform> DerefMut for Task<'_, P> {
    fn deref_mut(&mut self) -> &mut Set<P> {
        &mut self.set
    }
}

/// When the next turn is due, and which tasks it has to run.
#[derive(Default)]
pub(super) struct Agenda {
    /// Requests are served, and maintenance runs.
    pub(super) is_running: bool,
    /// The first time that a task is waiting for.
    due_ms: u64,
    maintenance_due_ms: u64,
    is_maintaining: bool,
    /// How many commands wait for maintenance to give way.
    commands_waiting: usize,
    /// In this turn a task has gone on, and one has been left waiting for another.
    has_progressed: bool,
    has_dependents: bool,
}

impl Agenda {
    /// Something has happened that maintenance should not wait to see.
    pub(super) fn call_maintenance(&mut self) {
        self.maintenance_due_ms = 0;
    }

    pub(super) fn wake_at(&mut self, ms: u64) {
        self.due_ms = self.due_ms.min(ms);
    }

    pub(super) fn progress(&mut self) {
        self.has_progressed = true;
    }
}

impl<'a, P: Platform> Task<'a, P> {
    fn new(set: Shared<'a, Set<P>>, buffer: P::Transfer) -> Self {
        Self {
            set,
            buffer,
            restarts: 0,
            is_background: false,
        }
    }

    /// Waits for another task to make `ready` give a value.
    pub(super) async fn take<R>(&mut self, ready: impl FnMut(&mut Set<P>) -> Option<R>) -> R {
        depend(&mut self.set, ready).await
    }

    /// The same, for a condition.
    pub(super) async fn until(&mut self, mut holds: impl FnMut(&mut Set<P>) -> bool) {
        self.take(|set| holds(set).then_some(())).await;
    }

    /// The same, for a condition that can change with no turn to tell of it.
    pub(super) async fn poll_until(&mut self, mut holds: impl FnMut(&mut Set<P>) -> bool) {
        self.until(|set| {
            let is_done = holds(set);
            if !is_done {
                let now_ms = set.now_ms();
                set.agenda.wake_at(now_ms + 1);
            }
            is_done
        })
        .await;
    }

    /// Waits for work, which the turn itself watches for.
    pub(super) async fn idle_until(&mut self, has_work: impl Fn(&mut Set<P>) -> bool) {
        self.set.until(|set| has_work(set).then_some(())).await;
        self.agenda.progress();
    }

    /// Lets requests and the other tasks have a turn.
    pub(super) async fn give_way(&mut self) {
        let mut has_waited = false;
        self.until(|set| {
            set.agenda.progress();
            replace(&mut has_waited, true)
        })
        .await;
    }

    /// The size of maintenance's window.
    pub(super) fn window_bytes(&self) -> usize {
        self.buffer.len().saturating_sub(WINDOW)
    }
}

async fn depend<P: Platform, R>(
    set: &mut Shared<'_, Set<P>>,
    mut ready: impl FnMut(&mut Set<P>) -> Option<R>,
) -> R {
    let waited = |set: &mut Set<P>| {
        let outcome = ready(set);
        set.agenda.has_dependents |= outcome.is_none();
        set.agenda.has_progressed |= outcome.is_some();
        outcome
    };
    set.until(waited).await
}

/// Carries out a command between two steps of maintenance. Whenever it has to wait, `wait` is called,
/// and is to return after the set's next turn.
pub fn control<'a, P: Platform, T>(
    set: &'a Lock<Set<P>>,
    command: impl AsyncFnOnce(&mut Task<'a, P>) -> T,
    mut wait: impl FnMut(),
) -> T {
    let mut future = pin!(with_window(set, command));
    loop {
        match poll(future.as_mut()) {
            Some(outcome) => return outcome,
            None => wait(),
        }
    }
}

async fn with_window<'a, P: Platform, T>(
    set: &'a Lock<Set<P>>,
    command: impl AsyncFnOnce(&mut Task<'a, P>) -> T,
) -> T {
    let mut set = Shared::new(set);
    set.agenda.commands_waiting += 1;
    let window = depend(&mut set, |set| set.buffers.window.take()).await;
    set.agenda.commands_waiting -= 1;
    let mut task = Task::new(set, window);
    let outcome = command(&mut task).await;
    let Task {
        mut set, buffer, ..
    } = task;
    set.buffers.window = Some(buffer);
    set.agenda.call_maintenance();
    outcome
}

async fn serve_member<P: Platform>(set: &Lock<Set<P>>, member: usize) {
    let mut set = Shared::new(set);
    let buffer = set
        .until(|set| set.buffers.pieces.get_mut(member)?.take())
        .await;
    Task::new(set, buffer).serve_member(member).await
}

async fn maintain<P: Platform>(set: &Lock<Set<P>>) {
    let mut set = Shared::new(set);
    loop {
        let ready = |set: &mut Set<P>| {
            set.is_maintenance_due()
                .then(|| set.buffers.window.take())?
        };
        let window = set.until(ready).await;
        (set.agenda.is_maintaining, set.agenda.maintenance_due_ms) = (true, u64::MAX);
        let mut task = Task::new(set, window);
        task.is_background = true;
        let wait_ms = task.step().await;
        let due_ms = task.now_ms() + u64::from(wait_ms);
        set = task.set;
        set.buffers.window = Some(task.buffer);
        set.agenda.is_maintaining = false;
        set.agenda.maintenance_due_ms = set.agenda.maintenance_due_ms.min(due_ms);
        // One step to a turn, even if it had nothing to wait for.
        let mut has_waited = false;
        set.until(|_| replace(&mut has_waited, true).then_some(()))
            .await;
    }
}

/// The futures of a set's tasks. Nothing is served unless they get their turns.
pub trait Tasks {
    /// Serves what is queued, lets each task go on, and says in how many milliseconds more is due. A new
    /// request, or the end of some of the set's own I/O, makes it due at once.
    fn turn(&mut self) -> u32;
}

struct Futures<'a, P: Platform, Member, Volume, Writer, Flusher, Committer, Maintenance> {
    set: &'a Lock<Set<P>>,
    /// Each stores its member's write-intent map, and serves the requests that need I/O of our own.
    members: Table<Spawned<Member>>,
    /// The same for the volume.
    volume: Spawned<Volume>,
    writer: Spawned<Writer>,
    flusher: Spawned<Flusher>,
    committer: Spawned<Committer>,
    maintenance: Spawned<Maintenance>,
}

impl<P: Platform, Member, Volume, Writer, Flusher, Committer, Maintenance> Tasks
    for Futures<'_, P, Member, Volume, Writer, Flusher, Committer, Maintenance>
where
    Member: Future,
    Volume: Future,
    Writer: Future,
    Flusher: Future,
    Committer: Future,
    Maintenance: Future,
{
    fn turn(&mut self) -> u32 {
        let (members, volume) = self.set.lock().begin_turn();
        for member in each(members) {
            match self.members.get_mut(member).filter(|_| member != volume) {
                Some(task) => run(task),
                None => run(&mut self.volume),
            }
        }
        if self.set.lock().is_writer_due() {
            run(&mut self.writer);
        }
        if self.set.lock().is_flusher_due() {
            run(&mut self.flusher);
        }
        let set = self.set.lock();
        let maintains = set.agenda.is_maintaining || set.is_maintenance_due();
        drop(set);
        if maintains {
            run(&mut self.maintenance);
        }
        if self.set.lock().commits.is_due() {
            run(&mut self.committer);
        }
        self.set.lock().end_turn()
    }
}

/// Out of line, so that the stack holds the frames of only one task.
#[inline(never)]
fn run(task: &mut Spawned<impl Future>) {
    task.poll();
}

impl<P: Platform> Set<P> {
    /// Allocates a set's tasks. They belong to the thread that calls this.
    #[inline(never)]
    pub fn tasks(lock: &Lock<Self>) -> Result<impl Tasks + '_, Error> {
        let set = lock.lock();
        let task = move |buffer| Task::new(Shared::new(lock), buffer);
        // A running set can gain members.
        let mut members = 0..MAX_DISKS;
        let mut spawn = || {
            let members = table_with(MAX_DISKS, || {
                Spawned::new(serve_member(lock, members.next()?))
            });
            let (frame, nothing) = (set.frame_buffer()?, set.platform.transfer(0)?);
            let (blocks, writes) = (
                set.platform.transfer(MAX_DISKS * BLOCK)?,
                Schedule::new(MAX_DISKS).ok()?,
            );
            let piece = set.platform.transfer(SCRATCH)?;
            Some(Futures {
                set: lock,
                members: members?,
                volume: Spawned::new(async move { task(piece).serve_volume().await })?,
                writer: Spawned::new(async move { task(frame).write_frames().await })?,
                flusher: Spawned::new(async move { task(nothing).flush_frames().await })?,
                committer: Spawned::new(async move { task(blocks).write_commits(writes).await })?,
                maintenance: Spawned::new(maintain(lock))?,
            })
        };
        spawn().ok_or(Error::NoMemory)
    }

    /// Whether a command has done something since the last turn that the next should see at once.
    pub fn needs_turn(&self) -> bool {
        self.agenda.has_progressed || self.has_work_due()
    }

    fn has_work_due(&self) -> bool {
        self.routes.slow & !self.routes.busy & !self.routes.paused() != Slots::NONE
            || self.commits.has_idle_worker()
            || self.appends.has_idle_worker()
            || self.has_requests_due()
            || self.power.has_due_start(self.settings())
    }

    fn is_maintenance_due(&self) -> bool {
        let agenda = &self.agenda;
        let is_free = self.buffers.window.is_some() && agenda.commands_waiting == 0;
        agenda.is_running && is_free && agenda.maintenance_due_ms <= self.now_ms()
    }

    /// Gives the members whose tasks are to run, and which of them the volume is.
    fn begin_turn(&mut self) -> (Slots, usize) {
        let agenda = &mut self.agenda;
        (agenda.due_ms, agenda.has_progressed, agenda.has_dependents) = (u64::MAX, false, false);
        if self.agenda.is_running {
            self.sample();
            self.end_intent_bursts();
        }
        self.spin_up();
        self.take_loaded_lines();
        if self.agenda.is_running {
            self.serve_queued();
        }
        (
            self.routes.busy | self.members_with_slow_work(),
            self.volume_slot(),
        )
    }

    fn end_turn(&mut self) -> u32 {
        let now_ms = self.now_ms();
        let is_dependent = take(&mut self.agenda.has_progressed) && self.agenda.has_dependents;
        if is_dependent || self.has_work_due() {
            return 0;
        }
        let mut due_ms = self.agenda.due_ms.min(now_ms + u64::from(SAMPLE_MS));
        if self.agenda.is_running {
            due_ms = due_ms.min(self.meter.next_sample_ms());
            if self.buffers.window.is_some() && self.agenda.commands_waiting == 0 {
                due_ms = due_ms.min(self.agenda.maintenance_due_ms);
            }
        }
        if self.power.wake_pending() != Slots::NONE {
            due_ms = due_ms.min(now_ms + u64::from(WAKE_POLL_MS));
        }
        due_ms.saturating_sub(now_ms) as u32
    }

    /// Has a member's task look for work.
    pub(super) fn call_member(&mut self, member: usize) {
        self.routes.slow |= only(member);
    }
}
