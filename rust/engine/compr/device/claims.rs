// SPDX-License-Identifier: GPL-2.0

//! The ublocks that are being loaded.
//!
//! Others wait for such a load instead of repeating it. Writes do not wait: they note which parts of
//! what it brings are out of date.

use super::super::budget::Budget;
use super::super::geometry::Parts;
use super::super::lru::{List, Lru};
use super::super::Result;

pub(super) struct Claims(Lru<Parts>);

impl Claims {
    pub(super) fn new(budget: Budget, most: usize) -> Result<Self> {
        Lru::new(budget, most, || Ok(0)).map(Self)
    }

    pub(super) fn has(&self, block: u64) -> bool {
        self.0.find(block).is_some()
    }

    pub(super) fn claim(&mut self, block: u64) -> Result {
        let slot = self.0.occupy(block, List::Pinned)?;
        self.0.value_mut(slot).map(|overwritten| *overwritten = 0)
    }

    pub(super) fn note_write(&mut self, mut start: u64, end: u64, parts: Parts) -> Result {
        while let Some(slot) = self.0.first_in(start, end) {
            *self.0.value_mut(slot)? |= parts;
            start = self.0.node(slot)?.key + 1;
        }
        Ok(())
    }

    /// The parts that have been written since the claim, or since the last call.
    pub(super) fn take_overwritten(&mut self, block: u64) -> Parts {
        let overwritten = self
            .0
            .find(block)
            .and_then(|slot| self.0.value_mut(slot).ok());
        overwritten.map_or(0, core::mem::take)
    }

    /// Gives what `take_overwritten` would.
    pub(super) fn release(&mut self, block: u64) -> Parts {
        let Some(slot) = self.0.find(block) else {
            return 0;
        };
        let overwritten = self.0.node(slot).map_or(Parts::MAX, |node| node.value);
        self.0.vacate(slot).map_or(Parts::MAX, |()| overwritten)
    }
}
