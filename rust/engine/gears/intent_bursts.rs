// SPDX-License-Identifier: GPL-2.0

//! When a member's stored write-intent map should mark everything. It does no I/O.
//!
//! In a burst of scattered first writes the map is stored again and again, and each write waits for
//! that. One map with every mark set serves them all. The exact map replaces it when the burst ends,
//! so only a crash within the burst costs more copying.

use super::layout::MAX_DISKS;
use super::slots::{each, has, only, Slots};
use super::Error;
use crate::engine::common::memory::{table, Table};

const PERIOD_MS: u64 = 250;
/// This many stores in a period take a quarter of a disk's time, and begin a burst. It lasts while each
/// period has as many first writes, so the map is exact or truly full within about two minutes.
const BURST_STORES: u32 = 8;

#[derive(Clone, Copy, Default)]
struct Period {
    end_ms: u64,
    /// The stores, and the first writes that were spared one.
    stores: u32,
}

pub(crate) struct IntentBursts {
    periods: Table<Period>,
    /// The members whose stored maps are known to mark everything.
    full: Slots,
}

impl IntentBursts {
    pub(crate) fn new() -> Result<Self, Error> {
        Ok(Self {
            periods: table(MAX_DISKS, Period::default).ok_or(Error::NoMemory)?,
            full: Slots::NONE,
        })
    }

    pub(crate) fn full(&self) -> Slots {
        self.full
    }

    /// A map that marks everything has reached the platter.
    pub(crate) fn note_full(&mut self, member: usize) {
        self.full |= only(member);
    }

    /// The stored maps are about to change, or may be left as they are.
    pub(crate) fn forget(&mut self, members: Slots) {
        self.full &= !members;
    }

    /// Counts a store, or a write that needed none. Tells whether the member is in a burst.
    pub(crate) fn count(&mut self, member: usize, now_ms: u64) -> bool {
        let Some(period) = self.periods.get_mut(member) else {
            return false;
        };
        // Only `ended` closes the periods of a burst.
        if now_ms >= period.end_ms && !has(self.full, member) {
            *period = Period::starting(now_ms);
        }
        period.stores = period.stores.saturating_add(1);
        period.stores >= BURST_STORES
    }

    /// The members whose bursts are over. Their exact maps are to be stored.
    pub(crate) fn ended(&mut self, now_ms: u64) -> Slots {
        let mut ended = Slots::NONE;
        for member in each(self.full) {
            let period = self.periods.get_mut(member);
            match period.filter(|period| now_ms >= period.end_ms) {
                Some(period) if period.stores >= BURST_STORES => *period = Period::starting(now_ms),
                Some(_) => ended |= only(member),
                None => {}
            }
        }
        ended
    }

    /// When a burst may next end.
    pub(crate) fn due_ms(&self, now_ms: u64) -> u64 {
        let periods = each(self.full).filter_map(|member| self.periods.get(member));
        let ends = periods.map(|period| period.end_ms);
        ends.filter(|&end_ms| end_ms > now_ms)
            .min()
            .unwrap_or(u64::MAX)
    }
}

impl Period {
    fn starting(now_ms: u64) -> Self {
        Self {
            end_ms: now_ms + PERIOD_MS,
            stores: 0,
        }
    }
}
