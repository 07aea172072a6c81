// SPDX-License-Identifier: GPL-2.0

//! Prints the simulated figures of the manual, and the simulator's own speed and memory.
//!
//! Its argument is a folder of traces. Without one it runs only what needs none.

use anyhow::{Context, Result};
use paraid_sim::simulate;
use serde_json::Value;
use std::io::{BufWriter, Write};
use std::{fs, path::Path, time::Instant};
use tempfile::NamedTempFile;

/// A trace, and options. `TRACE` stands for its file.
const RUNS: [(&str, &str); 19] = [
    ("msr-rsrch_1", "--replica-devices 2 --volume"),
    ("msr-web_0-head", "--replica-devices 2 --volume"),
    ("vm-bursts", "--replica-devices 2 --volume"),
    ("web-day", "--replica-devices 2 --volume"),
    ("web-day", "--gears 2,4,8"),
    ("web-day", "--gears 2,3,4,5"),
    ("vm-bursts", "--gears 2,4,8"),
    ("vm-bursts", "--gears 4,8"),
    ("vm-bursts", "--gears 2,4,8 --set queue_ms=1000"),
    ("vm-bursts", "--gears 6,8"),
    ("msr-web_0-head", "--gears 2,4,8"),
    ("msr-web_0-head", "--gears 2,4,8 --disk-size 20T"),
    ("msr-rsrch_1", "--gears 2,4,8"),
    ("msr-rsrch_1", "--gears 2,4,8 --park"),
    ("msr-rsrch_1", "--replica-size 10%"),
    ("msr-rsrch_1", "--replica-size 10% --replica-devices 2"),
    ("web-day", "--replica-size 10% --pin-trace TRACE"),
    ("web-day", "--replica-size 10%"),
    ("vm-bursts", "--replica-size 10%"),
];

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap_or(f64::NAN)
}

fn print_policies(report: &Value) {
    let policies = &report["policies"];
    for name in ["always-on", "idle-timer", "paraid", "optimal"] {
        let of = |key| number(&policies[name][key]);
        let against = |other: &str, key| of(key) / number(&policies[other][key]);
        print!(
            "  {name:10} {:5.1}% saved ({:3.0}% of optimal), {:3} spin-ups, {:4.1} cycles a day",
            100.0 * of("saved"),
            100.0 * against("optimal", "saved"),
            of("spin_ups"),
            of("cycles_per_disk_day"),
        );
        if name != "optimal" {
            print!(
                ", mean {:.1} ms ({:.2}x), p99 {:.0} ms ({:.2}x), {} waits",
                of("mean_ms"),
                against("always-on", "mean_ms"),
                of("p99_ms"),
                against("always-on", "p99_ms"),
                of("spin_up_waits"),
            );
        }
        println!();
    }
    println!("  capacity {:.1}%", 100.0 * number(&report["capacity"]));
}

fn replay_traces(folder: &Path) -> Result<()> {
    for (name, options) in RUNS {
        let path = folder.join(format!("{name}.csv.gz"));
        fs::metadata(&path).with_context(|| format!("{path:?}"))?;
        let path = path.to_str().context("the folder's name is not UTF-8")?;
        println!("{name} {options}");
        let words = options
            .split(' ')
            .map(|word| if word == "TRACE" { path } else { word });
        match simulate([path].into_iter().chain(words)) {
            Ok(report) => print_policies(&report),
            Err(error) => println!("  refused: {error}"),
        }
    }
    Ok(())
}

/// The process's own processor time, which other load on the machine does not stretch.
fn cpu_s() -> Result<f64> {
    const TICKS_PER_S: f64 = 100.0;
    let stat = fs::read_to_string("/proc/self/stat")?;
    let fields = stat.rsplit(") ").next().unwrap_or_default().split(' ');
    Ok(fields
        .skip(11)
        .take(2)
        .map(str::parse::<f64>)
        .sum::<Result<f64, _>>()?
        / TICKS_PER_S)
}

/// A trace of random 4 KiB requests.
fn scattered(requests: u64, gap_ms: u64, write_percent: u8) -> Result<NamedTempFile> {
    let file = NamedTempFile::new()?;
    let mut random = fastrand::Rng::with_seed(1);
    let mut out = BufWriter::new(&file);
    for index in 0..requests {
        let op = if random.u8(..100) < write_percent {
            "Write"
        } else {
            "Read"
        };
        writeln!(
            out,
            "{},host,0,{op},{},4096,0",
            index * gap_ms * 10_000,
            random.u64(..8 << 20) * 4096
        )?;
    }
    out.flush()?;
    drop(out);
    Ok(file)
}

fn simulate_file(trace: &NamedTempFile, options: &[&str]) -> Result<Value> {
    let path = trace.path().to_str().context("TMPDIR is not UTF-8")?;
    simulate([path].into_iter().chain(options.iter().copied()))
}

fn replay_cold_reads() -> Result<()> {
    const HOURS: u64 = 48;
    for gap_s in [7200, 900, 5] {
        println!("One every {gap_s} s for {HOURS} hours");
        let trace = scattered(HOURS * 3600 / gap_s, gap_s * 1000, 0)?;
        print_policies(&simulate_file(
            &trace,
            &["--replica-devices", "2", "--volume"],
        )?);
    }
    Ok(())
}

/// Times a whole run, from text to report, at 20 requests a second.
fn time(requests: u64, write_percent: u8, replica_size: &str) -> Result<()> {
    let trace = scattered(requests, 50, write_percent)?;
    let (began, began_cpu_s) = (Instant::now(), cpu_s()?);
    let report = simulate_file(&trace, &["--replica-size", replica_size])?;
    let status = fs::read_to_string("/proc/self/status")?;
    let saved = |policy| 100.0 * number(&report["policies"][policy]["saved"]);
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:"));
    println!(
        "  {requests} requests, {write_percent}% writes, replicas {replica_size}: {:.0} a second, {:.0} a processor second, peak memory {}; {:.1}% saved, optimal {:.1}%",
        requests as f64 / began.elapsed().as_secs_f64(),
        requests as f64 / (cpu_s()? - began_cpu_s),
        peak.unwrap_or_default().trim(), saved("paraid"), saved("optimal")
    );
    Ok(())
}

fn main() -> Result<()> {
    println!("Speed of pdadm sim, all four policies together");
    for (requests, write_percent, replica_size) in [
        (1_000_000, 0, "full"),
        (1_000_000, 0, "10%"),
        (1_000_000, 30, "10%"),
        // 56 hours.
        (4_000_000, 30, "full"),
    ] {
        time(requests, write_percent, replica_size)?;
    }
    println!("Cold reads through a volume (modelled)");
    replay_cold_reads()?;
    println!("SEA, against SP (modelled)");
    for (name, score) in simulate(["sea"])?["schemes"]
        .as_object()
        .into_iter()
        .flatten()
    {
        let change = |key| -100.0 * number(&score[key]);
        println!(
            "  {name:6} response {:+.1}%, energy {:+.1}%",
            change("response_below_sp"),
            change("energy_below_sp")
        );
    }
    match std::env::args_os().nth(1) {
        Some(folder) => {
            println!("Traces, on RAID-5 and es3 disks (modelled)");
            replay_traces(Path::new(&folder))
        }
        None => {
            println!("For the traces' figures, run make bench TRACES=FOLDER.");
            Ok(())
        }
    }
}
