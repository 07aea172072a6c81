// SPDX-License-Identifier: GPL-2.0

use crate::task;
use clap::Parser;
use paraid_plan::planner::{plan, Options, Order, Plan};
use paraid_plan::power::{calls, Director, Model};
use paraid_plan::{study, Disks};
use paraid_profile::Profile;

const DRIVE: Profile = Profile::ULTRASTAR_36Z15;

/// Disk 1 is needed for the first second, and again after `gap_s`.
fn with_gap(gap_s: f64) -> Plan {
    let tasks = [task(3, 1.0, &[]), task(1, gap_s, &[]), task(3, 1.0, &[])];
    let options = Options {
        order: Order::Given,
        ..Options::default()
    };
    plan(&tasks, options).unwrap()
}

#[test]
fn a_disk_stops_only_past_break_even_and_is_back_in_time() {
    let model = Model::spin_down(DRIVE);
    // The paper gives this figure for this drive.
    assert!((model.break_even_s() - 15.19).abs() < 0.01);
    let calls = |gap_s| -> Vec<_> {
        let calls = calls(&with_gap(gap_s), &model, Disks(2), Disks(2));
        calls.iter().map(|call| (call.at_s, call.level)).collect()
    };
    assert_eq!(calls(15.0), [(17.0, 0)]);
    assert_eq!(calls(16.0), [(1.0, 0), (17.0 - 10.9, 1), (18.0, 0)]);
}

#[test]
fn a_longer_gap_takes_a_lower_speed() {
    let model = Model::multi_speed(DRIVE, 5);
    let levels = [1.0, 6.0, 100.0].map(|gap_s| model.best_rest(gap_s));
    assert_eq!(levels, [5, 4, 1]);
}

#[test]
fn the_director_follows_the_real_pace() {
    // The plan's gap is below break-even, but everything takes ten times as long.
    let model = Model::spin_down(DRIVE);
    let mut director = Director::new(with_gap(5.0).lanes(), model, Disks(2), Disks(2));
    director.start(0, 0.0);
    assert_eq!(director.poll(5.0, 1.0), []);
    director.finish(0, 10.0, true);
    director.start(0, 10.0);
    let calls = (10..60).flat_map(|now_s| director.poll(now_s.into(), 1.0));
    let calls: Vec<_> = calls.map(|call| (call.at_s, call.level)).collect();
    assert_eq!(calls, [(10.0, 0), (48.0, 1)]);
}

#[test]
fn a_disk_that_is_speeding_up_is_not_slowed_again() {
    let model = Model::multi_speed(DRIVE, 5);
    let mut director = Director::new(with_gap(100.0).lanes(), model, Disks(2), Disks(2));
    director.finish(0, 0.0, false);
    director.start(0, 0.0);
    let calls = (0..1000).flat_map(|tick| director.poll(f64::from(tick) / 10.0, 0.1));
    assert_eq!(calls.map(|call| call.level).collect::<Vec<_>>(), [1, 5]);
}

/// Tries every level for every request and for every gap.
fn brute_force(requests: &[study::Request], model: &Model, from: (usize, f64), end_s: f64) -> f64 {
    let (level, free_s) = from;
    let mut best = f64::INFINITY;
    for rest in 1..=model.top() {
        for next in 1..=model.top() {
            let (there, back) = (model.shift(level, rest), model.shift(rest, next));
            let due_s = requests.first().map_or(end_s, |request| request.start_s);
            let rest_s = due_s - free_s - there.seconds - back.seconds;
            if rest_s >= 0.0 {
                let later = requests.split_first().map_or(0.0, |(request, others)| {
                    let cost = model.serve(next, request.seconds);
                    cost.joules + brute_force(others, model, (next, due_s + cost.seconds), end_s)
                });
                best = best.min(there.joules + rest_s * model.idle_w(rest) + back.joules + later);
            }
        }
    }
    best
}

#[test]
fn the_optimum_is_exact() {
    let model = Model::multi_speed(DRIVE, 3);
    for seed in 0..50 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut now_s = 0.0;
        let requests = [(); 4].map(|()| {
            let (start_s, seconds) = (now_s + 30.0 * random.f64().powi(2), 2.0 * random.f64());
            now_s = start_s + seconds;
            study::Request { start_s, seconds }
        });
        let expected = brute_force(&requests, &model, (3, 0.0), now_s + 5.0);
        let found = study::optimum(&requests, now_s + 5.0, &model, 1);
        assert!((found - expected).abs() < 1e-5, "seed {seed}: {found}");
    }
}

#[test]
fn restructuring_beats_hints_and_not_the_optimum() {
    #[derive(Parser)]
    struct Line {
        #[command(flatten)]
        args: study::Args,
    }
    let line = "sim --kernel transpose --iterations 1024 --stripe-kib 4096 --workers 2";
    let rows = study::compare(&Line::parse_from(line.split(' ')).args, DRIVE).unwrap();
    for disk in ["spin-down", "multi-speed"] {
        let row = |scheme| {
            let mut rows = rows.iter().filter(|row| row.disk == disk);
            rows.find(|row| row.scheme == scheme).unwrap()
        };
        let (base, restructured) = (row("always-on"), row("restructured"));
        let busy_s = 1024.0 * 2.0 * Model::spin_down(DRIVE).service_s(4 << 20);
        let joules = 8.0 * base.seconds * 10.2 + busy_s * (13.5 - 10.2);
        assert!((base.joules / joules - 1.0).abs() < 1e-9);
        assert!(restructured.saved > row("hinted").saved + 0.1, "{rows:?}");
        assert!(restructured.saved <= row("optimal").saved, "{rows:?}");
        assert!(restructured.slowdown < 0.01, "{rows:?}");
    }
}
