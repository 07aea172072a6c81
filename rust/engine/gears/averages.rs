// SPDX-License-Identifier: GPL-2.0

//! Each disk's busy time as moving averages.

use super::slots::Slots;
use super::{layout::MAX_DISKS, settings::Settings, slots};

/// One per cent, in the fixed point of the averages.
const PERCENT: u64 = 1 << 20;

/// Exponential averages over the short, medium and long window.
pub struct LoadAverages([[u32; 3]; MAX_DISKS]);

impl Default for LoadAverages {
    fn default() -> Self {
        Self([[0; 3]; MAX_DISKS])
    }
}

impl LoadAverages {
    /// Takes in that a disk was busy for `busy_ms` of the last `elapsed_ms`.
    pub fn sample(&mut self, disk: usize, busy_ms: u64, elapsed_ms: u64, settings: &Settings) {
        let elapsed_ms = elapsed_ms.clamp(1, u32::MAX.into());
        let load = busy_ms.min(elapsed_ms) * 100 * PERCENT / elapsed_ms;
        let windows = [
            settings.short_window_s,
            settings.medium_window_s,
            settings.long_window_s,
        ];
        for (average, window_s) in self.0.get_mut(disk).into_iter().flatten().zip(windows) {
            let window_ms = u64::from(window_s) * 1000;
            *average = ((u64::from(*average) * window_ms + load * elapsed_ms)
                / (window_ms + elapsed_ms)) as u32;
        }
    }

    /// A disk's three averages.
    pub fn percent(&self, disk: usize) -> [u32; 3] {
        self.0.get(disk).map_or([0; 3], |averages| {
            averages.map(|average| average / PERCENT as u32)
        })
    }

    /// The sum of these slots' short averages.
    pub fn load_percent(&self, disks: Slots) -> u64 {
        slots::each(disks)
            .map(|disk| u64::from(self.percent(disk)[0]))
            .sum()
    }

    /// Whether any of these slots is past the limit.
    pub fn is_overloaded(&self, disks: Slots, settings: &Settings) -> bool {
        slots::each(disks).any(|disk| self.percent(disk)[0] > settings.up_percent)
    }

    /// Whether the averages of each of these slots fall in order, or are all low.
    pub fn is_calm(&self, disks: Slots, settings: &Settings) -> bool {
        slots::each(disks)
            .map(|disk| self.percent(disk))
            .all(|[short, medium, long]| {
                (short <= medium && medium <= long)
                    || short.max(medium).max(long) <= settings.idle_percent
            })
    }
}
