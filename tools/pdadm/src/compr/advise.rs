// SPDX-License-Identifier: GPL-2.0

//! `pdadm compr advise`

use crate::quantity::human;
use anyhow::{Context, Result};
use paraid::compr::advise::{Advice, BreakEven, Cost, Costs, Machine, Measured, Sample};
use paraid::{power::Profile, table, units};
use paraid_engine::compr::geometry::{checked_ublock, DEFAULT_UBLOCK_BYTES};
use serde_json::{json, Value};
use std::{num::NonZeroU32, path::PathBuf};

type Metric = (&'static str, fn(Cost) -> f64);
const METRICS: [Metric; 3] = [
    ("time", |cost| cost.seconds),
    ("energy", |cost| cost.joules),
    ("energy_delay", Cost::energy_delay),
];

#[derive(clap::Args)]
pub struct Request {
    /// Files, folders or block devices that hold typical data
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// The disk: es3, 36z15, ssd or a profile's file
    #[arg(long, default_value = "es3")]
    profile: PathBuf,
    /// The watts that one busy CPU adds
    #[arg(long, default_value = "10", value_name = "WATTS", value_parser = amount)]
    cpu_watts: f64,
    /// The watts of the rest of the machine, if it is on only for this work
    #[arg(long, default_value = "0", value_name = "WATTS", value_parser = amount)]
    system_watts: f64,
    /// The CPUs that share the work [default: all]
    #[arg(long)]
    cpus: Option<NonZeroU32>,
    /// How often the data is read from the disk for each time that it is written
    #[arg(long, default_value = "1", value_name = "READS", value_parser = amount)]
    reads_per_write: f64,
    /// The unit of compression
    #[arg(long, value_name = "SIZE", default_value_t = DEFAULT_UBLOCK_BYTES, value_parser = units::size)]
    ublock: u64,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

fn amount(text: &str) -> Result<f64> {
    let number = text
        .parse()
        .ok()
        .filter(|number| (0.0..=1e6).contains(number));
    number.context("give a number from 0 to 1000000, such as 7.5")
}

pub fn run(request: &Request) -> Result<()> {
    let all_cpus = || std::thread::available_parallelism().map_or(1, |cpus| cpus.get() as u32);
    let machine = Machine {
        disk: Profile::load(&request.profile)?,
        cpu_w: request.cpu_watts,
        cpus: request.cpus.map_or_else(all_cpus, u32::from),
        system_w: request.system_watts,
        stays_on: false,
    };
    let sample = Sample::draw(&request.paths, checked_ublock(request.ublock)?)?;
    let advice = Advice::new(machine, request.reads_per_write, &sample)?;
    if sample.skipped > 0 {
        eprintln!(
            "pdadm: warning: left out what could not be read ({} items)",
            sample.skipped
        );
    }
    if cfg!(debug_assertions) {
        eprintln!(
            "pdadm: warning: this is a debug build, whose codecs are slower than the kernel's"
        );
    }
    if request.json {
        println!("{:#}", json(&advice, &sample));
        return Ok(());
    }
    println!(
        "Sampled {} of {} (files: {}). The model has {} CPUs of {} W, and a disk of {} MB/s and {} W.",
        human(sample.total_bytes.min(sample.bytes.len() as u64)),
        human(sample.total_bytes),
        sample.files,
        machine.cpus,
        machine.cpu_w,
        machine.disk.transfer_mb_s,
        machine.disk.active_w,
    );
    print_tables(&advice);
    print_verdict(&advice);
    Ok(())
}

fn json(advice: &Advice, sample: &Sample) -> Value {
    let cost = |it: Cost| json!({"seconds": it.seconds, "joules": it.joules, "joule_seconds": it.energy_delay()});
    let costs = |codec| {
        let Costs { write, read } = advice.machine.costs(codec);
        json!({"write": cost(write), "read": cost(read)})
    };
    let codec = |&(name, codec): &(&str, Measured)| {
        let break_even = METRICS.map(|(metric, of)| {
            let (wins, reads) = match advice.machine.break_even(codec, of) {
                BreakEven::Always => ("always", None),
                BreakEven::Above(reads) => ("above", Some(reads)),
                BreakEven::Below(reads) => ("below", Some(reads)),
                BreakEven::Never => ("never", None),
            };
            (metric, json!({"wins": wins, "reads_per_write": reads}))
        });
        let report = json!({
            "ratio": codec.ratio,
            "compress_mb_s": 1000.0 / codec.compress_s,
            "decompress_mb_s": 1000.0 / codec.decompress_s,
            "per_gb": costs(codec),
            "break_even": Value::from_iter(break_even),
            "saved": advice.machine.saving(codec, advice.reads_per_write),
        });
        (name.to_owned(), report)
    };
    json!({
        "sampled_bytes": sample.bytes.len(),
        "total_bytes": sample.total_bytes,
        "skipped": sample.skipped,
        "plain_per_gb": costs(Measured::PLAIN),
        "codecs": Value::from_iter(advice.codecs.iter().map(codec)),
        "saves_energy": advice.best(false).is_some(),
        "best": advice.best(false).map(|(name, _)| name),
        "best_if_disk_stays_on": advice.best(true).map(|(name, _)| name),
    })
}

fn print_tables(
    Advice {
        machine, codecs, ..
    }: &Advice,
) {
    let measured = |&(name, it): &(&str, Measured)| {
        [
            name.into(),
            format!("{:.3}", it.ratio),
            format!("{:.0}", 1000.0 / it.compress_s),
            format!("{:.0}", 1000.0 / it.decompress_s),
        ]
    };
    let headings = [
        "Measured on one CPU",
        ">ratio",
        ">compress MB/s",
        ">decompress MB/s",
    ];
    print!("\n{}", table::text(headings, codecs.iter().map(measured)));

    let modelled = |&(name, codec): &(&str, Measured)| {
        let Costs { write, read } = machine.costs(codec);
        let [[write_s, write_j, write_js], [read_s, read_j, read_js]] = [write, read].map(|it| {
            [
                format!("{:.2}", it.seconds),
                format!("{:.1}", it.joules),
                format!("{:.0}", it.energy_delay()),
            ]
        });
        [
            name.into(),
            write_s,
            write_j,
            write_js,
            read_s,
            read_j,
            read_js,
        ]
    };
    let headings = [
        "Modelled, for 1 GB",
        ">write s",
        ">J",
        ">J s",
        ">read s",
        ">J",
        ">J s",
    ];
    let rows = [("plain", Measured::PLAIN)].iter().chain(codecs);
    print!("\n{}", table::text(headings, rows.map(modelled)));

    let wins = |&(name, codec): &(&str, Measured)| {
        let [time, energy, both] = METRICS.map(|(_, of)| match machine.break_even(codec, of) {
            BreakEven::Always => "always".into(),
            BreakEven::Above(reads) => format!("over {reads:.1}"),
            BreakEven::Below(reads) => format!("under {reads:.1}"),
            BreakEven::Never => "never".into(),
        });
        [name.into(), time, energy, both]
    };
    let headings = [
        "Wins at reads per write",
        ">time",
        ">energy",
        ">energy-delay",
    ];
    print!("\n{}", table::text(headings, codecs.iter().map(wins)));
}

fn print_verdict(advice: &Advice) {
    let reads = advice.reads_per_write;
    let Some((name, saving)) = advice.best(false) else {
        println!("\nNo: compression will not save energy here (reads per write: {reads}).");
        return;
    };
    println!(
        "\nYes: {name} saves about {:.0}% of the energy (reads per write: {reads}), \
             if the disk sleeps when it is done.",
        saving * 100.0
    );
    match advice.best(true) {
        Some((name, saving)) => println!(
            "If the disk spins on anyway, {name} saves {:.0}% of what the work adds to idling.",
            saving * 100.0
        ),
        None => println!("If the disk spins on anyway, the answer is no."),
    }
}

#[test]
fn json_gives_the_verdict() {
    let sample = Sample {
        bytes: Vec::new(),
        ublock_bytes: 4096,
        files: 0,
        total_bytes: 0,
        skipped: 0,
    };
    let machine = Machine {
        disk: Profile::ES3,
        cpu_w: 0.0,
        cpus: 1,
        system_w: 0.0,
        stays_on: false,
    };
    for (ratio, saves) in [(0.5, true), (1.0, false)] {
        let codecs = vec![(
            "lzo",
            Measured {
                ratio,
                ..Measured::PLAIN
            },
        )];
        let advice = Advice {
            machine,
            reads_per_write: 1.0,
            codecs,
        };
        assert_eq!(json(&advice, &sample)["saves_energy"], saves);
    }
}
