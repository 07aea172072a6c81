// SPDX-License-Identifier: GPL-2.0

//! Answers whether compression would save energy.

mod model;
mod sample;

use crate::{codecs::Codecs, human, image::Image, sys::thread_seconds};
use anyhow::{ensure, Context, Result};
use model::{BreakEven, Cost, Costs, Machine, Measured};
use paraid_engine::compr::cblock::{pack, unpack, Algorithm};
use paraid_engine::compr::geometry::{charge, checked_ublock, DEFAULT_UBLOCK_BYTES};
use paraid_engine::compr::settings::parse_size;
use paraid_profile::Profile;
use sample::Sample;
use serde_json::{json, Value};
use std::{num::NonZeroU32, path::PathBuf};

/// A smaller saving is within the error of the model.
const WORTHWHILE: f64 = 0.05;
/// A small sample is packed over and over, for the clock to see at least this much of it.
const TIMED_BYTES: usize = 2 << 20;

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
    #[arg(long, value_name = "SIZE", default_value_t = DEFAULT_UBLOCK_BYTES, value_parser = parse_size)]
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

/// Packs and unpacks the sample as the driver would, checksums included.
fn measure(algorithm: Algorithm, sample: &[u8], ublock_bytes: usize) -> Result<Measured> {
    let (mut codecs, passes) = (Codecs::default(), TIMED_BYTES.div_ceil(sample.len()));
    // Filled, so that page faults are not timed.
    let (mut packed, mut unpacked) = (vec![1; sample.len()], vec![1; sample.len()]);
    let mut labels = Vec::new();
    let start_s = thread_seconds();
    for _ in 0..passes {
        let pairs = sample
            .chunks(ublock_bytes)
            .zip(packed.chunks_mut(ublock_bytes));
        let each = pairs.map(|(ublock, into)| pack::<Image>(&mut codecs, algorithm, ublock, into));
        labels = each.collect::<Result<_, _>>()?;
    }
    let middle_s = thread_seconds();
    for _ in 0..passes {
        let pairs = packed
            .chunks(ublock_bytes)
            .zip(unpacked.chunks_mut(ublock_bytes));
        for (&label, (cblock, ublock)) in labels.iter().zip(pairs) {
            unpack::<Image>(&mut codecs, label, &cblock[..label.len as usize], ublock)?;
        }
    }
    let end_s = thread_seconds();
    ensure!(
        unpacked == sample,
        "{} changed the data: please report this",
        algorithm.name()
    );
    let stored = labels
        .iter()
        .filter(|label| label.len > 0)
        .map(|label| charge(label.len));
    let gigabytes = (passes * sample.len()) as f64 / 1e9;
    Ok(Measured {
        ratio: stored.map(f64::from).sum::<f64>() / sample.len() as f64,
        compress_s: (middle_s - start_s) / gigabytes,
        decompress_s: (end_s - middle_s) / gigabytes,
    })
}

struct Advice {
    machine: Machine,
    reads_per_write: f64,
    codecs: Vec<(&'static str, Measured)>,
}

impl Advice {
    /// The codec that saves the most energy, if any saves enough.
    fn best(&self, stays_on: bool) -> Option<(&'static str, f64)> {
        let machine = Machine {
            stays_on,
            ..self.machine
        };
        let savings = (self.codecs.iter())
            .map(|&(name, codec)| (name, machine.saving(codec, self.reads_per_write)));
        savings
            .max_by(|a, b| a.1.total_cmp(&b.1))
            .filter(|&(_, saving)| saving >= WORTHWHILE)
    }

