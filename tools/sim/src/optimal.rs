// SPDX-License-Identifier: GPL-2.0

//! The cheapest schedule of gears in hindsight, by dynamic programming over slots of time.
//!
//! It is a generous bound: work spreads evenly over a gear's disks, every spin-up ends just in
//! time, and there is no journal, no sync and no cycle budget.

use crate::world::{per_day, Outcome};
use crate::{setup::Setup, units::seconds};
use paraid_engine::layout::MAX_DISKS;

/// What always-on's disks did, together.
#[derive(Clone, Copy, Default)]
pub struct Work {
    pub elapsed_ns: u64,
    pub busy_ns: u64,
    pub ios: u64,
    pub bytes: u64,
}

/// The cheapest way to end the last slot in one gear.
#[derive(Clone, Copy)]
struct Path {
    gear: usize,
    joules: f64,
    spin_ups: [u32; MAX_DISKS],
}

pub struct Optimal<'a> {
    setup: &'a Setup,
    paths: Vec<Path>,
    total: Work,
}

impl<'a> Optimal<'a> {
    pub fn new(setup: &'a Setup) -> Self {
        let stops_all = setup.parks() || setup.replica_devices > 0;
        let gears = stops_all
            .then_some(0)
            .into_iter()
            .chain(setup.gears.iter().copied());
        let path = |gear| Path {
            gear,
            joules: if gear == setup.raid.disks {
                0.0
            } else {
                f64::INFINITY
            },
            spin_ups: [0; MAX_DISKS],
        };
        Self {
            setup,
            paths: gears.map(path).collect(),
            total: Work::default(),
        }
    }

    /// Adds a slot, given the totals at its end.
    pub fn extend_to(&mut self, total: Work) {
        let before = std::mem::replace(&mut self.total, total);
        let slot = Work {
            elapsed_ns: total.elapsed_ns - before.elapsed_ns,
            busy_ns: total.busy_ns - before.busy_ns,
            ios: total.ios - before.ios,
            bytes: total.bytes - before.bytes,
        };
        let best = |to: &Path| {
            let cost = |from: &Path| from.joules + self.shift_j(from.gear, to.gear);
            let from = self
                .paths
                .iter()
                .min_by(|a, b| cost(a).total_cmp(&cost(b)))
                .unwrap_or(to);
            let mut path = Path {
                gear: to.gear,
                joules: cost(from) + self.slot_j(to.gear, slot),
                ..*from
            };
            (from.gear..to.gear).for_each(|disk| path.spin_ups[disk] += 1);
            path
        };
        self.paths = self.paths.iter().map(best).collect();
    }

    fn shift_j(&self, from: usize, to: usize) -> f64 {
        let disk = &self.setup.profile;
        let each = match from < to {
            true => disk.start_j(),
            false => disk.stop_j(),
        };
        each.max(0.0) * from.abs_diff(to) as f64
    }

    /// Infinite if the gear cannot carry the slot's work.
    fn slot_j(&self, gear: usize, work: Work) -> f64 {
        let setup = self.setup;
        let (disk, device) = (&setup.profile, &setup.replica_profile);
        let elapsed_s = seconds(work.elapsed_ns);
        let (server, count, busy_s) = match gear {
            0 if setup.replica_devices > 0 => (
                device,
                setup.replica_devices,
                work.ios as f64 * device.access_ms / 1e3
                    + work.bytes as f64 / device.transfer_mb_s / 1e6,
            ),
            _ => (disk, gear, seconds(work.busy_ns)),
        };
        let limit_s = count as f64 * elapsed_s * f64::from(setup.settings.up_percent) / 100.0;
        if gear < setup.raid.disks && busy_s > limit_s {
            return f64::INFINITY;
        }
        let resting_w = disk.resting_w(gear, setup.raid.disks - gear)
            + device.resting_w(setup.replica_devices, 0);
        resting_w * elapsed_s + server.service_w() * busy_s
    }

    pub fn finish(self) -> Outcome {
        let best = self
            .paths
            .iter()
            .min_by(|a, b| a.joules.total_cmp(&b.joules));
        let best = best.expect("there is always a top gear");
        let spin_ups = best.spin_ups.map(u64::from).into_iter();
        Outcome {
            joules: best.joules,
            spin_ups: spin_ups.clone().sum(),
            cycles_per_disk_day: per_day(spin_ups.max().unwrap_or(0), self.total.elapsed_ns),
            ..Outcome::default()
        }
    }
}
