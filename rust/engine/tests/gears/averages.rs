// SPDX-License-Identifier: GPL-2.0

//! The moving averages, and the settings.

use paraid_engine::averages::LoadAverages;
use paraid_engine::settings::Settings;
use paraid_engine::slots::Slots;

/// Whether four disks are overloaded, and whether they are calm, after each `(seconds, busy percent)`.
fn verdict_after(phases: &[(u64, u64)]) -> (bool, bool) {
    let (mut averages, settings) = (LoadAverages::default(), Settings::default());
    for &(seconds, percent) in phases {
        for _ in 0..seconds {
            (0..4).for_each(|disk| averages.sample(disk, percent * 10, 1000, &settings));
        }
    }
    (
        averages.is_overloaded(Slots::from_bits(0b1111), &settings),
        averages.is_calm(Slots::from_bits(0b1111), &settings),
    )
}

#[test]
fn sustained_load_is_an_overload_but_a_blip_is_not() {
    assert_eq!(verdict_after(&[(20, 100)]), (true, false));
    assert_eq!(verdict_after(&[(100, 0), (3, 100)]), (false, false));
}

#[test]
fn falling_load_and_no_load_are_calm() {
    assert_eq!(verdict_after(&[(900, 70), (200, 20)]), (false, true));
    assert_eq!(verdict_after(&[(60, 0)]), (false, true));
}

#[test]
fn a_setting_is_checked_against_its_range() {
    let set = |text| Settings::default().updated([text].into_iter());
    assert_eq!(set("up_percent=70").unwrap().up_percent, 70);
    assert_eq!(set("up_percent=0"), Err("up_percent must be in 1..=100"));
    assert!(set("speed=1").is_err());
}

#[test]
fn rated_cycles_spread_over_a_life_give_the_budget() {
    let rated = Settings::default().updated(["rated_cycles=50000"].into_iter());
    assert_eq!(rated.unwrap().cycle_budget(), 27);
    assert_eq!(Settings::default().cycle_budget(), 10);
}
