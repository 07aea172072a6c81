// SPDX-License-Identifier: GPL-2.0

//! Turns the disks' running totals into what users asked of them, with the set's own I/O taken out.

use super::policy::Load;
use super::slots::{each, Slots};
use super::Error;
use crate::engine::common::memory::{table, Table};
use core::mem::{replace, take};

pub(crate) const SAMPLE_MS: u32 = 500;

/// A disk's totals at the last sample, and the set's own I/O since.
#[derive(Default)]
struct Totals {
    last: Load,
    own_ms: u64,
}

#[derive(Default)]
pub(crate) struct Meter {
    disks: Table<Totals>,
    sampled_ms: u64,
    /// When users were last seen.
    used_ms: u64,
}

impl Meter {
    pub(crate) fn new(slots: usize) -> Result<Self, Error> {
        Ok(Self {
            disks: table(slots, Totals::default).ok_or(Error::NoMemory)?,
            ..Self::default()
        })
    }

    pub(crate) fn count_own_io(&mut self, disks: Slots, taken_ms: u64) {
        for disk in each(disks) {
            if let Some(totals) = self.disks.get_mut(disk) {
                // The kernel rounds busy time up to its tick.
                totals.own_ms += taken_ms + 1;
            }
        }
    }

    /// A disk's load since the last call, from its totals.
    pub(crate) fn take_load(&mut self, disk: usize, now: Load) -> Load {
        let Some(totals) = self.disks.get_mut(disk) else {
            return Load::default();
        };
        let (last, own_ms) = (replace(&mut totals.last, now), take(&mut totals.own_ms));
        Load {
            busy_ms: now.busy_ms.saturating_sub(last.busy_ms + own_ms),
            waited_ms: now.waited_ms.saturating_sub(last.waited_ms + own_ms),
        }
    }

    pub(crate) fn start_clock(&mut self, now_ms: u64) {
        self.sampled_ms = now_ms;
    }

    /// Gives the time since the last sample, if the next one is due.
    pub(crate) fn begin_sample(&mut self, now_ms: u64) -> Option<u64> {
        let elapsed_ms = now_ms.saturating_sub(self.sampled_ms);
        (elapsed_ms >= SAMPLE_MS.into()).then(|| {
            self.sampled_ms = now_ms;
            elapsed_ms
        })
    }

    pub(crate) fn note_use(&mut self, now_ms: u64) {
        self.used_ms = now_ms;
    }

    pub(crate) fn idle_ms(&self, now_ms: u64) -> u64 {
        now_ms.saturating_sub(self.used_ms)
    }

    pub(crate) fn is_busy(&self, now_ms: u64) -> bool {
        self.idle_ms(now_ms) < 2 * u64::from(SAMPLE_MS)
    }
}
