// SPDX-License-Identifier: GPL-2.0

//! Generated workloads, replayed through the engine and its gear policy.

use paraid_sim::simulate;
use serde_json::Value;
use std::fmt::Write;
use std::ops::Range;

const SPAN_BYTES: u64 = 8 << 30;

/// Random 4 KiB requests: for each phase, its seconds and how many come in a second.
fn trace(op: char, phases: &[(Range<u32>, f64)]) -> String {
    let mut random = fastrand::Rng::with_seed(7);
    let mut text = String::new();
    for (seconds, rate) in phases {
        for index in 0..(seconds.len() as f64 * rate).ceil() as u32 {
            let at_s = f64::from(seconds.start) + f64::from(index) / rate;
            writeln!(
                text,
                "0,{},4096,{op},{at_s}",
                random.u64(..SPAN_BYTES / 4096) * 8
            )
            .unwrap();
        }
    }
    text
}

/// One request at each of these seconds.
fn at(op: char, seconds: &[u32]) -> String {
    trace(
        op,
        &seconds
            .iter()
            .map(|&at| (at..at + 1, 1.0))
            .collect::<Vec<_>>(),
    )
}

/// `TRACE` in the options stands for the trace's file.
fn try_run(trace: &str, options: &str) -> anyhow::Result<Value> {
    let file = tempfile::Builder::new().prefix("a<b>&").tempfile()?;
    std::fs::write(&file, trace)?;
    let path = file.path().to_str().unwrap();
    let options = options
        .split_whitespace()
        .map(|word| if word == "TRACE" { path } else { word });
    simulate([path].into_iter().chain(options))
}

fn run(trace: &str, options: &str) -> Value {
    try_run(trace, options).unwrap()["policies"].take()
}

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap()
}

#[track_caller]
fn assert_near(value: &Value, expected: f64, margin: f64) {
    assert!(
        (number(value) - expected).abs() <= margin,
        "{value} is not {expected}"
    );
}

fn shifts(policies: &Value) -> Vec<(u32, u32)> {
    let shifts = policies["paraid"]["first_shifts"]
        .as_array()
        .unwrap()
        .iter();
    shifts
        .map(|shift| (number(&shift["at_s"]) as u32, number(&shift["gear"]) as u32))
        .collect()
}

fn gears(policies: &Value) -> Vec<u32> {
    shifts(policies).iter().map(|shift| shift.1).collect()
}

#[test]
fn a_quiet_array_uses_the_energy_worked_out_by_hand() {
    let policies = run(&at('r', &[0, 3000]), "");
    assert_near(&policies["always-on"]["joules"], 8.0 * 8.0 * 3000.0, 2.0);
    assert_near(
        &policies["always-on"]["mean_ms"],
        12.7 + 4096.0 / 175e3,
        0.001,
    );
    assert_near(
        &policies["optimal"]["joules"],
        (2.0 * 8.0 + 6.0 * 1.2) * 3000.0,
        2.0,
    );
    // Six disks spin for the first minute.
    assert_near(
        &policies["paraid"]["joules"],
        23.2 * 3000.0 + 6.0 * 6.8 * 60.0,
        50.0,
    );
    assert_eq!(policies["paraid"]["spin_up_waits"], 0);
    // Seven disks stop after 600 s and one after 660; one wakes, and the run ends 15 s late.
    let idle_j = 8.0 * 1.2 * 3015.0 + 6.8 * (8.0 * 600.0 + 60.0) + 435.0 - 15.0 * 1.2;
    assert_near(&policies["idle-timer"]["joules"], idle_j, 2.0);
    assert_eq!(policies["idle-timer"]["spin_up_waits"], 1);
}

#[test]
fn a_write_costs_parity_superblocks_and_journal() {
    let policies = run(
        &(at('r', &[0]) + "0,4096,4096,w,100"),
        "--disks 5 --gears 2,5",
    );
    let written = |policy: &str| -> Vec<f64> {
        policies[policy]["disks"]
            .as_array()
            .unwrap()
            .iter()
            .map(|disk| number(&disk["written_bytes"]))
            .collect()
    };
    // Chunk 4 is on member 4, with its parity on member 3.
    assert_eq!(
        written("always-on"),
        [1024.0, 1024.0, 1024.0, 5120.0, 5120.0]
    );
    // Each host journals those two pages in a frame of three blocks, and the sleepers' superblocks in two
    // frames of one. The shift down wrote both copies of its own superblock twice.
    assert_eq!(
        written("paraid")[..2],
        [1024.0 + 5.0 * 4096.0 + 4.0 * 4096.0; 2]
    );
}

