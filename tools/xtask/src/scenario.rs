// SPDX-License-Identifier: GPL-2.0

//! A guest test: a script below tests/ whose header says what machine it needs.

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::build::Products;
use crate::guest::Guest;
use crate::kernel::{Choice, Kernel};
use crate::options::VmOptions;
use crate::supervisor::Ending;
use crate::{host, kernel_log, Result};

const DEFAULT_TIMEOUT_S: u64 = 300;

/// Which command runs a scenario. Its folder decides.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Test,
    DebugKernelTest,
    Benchmark,
}

impl Kind {
    /// `None` for a script that is no scenario. Those named `lib` or `*-lib` are only sourced.
    fn of(script: &Path) -> Option<Self> {
        let name = name_of(script);
        if name == "lib" || name.ends_with("-lib") {
            return None;
        }
        match script.parent()?.to_str()? {
            "tests/arm64" | "tests/boot" | "tests/golden" => None,
            "tests/debug" => Some(Self::DebugKernelTest),
            "tests/bench" => Some(Self::Benchmark),
            _ => Some(Self::Test),
        }
    }
}

fn name_of(script: &Path) -> &str {
    let stem = script.file_stem().and_then(|stem| stem.to_str());
    stem.unwrap_or_default()
}

#[derive(Debug)]
pub struct Scenario {
    pub name: String,
    /// For each boot.
    pub timeout: Duration,
    pub options: VmOptions,
    boots: u64,
}

impl Scenario {
    /// Loads the named scenarios of those kinds, or all of them if none is named.
    pub fn select(kinds: &[Kind], names: &[String]) -> Result<Vec<Self>> {
        let scripts = Self::scripts(kinds)?;
        let known: Vec<&str> = scripts.iter().map(|script| name_of(script)).collect();
        if known.is_empty() {
            return Err("tests/ holds no scenario for this command".into());
        }
        if let Some(name) = names.iter().find(|name| !known.contains(&name.as_str())) {
            return Err(format!("no scenario {name}: choose from {}", known.join(", ")).into());
        }
        scripts
            .iter()
            .filter(|script| names.is_empty() || names.iter().any(|name| name == name_of(script)))
            .map(|script| Self::load(script))
            .collect()
    }

    fn scripts(kinds: &[Kind]) -> Result<Vec<PathBuf>> {
        Ok(host::sources("tests", "sh")?
            .into_iter()
            .filter(|script| Kind::of(script).is_some_and(|kind| kinds.contains(&kind)))
            .collect())
    }

    /// `script` is relative to the checkout.
    pub fn load(script: &Path) -> Result<Self> {
        let path = host::checkout().join(script);
        let mut scenario = Self::parse(name_of(script), &host::read_text(&path)?)
            .map_err(|error| format!("{}: {error}", script.display()))?;
        scenario.options.script = Some(path);
        Ok(scenario)
    }

    fn parse(name: &str, text: &str) -> Result<Self> {
        let header = |key: &str| {
            let prefix = format!("# {key}:");
            text.lines().find_map(|line| line.strip_prefix(&prefix))
        };
        let number = |key, default| match header(key).map(|value| value.trim().parse()) {
            None => Ok(default),
            Some(Ok(value)) if value > 0 => Ok(value),
            Some(_) => Err(format!("'# {key}:' needs a positive number")),
        };
        let machine = header("vm").ok_or("the header has no '# vm: OPTIONS' line")?;
        let options = VmOptions::parse(&machine.split_whitespace().collect::<Vec<_>>())?;
        if options.kernel != Choice::default() {
            return Err(
                "a scenario's folder chooses its kernel: tests/debug or tests/arm64".into(),
            );
        }
        Ok(Self {
            name: name.to_owned(),
            timeout: Duration::from_secs(number("timeout", DEFAULT_TIMEOUT_S)?),
            options,
            boots: number("boots", 1)?,
        })
    }

    /// Runs every boot on the same disks, and keeps the kernel log in target/logs.
    pub fn run(&self, kernel: &Kernel, products: &Products, output: &mut dyn Write) -> Result<()> {
        self.run_across(&[(kernel, products)], output)
    }

    /// The same, with each boot on the next of these machines.
    pub fn run_across(
        &self,
        machines: &[(&Kernel, &Products)],
        output: &mut dyn Write,
    ) -> Result<()> {
        let guest = Guest::new(&self.options)?;
        let log_path = host::target_folder("logs")?.join(format!("{}.kernel.log", self.name));
        let mut log = fs::File::create(log_path)?;
        for (boot, &(kernel, products)) in (1..=self.boots).zip(machines.iter().cycle()) {
            let timeout = Some(self.timeout * kernel.slowness());
            let products = self.options.module.then_some(products);
            let outcome = guest.boot(kernel, products, boot, timeout, output)?;
            log.write_all(outcome.kernel_log.as_bytes())?;
            let complaint = kernel_log::trouble(&outcome.kernel_log)
                .or_else(|| self.wrong_ending(boot, outcome.ending));
            if let Some(complaint) = complaint {
                return Err(format!("boot {boot} of {}: {complaint}", self.boots).into());
            }
        }
        Ok(())
    }

    fn wrong_ending(&self, boot: u64, ending: Ending) -> Option<String> {
        if boot < self.boots {
            (ending != Ending::Reset).then(|| format!("{ending} before its reset"))
        } else {
            (ending != Ending::Exited(0)).then(|| ending.to_string())
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A name selects a test, and names its log.
    #[test]
    fn every_scenario_loads_and_no_two_tests_share_a_name() {
        Scenario::select(&[Kind::Benchmark], &[]).unwrap();
        let mut names = std::collections::HashSet::new();
        for test in Scenario::select(&[Kind::Test, Kind::DebugKernelTest], &[]).unwrap() {
            assert!(names.insert(test.name.clone()), "{}", test.name);
        }
    }

    #[test]
    fn the_header_sets_the_machine_and_the_limit() {
        let scenario = Scenario::parse("a", "# vm: --disks 3\n# timeout: 20\n").unwrap();
        assert_eq!(scenario.options.disks, 3);
        assert_eq!(scenario.timeout, Duration::from_secs(20));
        assert_eq!(scenario.boots, 1);
    }

    #[test]
    fn a_header_that_would_run_nothing_is_refused() {
        assert!(Scenario::parse("a", "# timeout: 20\n").is_err());
        assert!(Scenario::parse("a", "# vm:\n# boots: 0\n").is_err());
    }

    #[test]
    fn every_boot_but_the_last_must_reset() {
        let scenario = Scenario::parse("a", "# vm:\n# boots: 2\n").unwrap();
        assert!(scenario.wrong_ending(1, Ending::Reset).is_none());
        assert!(scenario.wrong_ending(1, Ending::Exited(0)).is_some());
        assert!(scenario.wrong_ending(2, Ending::Exited(0)).is_none());
        for ending in [Ending::Reset, Ending::Exited(1), Ending::TimedOut] {
            assert!(scenario.wrong_ending(2, ending).is_some());
        }
    }
}
