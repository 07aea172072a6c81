// SPDX-License-Identifier: GPL-2.0

//! Models a set's power from two settings and its disks' states. Nothing here is measured.

use super::status::Status;
use crate::power::Profile;
use paraid_engine::protocol::gears::status::Power;

pub struct Energy {
    pub watts: f64,
    pub always_on_watts: f64,
    pub joules_saved: f64,
}

impl Energy {
    pub fn of(set: &Status) -> Self {
        let watts = |milliwatts| f64::from(milliwatts) / 1e3;
        // Only the resting states count here, so the rest of the profile does not matter.
        let profile = Profile {
            idle_w: watts(set.settings.idle_mw),
            standby_w: watts(set.settings.standby_mw),
            ..Profile::ES3
        };
        let disks = || set.disks.iter().take(set.top_gear() as usize);
        // A disk that is only left idle goes on spinning.
        let stoppable = || disks().filter(|disk| disk.can_stop());
        let asleep = stoppable()
            .filter(|disk| disk.power == Power::Standby)
            .count();
        let asleep_s: u64 = stoppable().map(|disk| disk.standby_s).sum();
        let always_on_watts = profile.resting_w(disks().count(), 0);
        Self {
            watts: always_on_watts - asleep as f64 * profile.standby_saving_w(),
            always_on_watts,
            joules_saved: asleep_s as f64 * profile.standby_saving_w(),
        }
    }
}

#[test]
fn only_disks_that_stop_save_energy() {
    let reply = include_str!("../../../../rust/engine/tests/protocol/status.txt");
    let energy = Energy::of(&Status::parse(reply, |_| None).unwrap());
    assert_eq!((energy.watts, energy.always_on_watts), (25.0, 32.0));
    assert_eq!(energy.joules_saved, 7.0 * 720_000.0);
}
