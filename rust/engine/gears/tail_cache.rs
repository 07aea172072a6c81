// SPDX-License-Identifier: GPL-2.0

//! The end of the journal, in memory. Parity RAID reads back much of what it has just written, and
//! each such read would cost a seek on the few disks that spin.

use super::address::JournalPosition;
use super::layout::Geometry;
use super::Error;
use crate::engine::common::memory::{zeros, Table};

const MAX_BYTES: u64 = 16 << 20;
const JOURNAL_SHARE: u64 = 64;

#[derive(Default)]
pub(crate) struct TailCache {
    /// A ring, in which each position has the place of its remainder.
    bytes: Table<u8>,
    /// The start of the first frame that it was given, and the end of the last.
    start: JournalPosition,
    end: JournalPosition,
}

impl TailCache {
    /// Replica devices do not seek, and get none.
    pub(crate) fn new(geometry: &Geometry) -> Result<Self, Error> {
        let len = match geometry.slots() == geometry.disks() {
            true => MAX_BYTES.min(geometry.journal_bytes() / JOURNAL_SHARE),
            false => 0,
        };
        let bytes = zeros(len as usize).ok_or(Error::NoMemory)?;
        Ok(Self {
            bytes,
            ..Self::default()
        })
    }

    fn place(&self, position: JournalPosition) -> usize {
        position.0.checked_rem(self.bytes.len() as u64).unwrap_or(0) as usize
    }

    /// Forgets every frame. The next starts at `position`.
    pub(crate) fn restart(&mut self, position: JournalPosition) {
        (self.start, self.end) = (position, position);
    }

    /// Takes in the next frame.
    pub(crate) fn push(&mut self, position: JournalPosition, frame: &[u8]) {
        self.end = position + frame.len() as u64;
        let (older, kept) = frame.split_at(frame.len().saturating_sub(self.bytes.len()));
        let start = self.place(position + older.len() as u64);
        let (wrapped, straight) = self.bytes.split_at_mut(start);
        let (first, second) = kept.split_at(kept.len().min(straight.len()));
        for (to, from) in [(straight, first), (wrapped, second)] {
            if let Some(to) = to.get_mut(..from.len()) {
                to.copy_from_slice(from);
            }
        }
    }

    /// Gives the data of a record in two parts, if it is recent enough.
    pub(crate) fn get(&self, position: JournalPosition, len: usize) -> Option<[&[u8]; 2]> {
        let age = position.bytes_to(self.end);
        (position >= self.start && len as u64 <= age && age <= self.bytes.len() as u64)
            .then_some(())?;
        let (wrapped, straight) = self.bytes.split_at(self.place(position));
        let first = straight.get(..len).unwrap_or(straight);
        Some([first, wrapped.get(..len - first.len())?])
    }
}
