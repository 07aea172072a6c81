// SPDX-License-Identifier: GPL-2.0

//! `pdadm doctor`

use super::summary::NONE_RUNNING;
use anyhow::Result;
use console::style;
use paraid::doctor::{self, Finding, Kind};
use paraid::set::Status;
use std::process::ExitCode;

/// Fails if it finds anything but notes.
pub fn run(name: Option<&str>) -> Result<ExitCode> {
    let sets = Status::fetch_all(name)?;
    if sets.is_empty() {
        eprintln!("{NONE_RUNNING}");
    }
    let mut outcome = ExitCode::SUCCESS;
    for set in &sets {
        let findings = doctor::findings(set);
        match findings.iter().filter(|it| it.kind != Kind::Note).count() {
            0 => println!("{}: no problem found", set.name()),
            problems => {
                println!("{}: {problems} to fix", set.name());
                outcome = ExitCode::FAILURE;
            }
        }
        for Finding {
            kind,
            problem,
            remedy,
        } in findings
        {
            let word = match kind {
                Kind::Risk => style("risk ").red(),
                Kind::Power => style("power").yellow(),
                Kind::Note => style("note "),
            };
            println!("{word}  {problem}\n       {remedy}");
        }
    }
    Ok(outcome)
}