#[test]
fn a_burst_jumps_to_the_gear_that_it_needs_within_seconds() {
    let policies = run(
        &trace('r', &[(0..900, 1.0), (900..940, 400.0), (940..1300, 1.0)]),
        "",
    );
    let [(_, 2), (up_s, 8), .., (down_s, 2)] = shifts(&policies)[..] else {
        panic!("{:?}", shifts(&policies));
    };
    assert!(up_s <= 900 + 5 + 15 && down_s < 1100, "{up_s} {down_s}");
    assert_eq!(policies["paraid"]["spin_ups"], 6);
}

#[test]
fn a_blip_wakes_nothing() {
    let policies = run(
        &trace('r', &[(0..300, 1.0), (300..301, 250.0), (301..400, 1.0)]),
        "",
    );
    assert_eq!(gears(&policies), [2]);
}

#[test]
fn a_steady_load_settles_in_the_lowest_gear_that_carries_it() {
    assert_eq!(gears(&run(&trace('r', &[(0..500, 130.0)]), "")), [4]);
}

#[test]
fn periodic_load_does_not_make_it_oscillate() {
    let bursts = |period_s: u32, count| -> Vec<_> {
        (1..=count)
            .map(|n| (n * period_s..n * period_s + 8, 300.0))
            .collect()
    };
    for period_s in [100, 300, 500] {
        let policies = run(&trace('r', &bursts(period_s, 8)), "");
        assert!(
            number(&policies["paraid"]["cycles_per_disk_day"]) <= 3.0,
            "{:?}",
            shifts(&policies)
        );
    }
    let hourly = run(&trace('r', &bursts(3600, 4)), "");
    assert!(number(&hourly["paraid"]["saved"]) > 0.9 * number(&hourly["optimal"]["saved"]));
}

#[test]
fn parking_wakes_only_the_lowest_gear_and_keeps_to_the_budget() {
    let requests = at('w', &[0, 2000, 4000, 6000, 8000]);
    let policies = run(&requests, "--park");
    assert_eq!(gears(&policies), [2, 0, 2, 0, 2, 0, 2, 0, 2]);
    assert_eq!(policies["paraid"]["spin_ups"], 8);
    assert_eq!(policies["paraid"]["spin_up_waits"], 4);
    assert!(number(&policies["paraid"]["saved"]) > number(&policies["idle-timer"]["saved"]));
    assert_eq!(
        gears(&run(&requests, "--park --set cycles_per_day=2")),
        [2, 0, 2, 0, 2]
    );
}

#[test]
fn a_full_journal_is_drained_on_every_level() {
    let requests = trace('w', &[(0..400, 2.0)]).replace(",4096,", ",1048576,");
    let small: String = requests
        .lines()
        .map(|line| format!("0,0,{}\n", line.splitn(3, ',').last().unwrap()))
        .collect();
    for level in ["0", "1", "4", "5", "6", "10"] {
        let policies = run(
            &small,
            &format!("--level {level} --gears 3,5 --chunk 64K --disk-size 128M"),
        );
        assert_eq!(gears(&policies)[..2], [3, 5], "RAID-{level}");
    }
}

#[test]
fn pins_spare_the_waits_of_a_cold_hot_zone() {
    let requests = trace('r', &[(0..6000, 0.005)]);
    for options in ["--replica-size 10%", "--replica-devices 2"] {
        let cold = try_run(&requests, options).unwrap();
        assert!(number(&cold["capacity"]) > 0.89);
        assert!(number(&cold["policies"]["paraid"]["spin_up_waits"]) > 10.0);
        let pinned = run(&requests, &format!("{options} --pin-trace TRACE"));
        assert_eq!(pinned["paraid"]["spin_ups"], 0);
        assert!(number(&pinned["paraid"]["saved"]) > 0.6);
    }
}

const VOLUME: &str = "--replica-devices 2 --volume";

/// Requests of 1 MiB, one after another, from the 1000th second on.
fn stream(op: char, count: u32, per_s: f64) -> String {
    let line = |n| {
        format!(
            "0,{},1048576,{op},{}\n",
            n * 2048,
            1000.0 + f64::from(n) / per_s
        )
    };
    at('r', &[0]) + &(0..count).map(line).collect::<String>()
}

fn sum_of_disks(policy: &Value, key: &str) -> f64 {
    let disks = policy["disks"].as_array().unwrap();
    disks[..8].iter().map(|disk| number(&disk[key])).sum()
}

#[test]
fn only_through_a_volume_do_small_writes_wake_nothing() {
    let requests = trace('w', &[(0..1, 1.0), (1000..9000, 0.001)]);
    assert_eq!(run(&requests, VOLUME)["paraid"]["spin_ups"], 0);
    let without = run(&requests, "--replica-devices 2");
    assert!(number(&without["paraid"]["spin_up_waits"]) >= 8.0);
}

#[test]
fn cold_reads_that_keep_coming_alone_wake_only_their_own_disks() {
    let policies = run(&trace('r', &[(0..80_000, 0.0002)]), VOLUME);
    assert!(number(&policies["paraid"]["spin_ups"]) <= 2.0 * 8.0 + 14.0);
}

