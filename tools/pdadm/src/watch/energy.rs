// SPDX-License-Identifier: GPL-2.0

//! Models a set's power from two settings and its disks' states. Nothing here is measured.

use crate::set::{Fields, Set};

pub const JOULES_PER_KWH: f64 = 3.6e6;

pub struct Energy {
    pub watts: f64,
    pub always_on_watts: f64,
    pub joules_saved: f64,
}

impl Energy {
    pub fn of(set: &Set) -> Self {
        let [idle, standby] =
            ["idle_mw", "standby_mw"].map(|key| set["settings"].number(key) as f64 / 1e3);
        let disks = || set.disks().iter().take(set.top_gear() as usize);
        // A disk that is only left idle goes on spinning.
        let stoppable = || disks().filter(|disk| disk.can_stop());
        let asleep = stoppable()
            .filter(|disk| disk["power"] == "standby")
            .count();
        let asleep_s: u64 = stoppable().map(|disk| disk.number("standby_s")).sum();
        let always_on_watts = disks().count() as f64 * idle;
        Self {
            watts: always_on_watts - asleep as f64 * (idle - standby),
            always_on_watts,
            joules_saved: asleep_s as f64 * (idle - standby),
        }
    }
}

#[test]
fn only_disks_that_stop_save_energy() {
    let energy = Energy::of(&Set::sample());
    assert_eq!((energy.watts, energy.always_on_watts), (25.0, 32.0));
    assert_eq!(energy.joules_saved, 7.0 * 720_000.0);
}
