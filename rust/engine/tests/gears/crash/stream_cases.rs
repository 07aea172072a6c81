// SPDX-License-Identifier: GPL-2.0

//! Single cases of what the hot zone does for sequential requests.

use crate::life::Shape;
use crate::rig::{Boot, Rig};
use paraid_engine::address::MemberOffset;
use paraid_engine::queue::Op;
use paraid_engine::request::MemberRange;
use paraid_engine::set::Power;
use paraid_engine::settings::Settings;
use paraid_engine::zone::EXTENT;
use std::ops::Range;

const SLEEPER: usize = 3;
const OTHER_SLEEPER: usize = 2;
/// Its extents. It is longer than what is fetched at a time.
const FILM: Range<u64> = 0..640;
/// What the player reads at once, before it starts.
const BUFFERED: u64 = 16;

impl Boot<'_, '_, '_> {
    fn read_extent(&mut self, member: usize, extent: u64) {
        let bytes = extent * EXTENT..(extent + 1) * EXTENT;
        assert!(self.request(member, Op::Read, bytes, false));
    }

    /// Fills the zone with extents that have each been read this often.
    fn heat_zone(&mut self, reads: usize) {
        let extents = self.set.geometry().hot_bytes() / EXTENT;
        for _ in 0..reads {
            // Backwards, so that it is no stream.
            for extent in (0..extents).rev() {
                self.read_extent(OTHER_SLEEPER, extent);
            }
        }
        self.run_until(|set| set.status().stale_bytes == 0);
    }

    /// Plays the film at an extent a second, `burst` of them at a time. Gives the number of reads that
    /// waited for a spin-up, and of those that were served while the disk slept.
    fn play(&mut self, burst: u64) -> (u32, u32) {
        self.run_until(|set| set.engine().disk_status(SLEEPER).unwrap().power == Power::Standby);
        let (mut waited, mut asleep) = (0, 0);
        for extent in FILM {
            let was_asleep = self.power(SLEEPER) != Power::Active;
            self.read_extent(SLEEPER, extent);
            match self.power(SLEEPER) {
                Power::Active => waited += u32::from(was_asleep),
                _ => asleep += 1,
            }
            if extent >= BUFFERED && (extent + 1) % burst == 0 {
                self.set.run_for_ms(burst * 1000);
            }
        }
        (waited, asleep)
    }
}

fn with_cold_sleeper(linger_s: u32, run: impl FnOnce(&mut Boot)) {
    Rig::new(Shape::new(&[2, 4], 1, 256).with_hot_zone()).boot(|boot| {
        boot.fill_with_unknown_data(SLEEPER);
        boot.fill_with_unknown_data(OTHER_SLEEPER);
        let settings = *boot.set.engine().settings();
        boot.configure(Settings {
            linger_s,
            cycles_per_day: 1000,
            ..settings
        });
        boot.shift(2);
        run(boot);
    });
}

#[test]
fn a_film_is_fetched_into_a_zone_whose_every_extent_was_once_in_use() {
    with_cold_sleeper(5, |boot| {
        boot.heat_zone(2);
        let (waited, asleep) = boot.play(1);
        assert!(waited == 1 && asleep > 100, "{waited}, {asleep}");
    });
}

#[test]
fn a_film_waits_only_once_where_the_zone_is_too_hot_to_take_it() {
    with_cold_sleeper(5, |boot| {
        boot.heat_zone(4);
        assert_eq!(boot.play(1).0, 1);
        let extents = boot.set.geometry().hot_bytes() / EXTENT;
        let kept = (0..extents).filter(|extent| boot.is_resident(OTHER_SLEEPER, extent * EXTENT));
        let kept = kept.count() as u64;
        assert!(kept > extents * 8 / 10, "{kept} of {extents}");
    });
}

#[test]
fn disks_do_not_linger_for_the_reads_that_a_fetch_has_made_up_for() {
    with_cold_sleeper(100, |boot| {
        boot.set.run_for_ms(3_600_000);
        boot.play(32);
        let first = boot.set.engine().wakes().next().unwrap();
        assert!(first.up_ms < 116_000, "{}", first.up_ms);
    });
}

#[test]
fn a_film_that_is_read_in_rare_bursts_waits_only_once() {
    for burst in [30, 38, 46] {
        with_cold_sleeper(25, |boot| {
            let (waited, asleep) = boot.play(burst);
            assert!(waited == 1 && asleep > 30, "{burst}: {waited}, {asleep}");
        });
    }
}

#[test]
fn a_film_pushes_out_what_is_wanted_only_once_that_is_overdue_or_unwanted() {
    const DAY_S: u32 = 24 * 3600;
    for (days, unwants, is_kept) in [(3, false, true), (6, false, false), (0, true, false)] {
        with_cold_sleeper(5, |boot| {
            let settings = *boot.set.engine().settings();
            boot.configure(Settings {
                warm_age_s: 2 * DAY_S,
                ..settings
            });
            let len = boot.set.geometry().hot_bytes();
            let wanted = MemberRange {
                member: OTHER_SLEEPER,
                offset: MemberOffset::START,
                len,
            };
            let unwant =
                |boot: &mut Boot| boot.set.control(async |task| task.unwant().await).unwrap();
            unwant(boot);
            boot.set.engine().want([wanted].into_iter()).unwrap();
            boot.set.engine().sync();
            boot.run_until(|set| set.status().stale_bytes == 0);
            (0..days).for_each(|_| boot.set.run_for_ms(u64::from(DAY_S) * 1000));
            if unwants {
                unwant(boot);
            }
            let resident = |boot: &mut Boot| {
                let extents = 0..len / EXTENT;
                (extents.filter(|at| boot.is_resident(OTHER_SLEEPER, at * EXTENT))).count()
            };
            let before = resident(boot);
            boot.play(1);
            let lost = before - resident(boot);
            assert_eq!(lost < before / 10, is_kept, "{lost} of {before}");
        });
    }
}

#[test]
fn stray_reads_where_a_reader_left_off_wake_nothing() {
    with_cold_sleeper(5, |boot| {
        for extent in 0..30 {
            boot.read_extent(SLEEPER, extent);
            boot.set.run_for_ms(1000);
        }
        boot.set.run_for_ms(600_000);
        let wakes = boot.set.engine().wakes().count();
        let fetched = (30..).take_while(|extent| boot.is_resident(SLEEPER, extent * EXTENT));
        for extent in 30..fetched.last().unwrap() {
            boot.read_extent(SLEEPER, extent);
        }
        boot.set.run_for_ms(60_000);
        assert_eq!(boot.set.engine().wakes().count(), wakes);
    });
}

#[test]
fn a_scan_stays_out_of_the_zone_although_md_reorders_it() {
    with_cold_sleeper(60, |boot| {
        (0..140).for_each(|extent| boot.read_extent(SLEEPER, extent));
        (140..400).for_each(|extent| boot.read_extent(SLEEPER, extent ^ 3));
        boot.set.run_for_ms(1000);
        assert!((200..400).all(|extent| !boot.is_resident(SLEEPER, extent * EXTENT)));
    });
}
