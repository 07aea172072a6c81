// SPDX-License-Identifier: GPL-2.0

//! Turns the disks' running totals into what users asked of them, with the set's own I/O taken out.

use super::layout::MAX_DISKS;
use super::policy::Load;
use super::Error;
use crate::engine::common::memory::{table, Table};
use core::mem::{replace, take};

pub(crate) const SAMPLE_MS: u32 = 500;

/// A disk's totals at the last sample, and the set's background I/O since.
#[derive(Default)]
struct Totals {
    last: Load,
    own: Load,
    /// How many such commands are in flight, and since when they have yet to be counted.
    commands: u64,
    since_ms: u64,
}

impl Totals {
    fn count_own(&mut self, taken_ms: u64) {
        if self.commands > 0 {
            self.own.busy_ms += taken_ms;
            self.own.waited_ms += taken_ms * self.commands;
        }
    }
}

#[derive(Default)]
pub(crate) struct Meter {
    disks: Table<Totals>,
    sampled_ms: u64,
    /// When users were last seen.
    used_ms: u64,
}

impl Meter {
    pub(crate) fn new() -> Result<Self, Error> {
        Ok(Self {
            disks: table(MAX_DISKS, Totals::default).ok_or(Error::NoMemory)?,
            ..Self::default()
        })
    }

    pub(crate) fn own_command_began(&mut self, disk: usize, now_ms: u64) {
        if let Some(totals) = self.disks.get_mut(disk) {
            (totals.commands, totals.since_ms) = (totals.commands + 1, now_ms);
        }
    }

    pub(crate) fn own_commands_ended(&mut self, disk: usize, now_ms: u64) {
        if let Some(totals) = self.disks.get_mut(disk) {
            // The kernel rounds busy time up to its tick.
            totals.count_own(now_ms.saturating_sub(totals.since_ms) + 1);
            totals.commands = 0;
        }
    }

    /// A disk's load since the last call, from its totals.
    pub(crate) fn take_load(&mut self, disk: usize, now: Load, now_ms: u64) -> Load {
        let Some(totals) = self.disks.get_mut(disk) else {
            return Load::default();
        };
        let taken_ms = now_ms.saturating_sub(replace(&mut totals.since_ms, now_ms));
        totals.count_own(taken_ms);
        let (last, own) = (replace(&mut totals.last, now), take(&mut totals.own));
        Load {
            busy_ms: now.busy_ms.saturating_sub(last.busy_ms + own.busy_ms),
            waited_ms: now.waited_ms.saturating_sub(last.waited_ms + own.waited_ms),
        }
    }

    pub(crate) fn start_clock(&mut self, now_ms: u64) {
        self.sampled_ms = now_ms;
    }

    pub(crate) fn next_sample_ms(&self) -> u64 {
        self.sampled_ms + u64::from(SAMPLE_MS)
    }

    /// Gives the time since the last sample, if the next one is due.
    pub(crate) fn begin_sample(&mut self, now_ms: u64) -> Option<u64> {
        (now_ms >= self.next_sample_ms()).then(|| now_ms - replace(&mut self.sampled_ms, now_ms))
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
