// SPDX-License-Identifier: GPL-2.0

//! Many commands of background work, sorted, and dealt out a few to a disk at a time, so that no user's
//! request queues behind them all. It does no I/O.

use super::layout::{Place, MAX_DISKS};
use super::Error;
use crate::engine::common::io::{Action, Command};
use crate::engine::common::memory::{table, Table};
use crate::engine::common::sort::sort_by_key;

/// Commands that follow each other on a disk count as one up to this length, as they need no seek.
const RUN_BYTES: usize = 1 << 20;

/// A command that moves `len` bytes between a place and `start` in the buffer.
pub(crate) fn command(action: Action, place: Place, start: usize, len: usize) -> Command {
    Command {
        action,
        disk: place.disk,
        offset: place.offset.0,
        start,
        len,
    }
}

#[derive(Default)]
pub(crate) struct Schedule {
    commands: Table<Command>,
    len: usize,
    /// For each disk, where its commands of the present round start and end.
    rounds: Table<(usize, usize)>,
}

impl Schedule {
    pub(crate) fn new(capacity: usize) -> Result<Self, Error> {
        Ok(Self {
            commands: table(capacity, || Command::flush(0)).ok_or(Error::NoMemory)?,
            len: 0,
            rounds: table(MAX_DISKS, || (0, 0)).ok_or(Error::NoMemory)?,
        })
    }

    pub(crate) fn clear(&mut self) {
        self.len = 0;
    }

    pub(crate) fn room(&self) -> usize {
        self.commands.len() - self.len
    }

    /// The caller checks for room.
    pub(crate) fn push(&mut self, command: Command) {
        if let Some(free) = self.commands.get_mut(self.len) {
            *free = command;
            self.len += 1;
        }
    }

    /// In the order in which they were pushed, until they are sorted.
    pub(crate) fn commands(&self) -> &[Command] {
        self.commands.get(..self.len).unwrap_or(&[])
    }

    /// Call it before the first round.
    pub(crate) fn sort(&mut self) {
        let commands = self.commands.get_mut(..self.len).unwrap_or(&mut []);
        sort_by_key(commands, |command| (command.disk, command.offset));
        for (disk, round) in self.rounds.iter_mut().enumerate() {
            let start = commands.partition_point(|command| command.disk < disk);
            *round = (start, start);
        }
    }

    /// Moves on to a round with at most `seeks` for each disk. Gives false if nothing is left.
    pub(crate) fn next_round(&mut self, seeks: usize) -> bool {
        let commands = self.commands.get(..self.len).unwrap_or(&[]);
        for (disk, (start, end)) in self.rounds.iter_mut().enumerate() {
            let (mut left, mut head, mut run_bytes) = (seeks, None, 0);
            *start = *end;
            while let Some(next) = commands.get(*end).filter(|next| next.disk == disk) {
                run_bytes += next.len;
                if head != Some(next.offset) || run_bytes > RUN_BYTES {
                    let Some(fewer) = left.checked_sub(1) else {
                        break;
                    };
                    (left, run_bytes) = (fewer, next.len);
                }
                head = Some(next.offset + next.len as u64);
                *end += 1;
            }
        }
        self.rounds.iter().any(|(start, end)| start < end)
    }

    pub(crate) fn round(&self) -> impl Iterator<Item = Command> + Clone + '_ {
        let own = |&(start, end): &(usize, usize)| self.commands.get(start..end).unwrap_or(&[]);
        self.rounds.iter().flat_map(own).copied()
    }
}
