// SPDX-License-Identifier: GPL-2.0

//! Runs tests/gears/differential.sh on any range of seeds.

use std::fs;
use std::ops::Range;
use std::process::ExitCode;
use std::time::Instant;

use crate::build::{Products, Profile};
use crate::host::Scratch;
use crate::kernel::Kernel;
use crate::root::BuildRoot;
use crate::scenario::Scenario;
use crate::seeds::Seeds;
use crate::{suite, Result};

const SCRIPT: &str = "tests/gears/differential.sh";
/// A hang or a crash costs the rest of its boot's seeds.
const SEEDS_PER_BOOT: u64 = 10;

pub fn test(seeds: &Seeds) -> Result<ExitCode> {
    let Range { start: first, end } = seeds.range;
    let steps: Vec<String> = seeds.steps.iter().map(usize::to_string).collect();
    let root = BuildRoot::ensure()?;
    let kernel = Kernel::stock(&root);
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
