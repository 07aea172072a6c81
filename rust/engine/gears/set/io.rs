// SPDX-License-Identifier: GPL-2.0

//! The set's own reads and writes. One that a disk refuses costs its sectors: the disk has failed
//! only if it is gone, or takes neither superblock.

use super::super::layout::{Place, MAX_DISKS};
use super::super::schedule::{command, Schedule};
use super::super::slots::{each, has, Slots};
use super::{Error, Platform, Reason, Set, Task};
use crate::engine::common::io::{Action, Command, Transfer};
use core::iter::once;

/// How many seeks background work gives a disk at a time, when users need it and when they do not.
const SEEKS_IF_BUSY: usize = 4;
const SEEKS_IF_IDLE: usize = 128;

/// How many tasks have I/O in flight on each disk, and how many of them a write that may be cached.
pub(super) struct OwnIo([(u8, u8); MAX_DISKS]);

impl Default for OwnIo {
    fn default() -> Self {
        Self([(0, 0); MAX_DISKS])
    }
}

impl OwnIo {
    pub(super) fn is_using(&self, disk: usize) -> bool {
        self.0.get(disk).is_some_and(|counts| counts.0 > 0)
    }

    pub(super) fn is_writing(&self, disk: usize) -> bool {
        self.0.get(disk).is_some_and(|counts| counts.1 > 0)
    }

    pub(super) fn count(&mut self, disks: Slots, cached: Slots, change: i8) {
        for disk in each(disks) {
            if let Some((all, writes)) = self.0.get_mut(disk) {
                *all = all.saturating_add_signed(change);
                *writes = writes.saturating_add_signed(change * i8::from(has(cached, disk)));
            }
        }
    }
}

impl<P: Platform> Task<'_, P> {
    /// Does commands, and gives the disks that failed one. `ended` is told of each disk as it ends.
    pub(super) async fn transfer(
        &mut self,
        commands: impl Iterator<Item = Command> + Clone,
        mut ended: impl FnMut(&mut Set<P>, usize, bool),
    ) -> Slots {
        let wanted = commands
            .clone()
            .map(|command| command.disk)
            .collect::<Slots>();
        self.wait_until_spinning(wanted, Reason::Request).await;
        // A failed disk may have been left stopped.
        let (disks, through) = (self.working(wanted), self.caches.write_through);
        let commands = commands
            .filter(|command| has(disks, command.disk))
            .map(
                |command| match command.action == Action::Write && has(through, command.disk) {
                    true => Command {
                        action: Action::WriteFua,
                        ..command
                    },
                    false => command,
                },
            );
        let writes = commands
            .clone()
            .filter(|command| command.action == Action::Write);
        let cached = writes.map(|command| command.disk).collect::<Slots>();
        let (set, buffer, is_background) = (&mut *self.set, &mut self.buffer, self.is_background);
        if is_background {
            let now_ms = set.now_ms();
            (commands.clone())
                .for_each(|command| set.meter.own_command_began(command.disk, now_ms));
        }
        self.restarts = set.caches.restarts;
        set.io.count(disks, cached, 1);
        set.caches.wrote(cached);
        let overwrite = |set: &mut Set<P>| {
            let writes = commands
                .clone()
                .filter(|command| command.action != Action::Read);
            writes.for_each(|write| set.reads.overwrite(&write));
        };
        overwrite(set);
        // One instance of the platform's code serves every kind of iterator.
        set.platform.submit(
            buffer,
            &mut commands.clone() as &mut dyn Iterator<Item = Command>,
        );
        let mut pending = disks;
        let watch = |set: &mut Set<P>| {
            let progress = buffer.progress();
            let done = core::mem::replace(&mut pending, progress.pending) & !progress.pending;
            set.io.count(done, cached, -1);
            set.caches.wrote(done & cached);
            for disk in each(done) {
                if is_background {
                    set.meter.own_commands_ended(disk, set.platform.now_ms());
                }
                ended(set, disk, !has(progress.failed, disk));
                set.agenda.progress();
            }
            (pending == Slots::NONE).then_some(progress.failed)
        };
        let failed = self.set.until(watch).await;
        overwrite(&mut self.set);
        failed | (wanted & !disks)
    }

    /// Does reads or writes, again on any disk that needed a restart. Gives the disks that refused.
    pub(super) async fn try_all(
        &mut self,
        commands: impl Iterator<Item = Command> + Clone,
    ) -> Slots {
        let (mut refused, mut disks) = (Slots::NONE, Slots::ALL);
        for is_last in [false, true] {
            let chosen = commands
                .clone()
                .filter(move |command| has(disks, command.disk));
            let failed = self.transfer(chosen, |_, _, _| {}).await;
            disks = if is_last {
                Slots::NONE
            } else {
                self.restart(failed).await
            };
            refused |= failed & !disks;
            if disks == Slots::NONE {
                break;
            }
        }
        refused
    }

    /// The same for a schedule, a round at a time.
    pub(super) async fn run_schedule(&mut self, schedule: &mut Schedule) -> Slots {
        let mut refused = Slots::NONE;
        schedule.sort();
        while schedule.next_round(if self.should_yield() {
            SEEKS_IF_BUSY
        } else {
            SEEKS_IF_IDLE
        }) {
            refused |= self.try_all(schedule.round()).await;
        }
        schedule.clear();
        refused
    }

    /// Reads into the buffer at `start`.
    pub(super) async fn read_into(
        &mut self,
        from: Place,
        start: usize,
        len: usize,
    ) -> Result<(), Error> {
        all_done(
            self.try_all(once(command(Action::Read, from, start, len)))
                .await,
        )
    }

    /// Writes from the buffer, and leaves it to the caller to probe a disk that refuses.
    pub(super) async fn try_write(
        &mut self,
        to: Place,
        start: usize,
        len: usize,
    ) -> Result<(), Error> {
        all_done(
            self.try_all(once(command(Action::Write, to, start, len)))
                .await,
        )
    }

    /// Writes from the buffer to each place. A disk that refuses must prove that it still works.
    pub(super) async fn write_from(
        &mut self,
        places: impl Iterator<Item = Place> + Clone,
        start: usize,
        len: usize,
    ) -> Result<(), Error> {
        let writes = places.map(move |place| command(Action::Write, place, start, len));
        let refused = self.try_all(writes).await;
        self.probe(refused).await;
        all_done(refused)
    }

    /// Makes one write durable, and leaves the rest of the disk's cache alone if it can.
    pub(super) async fn write_durably(
        &mut self,
        to: Place,
        start: usize,
        len: usize,
    ) -> Result<(), Error> {
        let write = once(command(Action::WriteFua, to, start, len));
        if self.try_all(write.clone()).await == Slots::NONE {
            return Ok(());
        }
        self.write_from(once(to), start, len).await?;
        // The sector is good, so what failed was the flush with which the block layer stands in for FUA.
        self.note_refused_flush(to.disk).await;
        let refused = self.try_all(write).await;
        self.probe(refused).await;
        all_done(refused)
    }
}

pub(super) fn all_done(refused: Slots) -> Result<(), Error> {
    (refused == Slots::NONE).then_some(()).ok_or(Error::Io)
}
