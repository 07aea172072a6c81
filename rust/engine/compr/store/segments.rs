// SPDX-License-Identifier: GPL-2.0

//! Which segments the log may move into.
//!
//! Only a checkpoint frees a segment. So nothing that the last checkpoint or the log since then
//! needs is overwritten.

use super::super::budget::Budget;
use super::super::geometry::{Geometry, PAGE};
use super::super::Result;
use super::usage::Counts;
use crate::engine::common::memory::Table;
use core::ops::Range;

/// Where the next frame goes, if it fits there.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(in super::super) struct Head {
    pub(in super::super) sequence: u64,
    pub(in super::super) segment: u32,
    pub(in super::super) used: u32,
    /// The segment that the log moves to when this one is full.
    pub(in super::super) next: Option<u32>,
}

impl Head {
    pub(in super::super) fn offset(&self, geometry: &Geometry) -> u64 {
        geometry.segment_offset(self.segment) + u64::from(self.used)
    }

    /// The most that a frame here may take.
    pub(in super::super) fn room(&self, geometry: &Geometry) -> usize {
        let unit = geometry.unit_bytes().max(1);
        let left =
            (geometry.shape().segment_bytes.saturating_sub(self.used)).min(unit - self.used % unit);
        geometry.max_frame_bytes().min(left as usize)
    }

    /// Whether a frame that holds any one block would fit.
    pub(in super::super) fn has_room(&self, geometry: &Geometry) -> bool {
        self.room(geometry) >= geometry.ublock_bytes() + PAGE
    }

    /// It skips the rest of a stripe that has no room.
    pub(in super::super) fn after(self, frame_bytes: usize, geometry: &Geometry) -> Self {
        let mut after = Self {
            sequence: self.sequence + 1,
            used: self.used + frame_bytes as u32,
            ..self
        };
        if geometry.shape().stripe_bytes != 0 && !after.has_room(geometry) {
            after.used = after.used.next_multiple_of(geometry.unit_bytes());
        }
        after
    }