#[test]
fn disks_are_not_stopped_under_reads_that_would_miss() {
    let policies = run(&trace('r', &[(0..2000, 0.2)]), VOLUME);
    assert_eq!(policies["paraid"]["spin_ups"], 0);
}

#[test]
fn a_volume_drains_a_stream_in_whole_stripes() {
    let requests = stream('w', 70, 1.0) + &at('w', &[3000]);
    let policies = run(
        &requests,
        &format!("{VOLUME} --set drain_age_s=1200 --set fill_s=0"),
    );
    let of = |policy, key| sum_of_disks(&policies[policy], key) / f64::from(1 << 20);
    assert!(of("paraid", "written_bytes") >= 80.0);
    assert!(of("paraid", "read_bytes") < of("always-on", "read_bytes") / 10.0);
}

#[test]
fn a_film_waits_for_one_spin_up_and_plays_while_the_disks_sleep() {
    // The second has 2 MiB of parity in a row.
    for shape in [VOLUME, "--replica-devices 3 --volume --level 6 --chunk 1M"] {
        let policies = run(
            &stream('r', 3600, 1.0),
            &format!("{shape} --disk-size 100G"),
        );
        // Each second of the first spin-up brings one request.
        let waits = number(&policies["paraid"]["spin_up_waits"]);
        assert!(waits <= 16.0, "{shape}: {waits}");
        let standby_s = sum_of_disks(&policies["paraid"], "standby_s");
        assert!(standby_s > 8.0 * 0.8 * 4600.0, "{shape}: {standby_s}");
    }
}

#[test]
fn under_a_volume_cold_reads_at_any_pace_cost_the_disks_no_more_than_always_on() {
    for gap_s in [1, 10, 30, 70, 100, 130, 200, 400, 900] {
        let policies = run(&trace('r', &[(0..20_000, 1.0 / f64::from(gap_s))]), VOLUME);
        let of = |policy| sum_of_disks(&policies[policy], "joules");
        let ratio = of("paraid") / of("always-on");
        assert!(ratio < 1.0005, "one in {gap_s} s: {ratio}");
    }
}

#[test]
fn the_ranking_follows_its_goal() {
    let requests = at('r', &[0, 500, 1000]);
    let best = |goal| try_run(&requests, goal).unwrap()["ranking"][0]["gears"][0].take();
    assert_eq!(best("--disks 5 --rank"), 2);
    assert_eq!(best("--disks 5 --rank capacity"), 4);
}

#[test]
fn the_ranking_leads_an_owner_of_ssds_to_the_volume() {
    let requests = trace('w', &[(0..1, 1.0), (1000..9000, 0.005)]);
    let report = try_run(
        &requests,
        "--disks 4 --gears 0,4 --replica-devices 2 --rank",
    )
    .unwrap();
    assert_eq!(report["ranking"][0]["volume"], true);
}

#[test]
fn a_file_name_stays_text_in_the_plot() {
    let svg = tempfile::NamedTempFile::new().unwrap();
    run(&at('r', &[0]), &format!("--svg {}", svg.path().display()));
    let svg = std::fs::read_to_string(svg).unwrap();
    assert!(svg.contains("a&#60;b&#62;&#38;") && !svg.contains("NaN") && !svg.contains("inf"));
}

#[test]
fn bad_options_are_explained() {
    for (options, words) in [
        ("--gears 1,8", "lowest gear"),
        ("--disks 65", "3 to 64 disks"),
        ("--chunk 100K", "power of two"),
        ("--disk-size 64M", "raise --disk-size"),
        ("--set speed=1", "no such setting"),
        (
            "--set wake_timeout_s=1 --park",
            "wake_timeout_s must be over",
        ),
        ("--profile es4", "es3, 36z15"),
        ("--pin 0:1M", "give --replica-size"),
        ("--replica-size 10% --pin 1T:1M", "past the array"),
        ("--replica-size 10% --pin 0:1000T", "pin less"),
        ("--svg TRACE", "overwrite the trace"),
    ] {
        let error = try_run(&at('r', &[0, 1, 2, 1000]), options)
            .unwrap_err()
            .to_string();
        assert!(error.contains(words), "{options}: {error}");
    }
}

#[test]
fn sea_splits_the_disks_as_its_paper_does_and_beats_sort_partition() {
    let schemes = &simulate(["sea", "--rates", "35"]).unwrap()["schemes"];
    assert_eq!(schemes["sea0"]["fast_disks"], 5);
    let mean_ms =
        ["sea0", "sea5", "sp", "hp", "greedy"].map(|name| number(&schemes[name]["mean_ms"]));
    assert!(mean_ms.is_sorted(), "{mean_ms:?}");
    assert!(number(&schemes["sea5"]["energy_below_sp"]) > 0.0);
}
