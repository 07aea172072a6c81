// SPDX-License-Identifier: GPL-2.0

//! The ublocks that are being loaded.
//!
//! Others wait for such a load instead of repeating it. Writes do not wait: they note which parts of
//! what it brings are out of date.

use super::super::budget::Budget;
use super::super::geometry::Parts;
use super::super::{Error, Result};
use crate::engine::common::memory::FixedMap;
use core::ops::Range;

pub(super) struct Claims {
    overwritten: FixedMap,
    room: usize,
}

impl Claims {
    pub(super) fn new(budget: Budget, most: usize) -> Result<Self> {
        Ok(Self {
            overwritten: budget.map(most)?,
            room: most,
        })
    }

    fn get(&self, block: u64) -> Option<Parts> {
        let (found, parts) = self.overwritten.first_from(block)?;
        (found == block).then_some(parts as Parts)
    }

    fn replace(&mut self, block: u64, parts: Parts) {
        self.overwritten.remove(block);
        self.overwritten.insert(block, parts.into());
    }

    pub(super) fn has(&self, block: u64) -> bool {
        self.get(block).is_some()
    }

    pub(super) fn has_any(&self, blocks: Range<u64>) -> bool {
        let found = self.overwritten.first_from(blocks.start);
        found.is_some_and(|(block, _)| block < blocks.end)
    }

    /// Nobody else has it.
    pub(super) fn claim(&mut self, block: u64) -> Result {
        self.room = self.room.checked_sub(1).ok_or(Error::Internal)?;
        self.overwritten.insert(block, 0);
        Ok(())
    }

    pub(super) fn note_write(&mut self, mut start: u64, end: u64, parts: Parts) {
        while let Some((block, old)) = self.overwritten.first_from(start).filter(|it| it.0 < end) {
            self.replace(block, old as Parts | parts);
            start = block + 1;
        }
    }

    /// The parts that have been written since the claim, or since the last call.
    pub(super) fn take_overwritten(&mut self, block: u64) -> Parts {
        let parts = self.get(block).inspect(|_| self.replace(block, 0));
        parts.unwrap_or(0)
    }

    /// Gives what `take_overwritten` would.
    pub(super) fn release(&mut self, block: u64) -> Parts {
        let Some(parts) = self.get(block) else {
            return 0;
        };
        self.overwritten.remove(block);
        self.room += 1;
        parts
    }
}
