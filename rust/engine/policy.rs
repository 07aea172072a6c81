// SPDX-License-Identifier: GPL-2.0

//! Which gear the load calls for. It does no I/O and reads no clock.

use super::layout::Geometry;
use super::monitor::{Advice, Monitor};
use super::settings::Settings;

/// What users asked of one disk since the last sample. The set's own copying is taken out.
#[derive(Clone, Copy, Debug, Default)]
pub struct Load {
    /// The time with a request in flight.
    pub busy_ms: u64,
    /// The sum of every request's time in flight, queueing included.
    pub waited_ms: u64,
}

/// What the policy may weigh.
#[allow(missing_docs)]
pub struct Outlook<'a> {
    pub geometry: &'a Geometry,
    pub settings: &'a Settings,
    pub now_ms: u64,
    /// The gear whose members are on the direct route.
    pub gear: usize,
    /// The last choice, which the set may still be working towards.
    pub wanted: usize,
    pub in_gear_ms: u64,
    /// How long no member has had a request.
    pub idle_ms: u64,
    /// How long the last spin-up took.
    pub spin_up_ms: u64,
    pub journal_used_bytes: u64,
    /// The fewest cycles left today among the disks that a shift to this gear would stop.
    pub cycles_left: &'a dyn Fn(usize) -> u32,
    /// What a shift down to this gear must copy first. It scans the stale maps, so ask rarely.
    pub stale_bytes: &'a dyn Fn(usize) -> u64,
}

/// The policy's memory.
#[derive(Default)]
pub struct Policy {
    monitor: Monitor,
}

impl Policy {
    /// The moving averages.
    pub fn monitor(&self) -> &Monitor {
        &self.monitor
    }

    /// Takes in one disk's load over the last `elapsed_ms`.
    pub fn sample(&mut self, disk: usize, load: Load, elapsed_ms: u64, settings: &Settings) {
        self.monitor
            .sample(disk, load.busy_ms, elapsed_ms, settings);
    }

    /// The gear to work towards. It is asked after every round of samples.
    pub fn choose(&mut self, outlook: &Outlook<'_>) -> usize {
        let Outlook { geometry, gear, .. } = *outlook;
        let lower = geometry.gears().filter(|&lower| lower < gear).last();
        let lower = lower.filter(|&lower| (outlook.cycles_left)(lower) > 0);
        let advice = self.monitor.advise_for(
            geometry.awake(gear),
            lower.map(|lower| geometry.awake(lower).count_ones() as usize),
            outlook.in_gear_ms,
            outlook.settings,
        );
        let advised = match advice {
            Advice::Up => geometry.gears().find(|&higher| higher > gear),
            Advice::Down => lower,
            Advice::Stay => None,
        };
        advised.unwrap_or(outlook.wanted)
    }

    /// Whether a set that rests in its lowest gear should stop those disks too.
    pub fn parks(&self, outlook: &Outlook<'_>) -> bool {
        let after_ms = u64::from(outlook.settings.park_after_s) * 1000;
        after_ms > 0 && outlook.idle_ms >= after_ms && (outlook.cycles_left)(0) > 0
    }
}
