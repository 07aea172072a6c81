// SPDX-License-Identifier: GPL-2.0

//! Runs the tests and the demo, and reports on them.

use std::cmp::Reverse;
use std::fs::File;
use std::process::ExitCode;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;

use crate::build::Products;
use crate::root::BuildRoot;
use crate::scenario::Scenario;
use crate::{host, kernel_log, Result};

const GUESTS_AT_ONCE: usize = 2;

/// Runs the named scenarios; with no name, the host's tests and then every scenario.
/// The host's tests count as one in the total, as cargo has already itemised them.
pub fn test(names: &[&str]) -> Result<ExitCode> {
    let mut scenarios = Scenario::select(names)?;
    // Longest first, so that the run does not end with one guest working alone.
    scenarios.sort_by_key(|scenario| Reverse(scenario.timeout));

    let mut results = Vec::new();
    if names.is_empty() {
        let start = Instant::now();
        let mut cargo = host::cargo(&["test", "--workspace", "--no-fail-fast"]);
        results.push(report("host", start, host::run("cargo test", &mut cargo)));
    }
    let root = BuildRoot::ensure()?;
    results.extend(run_all(&scenarios, &root, &Products::build(&root)?));

    let passed = results.iter().filter(|&&passed| passed).count();
    let failed = results.len() - passed;
    println!("{passed} passed, {failed} failed");
    Ok(ExitCode::from(u8::from(failed > 0)))
}

pub fn demo() -> Result<()> {
    let scenarios = Scenario::select(&["gears"])?;
    let root = BuildRoot::ensure()?;
    let products = Products::build(&root)?;
    eprintln!("xtask: booting Linux {}", root.release()?);
    scenarios
        .iter()
        .try_for_each(|scenario| scenario.run(&root, &products, &mut std::io::stdout()))
}

fn run_all(scenarios: &[Scenario], root: &BuildRoot, products: &Products) -> Vec<bool> {
    let next = AtomicUsize::new(0);
    let work = || {
        let mut results = Vec::new();
        while let Some(scenario) = scenarios.get(next.fetch_add(1, Ordering::Relaxed)) {
            println!("start {}", scenario.name);
            let start = Instant::now();
            let result = run_logged(scenario, root, products);
            results.push(report(&scenario.name, start, result));
        }
        results
    };
    std::thread::scope(|scope| {
        let workers: Vec<_> = (0..GUESTS_AT_ONCE).map(|_| scope.spawn(work)).collect();
        workers
            .into_iter()
            .flat_map(|worker| worker.join().expect("a test worker panicked"))
            .collect()
    })
}

fn run_logged(scenario: &Scenario, root: &BuildRoot, products: &Products) -> Result<()> {
    let name = &scenario.name;
    let path = host::target_folder("logs")?.join(format!("{name}.log"));
    let Err(error) = scenario.run(root, products, &mut File::create(&path)?) else {
        return Ok(());
    };
    let output = kernel_log::tail(&host::read_text(&path)?);
    Err(format!("{error}\n{output}\nlogs: target/logs/{name}.log and {name}.kernel.log").into())
}

fn report(name: &str, start: Instant, result: Result<()>) -> bool {
    let seconds = start.elapsed().as_secs();
    match &result {
        Ok(()) => println!("ok    {name} ({seconds} s)"),
        Err(error) => println!("FAIL  {name} ({seconds} s): {error}"),
    }
    result.is_ok()
}