    fn json(&self, sample: &Sample) -> Value {
        let cost = |it: Cost| json!({"seconds": it.seconds, "joules": it.joules, "joule_seconds": it.energy_delay()});
        let costs = |codec| {
            let Costs { write, read } = self.machine.costs(codec);
            json!({"write": cost(write), "read": cost(read)})
        };
        let codec = |&(name, codec): &(&str, Measured)| {
            let break_even = METRICS.map(|(metric, of)| {
                let (wins, reads) = match self.machine.break_even(codec, of) {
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
                "saved": self.machine.saving(codec, self.reads_per_write),
            });
            (name.to_owned(), report)
        };
        json!({
            "sampled_bytes": sample.bytes.len(),
            "total_bytes": sample.total_bytes,
            "skipped": sample.skipped,
            "plain_per_gb": costs(Measured::PLAIN),
            "codecs": Value::from_iter(self.codecs.iter().map(codec)),
            "saves_energy": self.best(false).is_some(),
            "best": self.best(false).map(|(name, _)| name),
            "best_if_disk_stays_on": self.best(true).map(|(name, _)| name),
        })
    }

    fn print(&self) {
        println!("\nMeasured on one CPU   ratio  compress MB/s  decompress MB/s");
        for (name, it) in &self.codecs {
            println!(
                "{name:<20}{:>7.3}{:>15.0}{:>17.0}",
                it.ratio,
                1000.0 / it.compress_s,
                1000.0 / it.decompress_s
            );
        }
        println!("\nModelled, for 1 GB  write s       J      J s   read s       J      J s");
        for &(name, codec) in [("plain", Measured::PLAIN)].iter().chain(&self.codecs) {
            let Costs { write, read } = self.machine.costs(codec);
            let cells = [write, read].map(|it| {
                format!(
                    "{:>9.2}{:>8.1}{:>9.0}",
                    it.seconds,
                    it.joules,
                    it.energy_delay()
                )
            });
            println!("{name:<18}{}", cells.concat());
        }
        println!("\nWins at reads per write        time       energy energy-delay");
        for &(name, codec) in &self.codecs {
            let cells = METRICS.map(|(_, of)| match self.machine.break_even(codec, of) {
                BreakEven::Always => "always".into(),
                BreakEven::Above(reads) => format!("over {reads:.1}"),
                BreakEven::Below(reads) => format!("under {reads:.1}"),
                BreakEven::Never => "never".into(),
            });
            println!("{name:<22}{:>13}{:>13}{:>13}", cells[0], cells[1], cells[2]);
        }
        let reads = self.reads_per_write;
        let Some((name, saving)) = self.best(false) else {
            println!("\nNo: compression will not save energy here (reads per write: {reads}).");
            return;
        };
        println!(
            "\nYes: {name} saves about {:.0}% of the energy (reads per write: {reads}), \
             if the disk sleeps when it is done.",
            saving * 100.0
        );
        match self.best(true) {
            Some((name, saving)) => println!(
                "If the disk spins on anyway, {name} saves {:.0}% of what the work adds to idling.",
                saving * 100.0
            ),
            None => println!("If the disk spins on anyway, the answer is no."),
        }
    }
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
    let algorithms = Algorithm::ALL
        .into_iter()
        .filter(|&it| it != Algorithm::None);
    let codecs = algorithms.map(|it| {
        Ok((
            it.name(),
            measure(it, &sample.bytes, request.ublock as usize)?,
        ))
    });
    let advice = Advice {
        machine,
        reads_per_write: request.reads_per_write,
        codecs: codecs.collect::<Result<_>>()?,
    };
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
        println!("{:#}", advice.json(&sample));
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
    advice.print();
    Ok(())
}

#[test]
fn text_is_worth_compressing_and_noise_is_not() {
    let folder = tempfile::tempdir().unwrap();
    let verdict = |name: &str, bytes: &[u8]| {
        let path = folder.path().join(name);
        std::fs::write(&path, bytes).unwrap();
        let sample = Sample::draw(&[path], DEFAULT_UBLOCK_BYTES).unwrap();
        let codec = measure(Algorithm::Lzo, &sample.bytes, 16 << 10).unwrap();
        // With CPUs that are free and many, the answer does not depend on this machine's speed.
        let machine = Machine {
            disk: Profile::ES3,
            cpu_w: 0.0,
            cpus: 1000,
            system_w: 0.0,
            stays_on: false,
        };
        let advice = Advice {
            machine,
            reads_per_write: 1.0,
            codecs: vec![("lzo", codec)],
        };
        advice.json(&sample)["saves_energy"].clone()
    };
    let mut noise = vec![0; 20 << 10];
    fastrand::Rng::with_seed(1).fill(&mut noise);
    assert_eq!(verdict("noise", &noise), false);
    assert_eq!(
        verdict("text", "some words, ".repeat(9000).as_bytes()),
        true
    );
}
