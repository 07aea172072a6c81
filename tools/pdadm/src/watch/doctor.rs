// SPDX-License-Identifier: GPL-2.0

//! `pdadm doctor`

use super::summary::NONE_RUNNING;
use crate::compr::watched::Watched;
use anyhow::Result;
use console::style;
use paraid::doctor::{self, Finding, Kind};
use std::process::ExitCode;

/// Fails if it finds anything but notes.
pub fn run(name: Option<&str>) -> Result<ExitCode> {
    let mut outcome = check_kernel();
    let Watched { sets, devices } = Watched::fetch(name)?;
    if sets.is_empty() && devices.is_empty() {
        eprintln!("{NONE_RUNNING}");
    }
    let of_sets = (sets.iter()).map(|set| (set.name().to_owned(), doctor::findings(set)));
    let of_devices = (devices.iter()).map(|(name, status)| {
        (
            format!("compr {name}"),
            doctor::compr::findings(name, status),
        )
    });
    for (name, findings) in of_sets.chain(of_devices) {
        match findings.iter().filter(|it| it.kind != Kind::Note).count() {
            0 => println!("{name}: no problem found"),
            problems => {
                println!("{name}: {problems} to fix");
                outcome = ExitCode::FAILURE;
            }
        }
        findings.iter().for_each(show);
    }
    Ok(outcome)
}

/// It is silent unless it fails, as apt runs it every time.
pub fn check_kernel() -> ExitCode {
    let Some(finding) = doctor::kernel::finding() else {
        return ExitCode::SUCCESS;
    };
    println!(
        "{}",
        style("paraid: WARNING: do not reboot yet").red().bold()
    );
    show(&finding);
    ExitCode::FAILURE
}

fn show(finding: &Finding) {
    let word = match finding.kind {
        Kind::Risk => style("risk ").red(),
        Kind::Power => style("power").yellow(),
        Kind::Note => style("note "),
    };
    let text = format!("{}\n{}", finding.problem, finding.remedy);
    println!("{word}  {}", text.replace('\n', "\n       "));
}
