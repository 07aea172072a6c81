// SPDX-License-Identifier: GPL-2.0

//! `pdadm probe`

use anyhow::{ensure, Result};
use indicatif::HumanBytes;
use paraid::probe::trial::{Outcome, Trial};
use paraid::probe::{self, command_name, Options, Report, Verdict};
use paraid::{block::Device, table, units};
use paraid_engine::common::scsi::Probe;
use serde_json::{json, Value};
use std::{env::consts::ARCH, path::PathBuf, process::ExitCode, time::Duration};

const VERSION: &str = env!("CARGO_PKG_VERSION");
/// An interrupt waits for this long.
const MAX_REST: Duration = Duration::from_secs(600);

#[derive(clap::Args)]
pub struct Request {
    /// Leave each disk stopped for this long, to see that it stays so
    #[arg(long, default_value = "15s", value_name = "TIME", value_parser = parse_rest)]
    rest: Duration,
    /// Also try disks that say they are flash, as some USB bridges do of a hard disk
    #[arg(long)]
    flash: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Disks that are not in use. Each is stopped up to three times, and never written
    #[arg(required = true)]
    disks: Vec<PathBuf>,
}

fn parse_rest(text: &str) -> Result<Duration> {
    let rest = units::duration(text)?;
    ensure!(rest <= MAX_REST, "give at most 10m");
    Ok(rest)
}

/// The command line that probes these disks, for other commands to suggest.
pub fn command<'a>(disks: impl Iterator<Item = &'a Device>) -> String {
    disks.fold("pdadm probe".into(), |line, disk| {
        format!("{line} {}", disk.whole())
    })
}

/// Fails if a disk cannot be read at the end.
pub fn run(request: &Request) -> Result<ExitCode> {
    let options = Options {
        rest: request.rest,
        flash: request.flash,
    };
    let candidates = probe::claim(&request.disks)?;
    let (kernel, rest_s) = (probe::kernel_release(), request.rest.as_secs_f64());
    if !request.json {
        println!("pdadm {VERSION} on Linux {kernel}, {ARCH}; each stop lasts {rest_s} s");
    }
    let mut reports = Vec::new();
    for candidate in &candidates {
        let report = candidate.probe(&options)?;
        if !request.json {
            show(&report);
        }
        reports.push(report);
    }
    if request.json {
        let disks: Vec<_> = reports.iter().map(to_json).collect();
        let all = json!({"pdadm": VERSION, "kernel": kernel, "architecture": ARCH, "rest_s": rest_s, "disks": disks});
        println!("{all:#}");
    }
    let failed = reports.iter().any(|report| report.verdict.is_failure());
    Ok(ExitCode::from(u8::from(failed)))
}

/// A word for what happened, and the evidence for it.
fn outcome(trial: &Trial) -> (&'static str, String) {
    let (word, evidence) = match trial.outcome {
        Outcome::Refused([0, 0, 0]) => ("refused", "no sense data"),
        Outcome::Refused([key, code, qualifier]) => {
            return (
                "refused",
                format!("sense {key:x}/{code:02x}/{qualifier:02x}"),
            )
        }
        Outcome::Ignored => ("ignored", "no sign of a stop"),
        Outcome::Woke => ("woke", "started again unasked"),
        Outcome::NoStart => ("stuck", "could not be read afterwards"),
        Outcome::Stopped(Some(Probe::Readiness)) => ("stopped", "TEST UNIT READY"),
        Outcome::Stopped(Some(Probe::Condition)) => ("stopped", "REQUEST SENSE"),
        Outcome::Stopped(Some(Probe::AtaMode)) => ("stopped", "CHECK POWER MODE"),
        Outcome::Stopped(None) => ("stopped", "the time to start"),
    };
    (word, evidence.into())
}

fn advice(report: &Report) -> &'static str {
    match report.verdict {
        Verdict::Stops => "It stops and starts, with no setting needed.",
        Verdict::NeedsAta => "It stops by ATA's command. Once it is in a set, run: pdadm power NAME SLOT ata",
        Verdict::KeepsSpinning => "It shows no lasting stop by a command that paraid would use, so expect no saving.",
        Verdict::DoesNotStart => "It did not start again: cycle its power. In a set, it needs: pdadm power NAME SLOT none",
        Verdict::Unreadable => "It cannot be read, and was not stopped: see the kernel log.",
        Verdict::NotScsi => "It has no power control, and would only be left idle.",
        Verdict::Flash => "It says that it is flash, and would only be left idle. --flash tries it anyway.",
    }
}

fn show(report: &Report) {
    let disk = &report.identity;
    let firmware = (!disk.firmware.is_empty()).then(|| format!("firmware {}", disk.firmware));
    let facts = [
        Some(disk.model.clone()).filter(|model| !model.is_empty()),
        firmware,
        Some(HumanBytes(disk.size_bytes).to_string()),
        Some(format!(
            "sectors {}/{}",
            disk.logical_sector_bytes, disk.physical_sector_bytes
        )),
        (!disk.drivers.is_empty()).then(|| format!("through {}", disk.drivers.join(" "))),
        disk.usb_id.as_ref().map(|id| format!("USB {id}")),
    ];
    let facts: Vec<_> = facts.into_iter().flatten().collect();
    println!("\n{}: {}", disk.name, facts.join(", "));
    let row = |trial: &Trial| {
        let (word, evidence) = outcome(trial);
        let [stop, start] = [trial.stop_time, trial.start_time].map(|time| match word {
            "refused" => "-".into(),
            _ => format!("{:.1} s", time.as_secs_f64()),
        });
        let command = command_name(trial.command).into();
        [command, word.into(), stop, start, evidence]
    };
    if !report.trials.is_empty() {
        let headings = ["COMMAND", "RESULT", ">STOP", ">START", "EVIDENCE"];
        for line in table::lines(headings, report.trials.iter().map(row)) {
            println!("  {line}");
        }
    }
    println!("  {}", advice(report));
    if report.trials.iter().any(|it| it.works() && !it.spun_up()) {
        println!("  It said that it had stopped, but started too quickly for platters at rest.");
    }
}

fn to_json(report: &Report) -> Value {
    let trial = |trial: &Trial| {
        let (result, evidence) = outcome(trial);
        json!({
            "command": command_name(trial.command),
            "result": result,
            "evidence": evidence,
            "stop_s": trial.stop_time.as_secs_f64(),
            "start_s": trial.start_time.as_secs_f64(),
        })
    };
    let mut value = json!(report.identity);
    value["trials"] = report.trials.iter().map(trial).collect();
    value["verdict"] = json!(report.verdict);
    value
}
