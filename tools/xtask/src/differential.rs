// SPDX-License-Identifier: GPL-2.0

//! Runs tests/gears/differential.sh on any range of seeds.

use std::fs;
use std::process::ExitCode;
use std::time::Instant;

use crate::build::{Products, Profile};
use crate::host::Scratch;
use crate::kernel::Kernel;
use crate::root::BuildRoot;
use crate::scenario::Scenario;
use crate::{suite, Result};

const SCRIPT: &str = "tests/gears/differential.sh";
/// A hang or a crash costs the rest of its boot's seeds.
const SEEDS_PER_BOOT: u64 = 10;

pub fn test(seeds: &str, steps: &[&str]) -> Result<ExitCode> {
    let (first, end) = (seeds.split_once(".."))
        .and_then(|(first, end)| first.parse::<u64>().ok().zip(end.parse().ok()))
        .filter(|(first, end)| first < end)
        .ok_or("give a range of seeds, such as 0..52, or 7..8 for one")?;
    if steps.iter().any(|step| step.parse::<usize>().is_err()) {
        return Err("give each step by its number".into());
    }
    let root = BuildRoot::ensure()?;
    let kernel = Kernel::ensure(&root, false)?;
    let products = Products::build(&kernel, Profile::Debug)?;
    let scratch = Scratch::new()?;
    let script = scratch.path().join("script");
    let mut results = Vec::new();
    for from in (first..end).step_by(SEEDS_PER_BOOT as usize) {
        let seeds = format!("{from}..{}", end.min(from.saturating_add(SEEDS_PER_BOOT)));
        let steps = steps.join(" ");
        fs::write(&script, format!("bash /repo/{SCRIPT} {seeds} {steps}"))?;
        let mut scenario = Scenario::load(SCRIPT.as_ref())?;
        scenario.name = format!("differential-{seeds}");
        scenario.options.script = Some(script.clone());
        let start = Instant::now();
        let result = scenario.run(&kernel, &products, &mut std::io::stdout());
        results.push(suite::report(&scenario.name, start, result));
    }
    Ok(suite::total(&results))
}
