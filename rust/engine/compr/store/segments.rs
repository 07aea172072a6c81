// SPDX-License-Identifier: GPL-2.0

//! Which segments the log may move into.
//!
//! Only a checkpoint frees a segment, and the log takes them in a fixed order. So nothing that
//! the last checkpoint or the log since then needs is overwritten, and replay can follow the log
//! without pointers.

use super::super::budget::Budget;
use super::super::geometry::{Geometry, PAGE};
use super::super::{Error, Result};
use super::usage::UsageTable;
use crate::engine::common::memory::Table;

/// Where the next frame goes, if it fits there.
#[derive(Clone, Copy, Default)]
pub(super) struct Head {
    pub(super) sequence: u64,
    pub(super) segment: u32,
    pub(super) used: u32,
}

impl Head {
    pub(super) fn offset(&self, geometry: &Geometry) -> u64 {
        geometry.segment_offset(self.segment) + u64::from(self.used)
    }

    /// The most that a frame here may take.
    pub(super) fn room(&self, geometry: &Geometry) -> usize {
        let left = geometry.shape().segment_bytes.saturating_sub(self.used);
        geometry.max_frame_bytes().min(left as usize)
    }

    /// Whether a frame that holds any one block would fit.
    pub(super) fn has_room(&self, geometry: &Geometry) -> bool {
        self.room(geometry) >= geometry.ublock_bytes() + PAGE
    }

    pub(super) fn after(self, frame_bytes: usize) -> Self {
        Self {
            sequence: self.sequence + 1,
            used: self.used + frame_bytes as u32,
            ..self
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Taken,
    Free,
    /// One of its blocks, or that block's BAT entry, cannot be read. The cleaner takes it only
    /// as a last resort.
    Stuck,
}

/// What the cleaner could gain.
pub(super) struct Candidates {
    /// Segments that the next checkpoint will free.
    pub(super) emptied: u32,
    /// The segment with the fewest live bytes of those that have any.
    pub(super) victim: Option<u32>,
    /// The same among those that are stuck.
    pub(super) stuck: Option<u32>,
}

pub(super) struct Segments {
    geometry: Geometry,
    states: Table<State>,
    pub(super) free: u32,
}

impl Segments {
    pub(super) fn new(budget: Budget, geometry: Geometry) -> Result<Self> {
        Ok(Self {
            geometry,
            states: budget.table(geometry.segments() as usize, || Ok(State::Taken))?,
            free: 0,
        })
    }

    /// Frees what a durable checkpoint with this usage table and head does not need.
    pub(super) fn release(&mut self, usage: &UsageTable, head: Head) {
        self.free = 0;
        for (segment, state) in (0..).zip(self.states.iter_mut()) {
            if usage.live(segment) == 0 && segment != head.segment {
                *state = State::Free;
                self.free += 1;
            } else if *state == State::Free {
                *state = State::Taken;
            }
        }
    }

    /// The start of the first free segment after the head's.
    pub(super) fn following(&self, head: Head) -> Option<Head> {
        let mut order = (head.segment + 1..self.geometry.segments()).chain(0..head.segment);
        let segment = order.find(|&it| self.states.get(it as usize) == Some(&State::Free))?;
        Some(Head {
            segment,
            used: 0,
            ..head
        })
    }

    /// Where the next frame really goes.
    pub(super) fn place(&self, head: Head) -> Option<Head> {
        match head.has_room(&self.geometry) {
            true => Some(head),
            false => self.following(head),
        }
    }

    /// As `place`, and the segment is no longer free.
    pub(super) fn take(&mut self, head: Head) -> Result<Head> {
        let placed = self.place(head).ok_or(Error::NoSpace)?;
        if placed.segment != head.segment {
            self.set(placed.segment, State::Taken);
            self.free -= 1;
        }
        Ok(placed)
    }

    pub(super) fn mark_stuck(&mut self, segment: u32) {
        self.set(segment, State::Stuck);
    }

    fn set(&mut self, segment: u32, to: State) {
        if let Some(state) = self.states.get_mut(segment as usize) {
            *state = to;
        }
    }

    pub(super) fn candidates(&self, usage: &UsageTable, head: Head) -> Candidates {
        let mut candidates = Candidates {
            emptied: 0,
            victim: None,
            stuck: None,
        };
        // Moving more than this might take as much room as it frees.
        let mut least = self.geometry.shape().segment_bytes / 8 * 7 + 1;
        let mut least_stuck = least;
        for (segment, &state) in (0..).zip(self.states.iter()) {
            match usage.live(segment) {
                _ if state == State::Free || segment == head.segment => {}
                0 => candidates.emptied += 1,
                live if live < least && state == State::Taken => {
                    (least, candidates.victim) = (live, Some(segment));
                }
                live if live < least_stuck && state == State::Stuck => {
                    (least_stuck, candidates.stuck) = (live, Some(segment));
                }
                _ => {}
            }
        }
        candidates
    }
}
