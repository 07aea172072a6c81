// SPDX-License-Identifier: GPL-2.0

//! The gear policy by itself. tools/sim tests it with the rest of the engine.

use paraid_engine::layout::Geometry;
use paraid_engine::policy::{Load, Outlook, Policy};
use paraid_engine::settings::Settings;

/// Eight disks in gears 2, 4 and 8, on which every shift is instant.
struct Array {
    policy: Policy,
    gear: usize,
    now_ms: u64,
    shifted_ms: u64,
    cycles_left: u32,
    stale_bytes: u64,
}

impl Array {
    fn in_gear(gear: usize) -> Self {
        Self {
            policy: Policy::default(),
            gear,
            now_ms: 0,
            shifted_ms: 0,
            cycles_left: 10,
            stale_bytes: 0,
        }
    }

    /// Gives each awake disk this load each second, until a shift. Returns its second and its gear.
    fn next_shift(&mut self, busy_ms: u64, waited_ms: u64) -> Option<(u64, usize)> {
        let geometry = Geometry::plan(8, &[2, 4, 8], 1, 1 << 40).unwrap();
        let settings = Settings::default();
        (1..=1000).find_map(|second| {
            self.now_ms += 1000;
            for disk in 0..self.gear {
                self.policy
                    .sample(disk, Load { busy_ms, waited_ms }, 1000, &settings);
            }
            let chosen = self.policy.choose(&Outlook {
                geometry: &geometry,
                settings: &settings,
                now_ms: self.now_ms,
                gear: self.gear,
                wanted: self.gear,
                in_gear_ms: self.now_ms - self.shifted_ms,
                idle_ms: 0,
                spin_up_ms: 15_000,
                cycles_left: &|_| self.cycles_left,
                stale_bytes: &|_| self.stale_bytes,
            });
            let shift = (chosen != self.gear).then_some((second, chosen))?;
            (self.gear, self.shifted_ms) = (chosen, self.now_ms);
            Some(shift)
        })
    }
}

#[test]
fn busy_disks_call_for_the_next_gear_and_a_queue_for_the_top() {
    assert_eq!(Array::in_gear(2).next_shift(750, 1000), None);
    assert_eq!(Array::in_gear(2).next_shift(1000, 1000), Some((18, 4)));
    assert_eq!(Array::in_gear(2).next_shift(1000, 32_000), Some((3, 8)));
    assert_eq!(
        Array::in_gear(2).next_shift(u64::MAX, u64::MAX),
        Some((3, 8))
    );
}

#[test]
fn falling_load_shifts_down_only_if_the_lower_gear_can_carry_it() {
    let after_falling_to = |busy_ms| {
        let mut array = Array::in_gear(4);
        assert_eq!(array.next_shift(700, 700), None);
        array.next_shift(busy_ms, busy_ms).map(|(_, gear)| gear)
    };
    assert_eq!(after_falling_to(200), Some(2));
    assert_eq!(after_falling_to(400), None);
}

#[test]
fn a_shift_down_waits_longer_the_more_it_must_copy() {
    let shift = |stale_bytes| {
        Array {
            stale_bytes,
            ..Array::in_gear(8)
        }
        .next_shift(0, 0)
    };
    assert_eq!(shift(0), Some((60, 2)));
    // 53 s for the spin-up, and 1049 s of copying shared by six disks.
    assert_eq!(shift(50 << 30), Some((259, 2)));
    assert_eq!(shift(u64::MAX), Some((300, 2)));
}

#[test]
fn a_spent_budget_stops_shifts_down_but_not_up() {
    let spent = |gear| Array {
        cycles_left: 0,
        ..Array::in_gear(gear)
    };
    assert_eq!(spent(8).next_shift(0, 0), None);
    assert_eq!(spent(2).next_shift(1000, 32_000), Some((3, 8)));
}

#[test]
fn the_policy_fits_on_a_kernel_stack() {
    assert!(size_of::<Policy>() <= 2048);
}
