// SPDX-License-Identifier: GPL-2.0

//! Blocks of the replicas and the journal, in memory. A burst reads the same places again and again, not least
//! for parity, and the few disks that spin have no seeks to spare. It does no I/O of its own accord.

use super::layout::{Geometry, Place, PIECE};
use super::slots::{only, Slots};
use super::Error;
use crate::engine::common::io::{Action, Command, Disks, Transfer};
use crate::engine::common::memory::{table_with, Table};

/// What one seek brings in. Replicas and the journal start and end at multiples of it.
const LINE_BYTES: u64 = PIECE as u64;
const LINES: (u64, u64) = (4, 64);
/// More would only make the journal and the disk's own member queue behind them.
const LOADS_PER_DISK: usize = 8;
const JOURNAL_BYTES_PER_LINE: u64 = 16 << 20;

#[derive(Clone, Copy, PartialEq)]
enum State {
    Empty,
    /// It is overwritten if the disk is written meanwhile.
    Loading {
        is_overwritten: bool,
    },
    Loaded,
    /// Part of it cannot be read, so reads go to the disk.
    Failed,
}

struct Line<T> {
    /// The disk, and the line's number on it.
    key: (usize, u64),
    state: State,
    used: u64,
    /// The members that have requests which wait for it.
    waiting: Slots,
    buffer: T,
}

/// What the cache can do for a read.
pub(crate) enum Lookup<'a> {
    Hit(&'a [u8]),
    Loading,
    Absent,
    Failed,
}

pub(crate) struct ReadCache<T> {
    lines: Table<Line<T>>,
    clock: u64,
    loading: usize,
    deferred: Slots,
    /// The disks of which it may hold a line.
    disks: Slots,
}

fn key(place: Place) -> (usize, u64) {
    (place.disk, place.offset.0 / LINE_BYTES)
}

/// How much of a read lies in its first line.
pub(crate) fn line_run(place: Place, len: u64) -> u64 {
    len.min(LINE_BYTES - place.offset.0 % LINE_BYTES)
}

impl<T: Transfer> ReadCache<T> {
    /// Replica devices do not seek, and get none.
    pub(crate) fn new(
        disks: &impl Disks<Transfer = T>,
        geometry: &Geometry,
    ) -> Result<Self, Error> {
        let count = match geometry.slots() == geometry.disks() {
            true => (geometry.journal_bytes() / JOURNAL_BYTES_PER_LINE).clamp(LINES.0, LINES.1),
            false => 0,
        };
        let line = || {
            let buffer = disks.transfer(PIECE)?;
            Some(Line {
                key: (0, 0),
                state: State::Empty,
                used: 0,
                waiting: Slots::NONE,
                buffer,
            })
        };
        let lines = table_with(count as usize, line).ok_or(Error::NoMemory)?;
        Ok(Self {
            lines,
            clock: 0,
            loading: 0,
            deferred: Slots::NONE,
            disks: Slots::NONE,
        })
    }

    /// Whether a read of this length is worth keeping.
    pub(crate) fn suits(&self, len: u64) -> bool {
        !self.lines.is_empty() && len <= LINE_BYTES / 2
    }

    /// Whether no read can hit or be waiting.
    pub(crate) fn is_unused(&self, disk: usize) -> bool {
        self.disks & only(disk) == Slots::NONE
    }

    pub(crate) fn is_loading(&self) -> bool {
        self.loading > 0
    }

    /// The read lies in one line. If that is being loaded, the member is told when it ends.
    pub(crate) fn look_up(&mut self, member: usize, place: Place, len: u64) -> Lookup<'_> {
        let mut lines = self.lines.iter_mut();
        let Some(line) = lines.find(|line| line.key == key(place) && line.state != State::Empty)
        else {
            return Lookup::Absent;
        };
        self.clock += 1;
        line.used = self.clock;
        let start = (place.offset.0 % LINE_BYTES) as usize;
        match (line.state, line.buffer.get(start..start + len as usize)) {
            (State::Loading { .. }, _) => {
                line.waiting |= only(member);
                Lookup::Loading
            }
            (State::Loaded, Some(data)) => Lookup::Hit(data),
            _ => Lookup::Failed,
        }
    }

    /// Whether a disk has enough loads. If so, the member is told when the next ends.
    pub(crate) fn defers(&mut self, member: usize, disk: usize) -> bool {
        let loads = self
            .lines
            .iter()
            .filter(|line| line.key.0 == disk && matches!(line.state, State::Loading { .. }));
        let has_enough = loads.count() >= LOADS_PER_DISK;
        self.deferred |= if has_enough {
            only(member)
        } else {
            Slots::NONE
        };
        has_enough
    }

    /// Starts to load the line of a place, over the one least recently used. Some are always left alone,
    /// so that a line outlasts the wait of its readers. Gives false if it does not.
    pub(crate) fn load(
        &mut self,
        disks: &impl Disks<Transfer = T>,
        member: usize,
        place: Place,
    ) -> bool {
        let has_room = self.loading < self.lines.len() / 4 * 3;
        let idle = self
            .lines
            .iter_mut()
            .filter(|line| !matches!(line.state, State::Loading { .. }));
        let Some(line) = idle.min_by_key(|line| line.used).filter(|_| has_room) else {
            return false;
        };
        (self.clock, self.loading) = (self.clock + 1, self.loading + 1);
        self.disks |= only(place.disk);
        (line.key, line.used, line.waiting) = (key(place), self.clock, only(member));
        line.state = State::Loading {
            is_overwritten: false,
        };
        let (disk, offset) = (place.disk, line.key.1 * LINE_BYTES);
        let read = Command {
            action: Action::Read,
            disk,
            offset,
            start: 0,
            len: PIECE,
        };
        disks.submit(&mut line.buffer, core::iter::once(read));
        true
    }

    /// Takes in one load that has ended, and gives its disk and the members that waited for it.
    pub(crate) fn take_loaded(&mut self) -> Option<(usize, Slots)> {
        self.lines.iter_mut().find_map(|line| {
            let State::Loading { is_overwritten } = line.state else {
                return None;
            };
            let progress =
                Some(line.buffer.progress()).filter(|progress| progress.pending == Slots::NONE)?;
            line.state = match progress.failed {
                _ if is_overwritten => State::Empty,
                Slots::NONE => State::Loaded,
                _ => State::Failed,
            };
            (self.clock, self.loading) = (self.clock + 1, self.loading - 1);
            line.used = self.clock;
            Some((
                line.key.0,
                line.waiting | core::mem::take(&mut self.deferred),
            ))
        })
    }

    /// Forgets what a write overlaps. Call it when that begins, and again when it has ended.
    pub(crate) fn overwrite(&mut self, write: &Command) {
        if self.is_unused(write.disk) {
            return;
        }
        let numbers =
            write.offset / LINE_BYTES..(write.offset + write.len as u64).div_ceil(LINE_BYTES);
        for line in self
            .lines
            .iter_mut()
            .filter(|line| line.key.0 == write.disk && numbers.contains(&line.key.1))
        {
            line.state = match line.state {
                State::Loading { .. } => State::Loading {
                    is_overwritten: true,
                },
                _ => State::Empty,
            };
        }
    }
}