    /// The start of another segment.
    pub(in super::super) fn moved_to(self, segment: u32) -> Self {
        Self {
            segment,
            used: 0,
            next: None,
            ..self
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Free,
    /// Free, and the disk has not been told.
    Freed,
    Discarding,
    /// The log has been in it since the last checkpoint began, or goes there next.
    Logged,
    Taken,
    /// One of its blocks, or that block's entry, cannot be read. The cleaner takes it only as a
    /// last resort.
    Stuck,
    /// It holds tables, or is free and is about to.
    Metadata,
}

#[derive(Clone, Copy)]
struct Segment {
    state: State,
    /// Counts the times that it was freed, so that a read can tell that it came too late.
    uses: u8,
}

/// What the cleaner could gain.
pub(in super::super) struct Candidates {
    /// Segments that the next checkpoint will free.
    pub(in super::super) emptied: u32,
    /// The segment with the fewest live bytes of those that have any.
    pub(in super::super) victim: Option<u32>,
    /// The same among those that are stuck.
    pub(in super::super) stuck: Option<u32>,
}

pub(in super::super) struct Segments {
    all: Table<Segment>,
    /// Those that are `Free` or `Freed`.
    pub(super) free: u32,
    /// Those that are `Freed`.
    pub(in super::super) undiscarded: u32,
    /// They become `Metadata` as soon as they are free.
    retiring: [Range<u32>; 2],
}

impl Segments {
    /// All are free.
    pub(in super::super) fn new(budget: Budget, geometry: &Geometry) -> Result<Self> {
        let segment = Segment {
            state: State::Free,
            uses: 0,
        };
        Ok(Self {
            all: budget.table(geometry.segments() as usize, || Ok(segment))?,
            free: geometry.segments(),
            undiscarded: 0,
            retiring: [0..0, 0..0],
        })
    }

    fn state(&self, segment: u32) -> Option<State> {
        self.all.get(segment as usize).map(|it| it.state)
    }

    pub(super) fn is_free(&self, segment: u32) -> bool {
        matches!(self.state(segment), Some(State::Free | State::Freed))
    }

    fn set(&mut self, segment: u32, to: State) {
        let was_free = self.is_free(segment);
        if let Some(Segment { state, .. }) = self.all.get_mut(segment as usize) {
            self.undiscarded += u32::from(to == State::Freed);
            self.undiscarded -= u32::from(core::mem::replace(state, to) == State::Freed);
            self.free = self.free + u32::from(self.is_free(segment)) - u32::from(was_free);
        }
    }

    fn numbers(&self) -> Range<u32> {
        0..self.all.len() as u32
    }

    /// Takes what a checkpoint's counts need.
    pub(super) fn take_used(&mut self, stored: &Counts) {
        self.numbers()
            .filter(|&it| stored.of(it) > 0)
            .for_each(|it| self.set(it, State::Taken));
    }

    pub(super) fn take_metadata(&mut self, runs: impl Iterator<Item = Range<u32>>) {
        runs.flatten().for_each(|it| self.set(it, State::Metadata));
    }

    /// Takes over from the segments of a smaller geometry.
    pub(super) fn copy_from(&mut self, old: &Self) {
        self.all
            .iter_mut()
            .zip(old.all.iter())
            .for_each(|(to, from)| *to = *from);
        self.free = old.free + (self.all.len() - old.all.len()) as u32;
        self.undiscarded = old.undiscarded;
    }

    pub(in super::super) fn uses(&self, segment: u32) -> u8 {
        self.all.get(segment as usize).map_or(0, |it| it.uses)
    }

    /// The first free segment after this one.
    pub(super) fn following(&self, segment: u32) -> Option<u32> {
        let mut order = (segment + 1..self.numbers().end).chain(0..segment);
        (self.free > 0)
            .then(|| order.find(|&it| self.is_free(it)))
            .flatten()
    }

    pub(super) fn mark_logged(&mut self, segment: u32) {
        if self.state(segment) != Some(State::Metadata) {
            self.set(segment, State::Logged);
        }
    }

    /// Gives a head a segment to go on to, if it has none and one is free.
    pub(super) fn link(&mut self, head: &mut Head) {
        head.next = head.next.or_else(|| self.following(head.segment));
        head.next
            .into_iter()
            .for_each(|next| self.mark_logged(next));
    }

    /// Begins a checkpoint whose log starts at `head`.
    pub(super) fn freeze(&mut self, head: Head) {
        for (number, segment) in (0..).zip(self.all.iter_mut()) {
            if segment.state == State::Logged && number != head.segment && Some(number) != head.next
            {
                segment.state = State::Taken;
            }
        }
    }

    /// Frees what a durable checkpoint with these counts does not need.
    pub(super) fn release(&mut self, stored: &Counts, discards: bool) {
        for number in self.numbers().filter(|&it| stored.of(it) == 0) {
            let Some(segment) = self.all.get_mut(number as usize) else {
                break;
            };
            if matches!(segment.state, State::Taken | State::Stuck) {
                segment.uses = segment.uses.wrapping_add(1);
                self.set(number, if discards { State::Freed } else { State::Free });
            }
        }
        self.retire_free();
    }

    pub(in super::super) fn mark_stuck(&mut self, segment: u32) {
        self.set(segment, State::Stuck);
    }

    pub(in super::super) fn candidates(
        &self,
        live: &Counts,
        head: Head,
        geometry: &Geometry,
    ) -> Candidates {
        let mut candidates = Candidates {
            emptied: 0,
            victim: None,
            stuck: None,
        };
        // Moving more than this might take as much room as it frees.
        let mut least = geometry.shape().segment_bytes / 32 * 29 + 1;
        let mut least_stuck = least;
        for (number, segment) in (0..).zip(self.all.iter()) {
            let is_open = number == head.segment || Some(number) == head.next;
            match (segment.state, live.of(number)) {
                (State::Logged | State::Taken | State::Stuck, 0) if !is_open => {
                    candidates.emptied += 1
                }
                (State::Logged | State::Taken, bytes) if !is_open && bytes < least => {
                    (least, candidates.victim) = (bytes, Some(number));
                }
                (State::Stuck, bytes) if bytes < least_stuck => {
                    (least_stuck, candidates.stuck) = (bytes, Some(number));
                }
                _ => {}
            }
        }
        candidates
    }

    /// Takes the first run, of at most `most` segments, that the disk should be told is free.
    pub(in super::super) fn begin_discard(&mut self, from: u32, most: u32) -> Option<Range<u32>> {
        let is_freed = |it: &u32| self.state(*it) == Some(State::Freed);
        let start = (from..self.numbers().end).find(is_freed)?;
        let run = start..start + (start..start + most).take_while(is_freed).count() as u32;
        run.clone().for_each(|it| self.set(it, State::Discarding));
        Some(run)
    }

    pub(in super::super) fn end_discard(&mut self, run: Range<u32>) {
        run.for_each(|it| self.set(it, State::Free));
        self.retire_free();
    }

    /// What it would cost to give a segment to the tables. A new one costs least.
    pub(super) fn cost_to_retire(&self, segment: u32, live: &Counts, head: Head) -> Option<u64> {
        match self.state(segment) {
            _ if segment == head.segment || Some(segment) == head.next => None,
            None => Some(0),
            Some(State::Free | State::Freed | State::Discarding) => Some(1),
            Some(State::Logged | State::Taken) => Some(2 + u64::from(live.of(segment))),
            Some(State::Stuck | State::Metadata) => None,
        }
    }

    /// Keeps the log out of these runs.
    pub(in super::super) fn retire(&mut self, runs: [Range<u32>; 2]) {
        self.retiring = runs;
        self.retire_free();
    }

    fn retiring(&self) -> impl Iterator<Item = u32> {
        let end = self.numbers().end;
        self.retiring
            .clone()
            .into_iter()
            .flatten()
            .filter(move |&it| it < end)
    }

    fn retire_free(&mut self) {
        for number in self.retiring() {
            if self.is_free(number) {
                self.set(number, State::Metadata);
            }
        }
    }

    /// The retiring segments that are not yet free.
    pub(in super::super) fn unretired(&self) -> impl Iterator<Item = u32> + '_ {
        self.retiring()
            .filter(|&it| self.state(it) != Some(State::Metadata))
    }

    /// Whether a retirement has been begun, and is complete.
    pub(in super::super) fn has_retired(&self) -> bool {
        self.retiring.iter().all(|run| !run.is_empty()) && self.unretired().next().is_none()
    }

    /// Gives the retiring segments back to the log, and says whether there were any.
    pub(in super::super) fn cancel_retirement(&mut self) -> bool {
        let any = self.retiring().next().is_some();
        for number in self.retiring() {
            if self.state(number) == Some(State::Metadata) {
                self.set(number, State::Free);
            }
        }
        self.retiring = [0..0, 0..0];
        any
    }
}
