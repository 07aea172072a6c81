// SPDX-License-Identifier: GPL-2.0

//! Removes the engine's safeguards one at a time, in a copy, and requires its tests to notice.

use std::fs;
use std::path::Path;
use std::process::{Command, Output};

use crate::{host, Result};

const ENGINE: &str = "rust/engine";
const LIST: &str = "rust/engine/tests/mutants.txt";
/// A mutant that hangs the simulator for this long counts as noticed.
const TIMEOUT_S: &str = "600";
/// This failure says only that a branch was not reached, and proves no harm.
const UNREACHED: &str = "no seed reached";

/// One edit of one file of the engine.
struct Mutant<'a> {
    name: &'a str,
    file: &'a str,
    old: &'a str,
    new: &'a str,
}

impl<'a> Mutant<'a> {
    /// A paragraph of the list: the name, the file, `- OLD` and `+ NEW`.
    fn parse(paragraph: &'a str) -> Option<Self> {
        let mut lines = paragraph.lines();
        Some(Self {
            name: lines.next()?,
            file: lines.next()?,
            old: lines.next()?.strip_prefix("- ")?,
            new: lines.next()?.strip_prefix('+')?.trim(),
        })
    }

    /// Its file in a workspace, as yet unchanged.
    fn source(&self, workspace: &Path) -> Result<String> {
        let source = host::read_text(&workspace.join(ENGINE).join(self.file))?;
        match source.matches(self.old).count() {
            1 => Ok(source),
            count => Err(format!("{}: {} has its text {count} times", self.name, self.file).into()),
        }
    }
}

fn parse(list: &str) -> Result<Vec<Mutant<'_>>> {
    let paragraphs = list.split("\n\n").filter(|text| !text.starts_with('#'));
    paragraphs
        .map(|text| Mutant::parse(text).ok_or(format!("{LIST}: cannot read {text:?}").into()))
        .collect()
}

/// Makes a workspace that holds only the engine.
fn copy_engine(copy: &Path) -> Result<()> {
    let checkout = host::checkout();
    let manifest = Path::new(ENGINE).join("Cargo.toml");
    for file in host::sources(ENGINE, "rs")?.into_iter().chain([manifest]) {
        host::create_folder(copy.join(&file).parent().unwrap_or(copy))?;
        fs::copy(checkout.join(&file), copy.join(&file))?;
    }
    let workspace = host::read_text(&checkout.join("Cargo.toml"))?;
    fs::write(
        copy.join("Cargo.toml"),
        workspace.replace(", \"tools/*\"", ""),
    )?;
    fs::copy(checkout.join("Cargo.lock"), copy.join("Cargo.lock"))?;
    Ok(())
}

fn test(copy: &Path, arguments: &[&str]) -> Result<Output> {
    let mut command = Command::new("timeout");
    command.current_dir(copy).arg(TIMEOUT_S);
    command.arg(host::cargo(&[]).get_program());
    command.args(["test", "--test", "crash"]).args(arguments);
    Ok(command.env("RUST_BACKTRACE", "0").output()?)
}

/// The tests that fail on the copy as it is.
fn failures(copy: &Path) -> Result<Vec<String>> {
    let built = test(copy, &["--no-run"])?;
    if !built.status.success() {
        return Err(String::from_utf8_lossy(&built.stderr).into_owned().into());
    }
    // The single cases are quick, so they go first.
    for filter in ["cases::", "no_flushed_write"] {
        let run = test(copy, &[filter])?;
        let text = String::from_utf8_lossy(&run.stdout);
        if !text.contains("test result:") {
            return Ok(vec!["a hang".into()]);
        }
        if !run.status.success() && !text.contains(UNREACHED) {
            let lines = text.lines().filter_map(|line| line.strip_prefix("test "));
            let names = lines.filter_map(|line| line.strip_suffix(" ... FAILED"));
            return Ok(names.map(String::from).collect());
        }
    }
    Ok(Vec::new())
}

/// Runs every mutant, or those named.
pub fn run(names: &[String]) -> Result<()> {
    let list = host::read_text(&host::checkout().join(LIST))?;
    let mut mutants = parse(&list)?;
    if let Some(name) = names
        .iter()
        .find(|&name| mutants.iter().all(|one| one.name != name))
    {
        return Err(format!("{LIST} has no mutant {name}").into());
    }
    mutants.retain(|mutant| names.is_empty() || names.iter().any(|name| name == mutant.name));
    let copy = host::target_folder("mutants")?;
    let _lock = host::lock(&copy)?;
    copy_engine(&copy)?;
    if let Some(name) = failures(&copy)?.first() {
        return Err(format!("{name} fails without any mutant").into());
    }
    let mut missed = Vec::new();
    for mutant in &mutants {
        let (path, source) = (copy.join(ENGINE).join(mutant.file), mutant.source(&copy)?);
        fs::write(&path, source.replace(mutant.old, mutant.new))?;
        let failed = failures(&copy);
        fs::write(&path, source)?;
        match failed?.as_slice() {
            [] => {
                println!("{}: MISSED", mutant.name);
                missed.push(mutant.name);
            }
            tests => println!("{}: caught by {}", mutant.name, tests.join(", ")),
        }
    }
    if !missed.is_empty() {
        return Err(format!("no test notices {}", missed.join(", ")).into());
    }
    println!("All {} mutants were caught.", mutants.len());
    Ok(())
}

#[test]
fn every_mutant_still_fits_the_engine() {
    let list = host::read_text(&host::checkout().join(LIST)).unwrap();
    for mutant in parse(&list).unwrap() {
        mutant.source(host::checkout()).unwrap();
    }
}
