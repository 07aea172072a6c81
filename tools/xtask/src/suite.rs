// SPDX-License-Identifier: GPL-2.0

//! Runs the tests, the benchmarks and the demo, and reports on them.

use std::cmp::Reverse;
use std::fs::File;
use std::process::ExitCode;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;

use crate::arm64::Pages;
use crate::build::{Products, Profile};
use crate::kernel::{Choice, Kernel};
use crate::root::BuildRoot;
use crate::scenario::{Kind, Scenario};
use crate::{host, kernel_log, Result};

/// A guest spends much of its time waiting, so three keep two processors busy.
const GUESTS_AT_ONCE: usize = 3;
const ON_ARM64: [&str; 5] = ["gears", "disks", "golden", "volume-reset", "compr-golden"];

/// Runs the named scenarios. With no name it runs them all, after the host's tests on the stock
/// kernel, and with those of tests/debug on the debug kernel.
/// The host's tests count as one in the total, as cargo has already itemised them.
pub fn test(names: &[String], choice: Choice) -> Result<ExitCode> {
    let kinds: &[Kind] = match choice.debug_kernel {
        true => &[Kind::Test, Kind::DebugKernelTest],
        false => &[Kind::Test],
    };
    let mut scenarios = Scenario::select(kinds, names)?;
    // Longest first, so that the run does not end with one guest working alone.
    scenarios.sort_by_key(|scenario| Reverse(scenario.timeout));

    // The host's tests need the packages that this installs.
    let root = BuildRoot::ensure()?;
    let mut results = Vec::new();
    if names.is_empty() && choice == Choice::default() {
        let start = Instant::now();
        let mut cargo = host::cargo(&["test", "--workspace", "--no-fail-fast"]);
        results.push(report("host", start, host::run("cargo test", &mut cargo)));
        let start = Instant::now();
        let mut cargo = host::cargo(&["test", "--lib", "--target-dir", "target"]);
        cargo.args(["--manifest-path", "tools/fuzz/Cargo.toml"]);
        results.push(report("fuzz", start, host::run("cargo test", &mut cargo)));
    }
    let kernel = Kernel::ensure(&root, choice)?;
    let products = Products::build(&kernel, Profile::Debug)?;
    results.extend(run_all(&scenarios, &kernel, &products));
    Ok(total(&results))
}

/// Moves disks between all three stock kernels, and then runs the main scenarios on those of arm64.
pub fn arm64() -> Result<ExitCode> {
    let root = BuildRoot::ensure()?;
    let mut machines = Vec::new();
    for arm64 in [None, Some(Pages::Small), Some(Pages::Large)] {
        let kernel = Kernel::ensure(
            &root,
            Choice {
                arm64,
                debug_kernel: false,
            },
        )?;
        machines.push((Products::build(&kernel, Profile::Debug)?, kernel));
    }
    let machines: Vec<_> = machines
        .iter()
        .map(|(products, kernel)| (kernel, products))
        .collect();
    let mut results = Vec::new();
    let (moves, start) = (
        Scenario::load("tests/arm64/moves.sh".as_ref())?,
        Instant::now(),
    );
    let result = moves.run_across(&machines, &mut std::io::stdout());
    results.push(report(&moves.name, start, result));
    for (kernel, products) in machines.iter().rev() {
        let Some((_, pages)) = kernel.arm64 else {
            continue;
        };
        let mut scenarios = Scenario::select(&[Kind::Test], &ON_ARM64.map(String::from))?;
        for scenario in &mut scenarios {
            scenario.name += &format!("-{}", pages.flavour());
        }
        results.extend(run_all(&scenarios, kernel, products));
    }
    Ok(total(&results))
}

/// Runs the named benchmarks, or all, one at a time so that none disturbs another.
pub fn bench(names: &[String]) -> Result<ExitCode> {
    let scenarios = Scenario::select(&[Kind::Benchmark], names)?;
    let root = BuildRoot::ensure()?;
    let kernel = Kernel::stock(&root);
    let products = Products::build(&kernel, Profile::Release)?;
    let run = |scenario: &Scenario| {
        println!("start {}", scenario.name);
        let start = Instant::now();
        let result = scenario.run(&kernel, &products, &mut std::io::stdout());
        report(&scenario.name, start, result)
    };
    Ok(total(&scenarios.iter().map(run).collect::<Vec<_>>()))
}

pub fn demo() -> Result<()> {
    let scenarios = Scenario::select(&[Kind::Test], &["gears".into(), "asleep".into()])?;
    let root = BuildRoot::ensure()?;
    let kernel = Kernel::stock(&root);
    let products = Products::build(&kernel, Profile::Debug)?;
    eprintln!("xtask: booting Linux {}", root.release()?);
    scenarios
        .iter()
        .try_for_each(|scenario| scenario.run(&kernel, &products, &mut std::io::stdout()))
}

pub fn total(results: &[bool]) -> ExitCode {
    let passed = results.iter().filter(|&&passed| passed).count();
    let failed = results.len() - passed;
    println!("{passed} passed, {failed} failed");
    ExitCode::from(u8::from(failed > 0))
}

fn run_all(scenarios: &[Scenario], kernel: &Kernel, products: &Products) -> Vec<bool> {
    let next = AtomicUsize::new(0);
    let work = || {
        let mut results = Vec::new();
        while let Some(scenario) = scenarios.get(next.fetch_add(1, Ordering::Relaxed)) {
            println!("start {}", scenario.name);
            let start = Instant::now();
            let result = run_logged(scenario, kernel, products);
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

fn run_logged(scenario: &Scenario, kernel: &Kernel, products: &Products) -> Result<()> {
    let name = &scenario.name;
    let path = host::target_folder("logs")?.join(format!("{name}.log"));
    let Err(error) = scenario.run(kernel, products, &mut File::create(&path)?) else {
        return Ok(());
    };
    let output = kernel_log::tail(&host::read_text(&path)?);
    Err(format!("{error}\n{output}\nlogs: target/logs/{name}.log and {name}.kernel.log").into())
}

pub fn report(name: &str, start: Instant, result: Result<()>) -> bool {
    let seconds = start.elapsed().as_secs();
    match &result {
        Ok(()) => println!("ok    {name} ({seconds} s)"),
        Err(error) => println!("FAIL  {name} ({seconds} s): {error}"),
    }
    result.is_ok()
}
