// SPDX-License-Identifier: GPL-2.0

//! Plays seeded sequences of faults on plain md and on md over paraid, and compares what is left.
//!
//! It overwrites the first two of `$DISKS`. tests/gears/differential.sh runs it in a guest.

mod array;
mod contents;
mod disks;
mod mapping;
mod oracle;
mod plan;
mod play;
#[path = "../src/seeds.rs"]
mod seeds;
mod set;
mod stack;
mod transcript;

use std::process::ExitCode;
use std::time::Instant;

use clap::Parser;

use disks::Disks;
use plan::Plan;
use play::{Play, Reached};
use seeds::Seeds;

type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error>>;

const NO_DISKS: &str = "it runs in a guest with two disks";

fn main() -> ExitCode {
    run().unwrap_or_else(|error| {
        eprintln!("differential: {error}");
        ExitCode::FAILURE
    })
}

fn run() -> Result<ExitCode> {
    let seeds = Seeds::parse();
    let devices = std::env::var("DISKS").or(Err(NO_DISKS))?;
    let [plain, paraid, ..] = devices.split(' ').collect::<Vec<_>>()[..] else {
        return Err(NO_DISKS.into());
    };
    let mut disks = [Disks::new("plain", plain)?, Disks::new("paraid", paraid)?];

    transcript::watch_for_hangs();
    let (mut reached, mut failed) = (Reached::new(), Vec::new());
    for seed in seeds.range {
        let (plan, start) = (Plan::new(seed), Instant::now());
        println!("seed {seed}: {}", plan.layout);
        let mut play = Play::new(&plan.layout, &mut disks, &mut reached);
        match play.run(&plan.steps, &seeds.steps) {
            Ok(()) => println!("ok    seed {seed} ({} s)", start.elapsed().as_secs()),
            Err(error) => {
                println!("{}FAIL  seed {seed}: {error}", transcript::take());
                failed.push(seed);
            }
        }
        play.tear_down()?;
        transcript::take();
    }
    for (event, count) in reached {
        println!("{count:6} {event}");
    }
    if !failed.is_empty() {
        return Err(format!("these seeds failed: {failed:?}").into());
    }
    Ok(ExitCode::SUCCESS)
}
