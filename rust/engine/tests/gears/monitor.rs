// SPDX-License-Identifier: GPL-2.0

//! The gear policy and its settings.

use paraid_engine::monitor::{Advice, Monitor};
use paraid_engine::settings::Settings;

/// The advice in gear 4 after each `(seconds, busy percent)` in turn.
fn advice_after(phases: &[(u64, u64)]) -> Advice {
    let (mut monitor, settings, mut now_ms) = (Monitor::default(), Settings::default(), 0);
    for &(seconds, percent) in phases {
        for _ in 0..seconds {
            (0..4).for_each(|disk| monitor.sample(disk, percent * 10, 1000, &settings));
            now_ms += 1000;
        }
    }
    monitor.advise(4, Some(2), now_ms, &settings)
}

#[test]
fn sustained_load_shifts_up_but_a_blip_does_not() {
    assert_eq!(advice_after(&[(20, 100)]), Advice::Up);
    assert_eq!(advice_after(&[(100, 0), (3, 100)]), Advice::Stay);
}

#[test]
fn falling_load_shifts_down_only_if_the_lower_gear_can_carry_it() {
    assert_eq!(advice_after(&[(900, 70), (200, 20)]), Advice::Down);
    assert_eq!(advice_after(&[(900, 70), (200, 40)]), Advice::Stay);
}

#[test]
fn an_idle_set_waits_a_medium_window() {
    assert_eq!(advice_after(&[(59, 0)]), Advice::Stay);
    assert_eq!(advice_after(&[(60, 0)]), Advice::Down);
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
