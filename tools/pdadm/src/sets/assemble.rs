// SPDX-License-Identifier: GPL-2.0

//! `pdadm assemble`

use crate::report::report;
use anyhow::Result;
use paraid::admin::assemble::{self, Event, Leftover};
use paraid::set::{recovery, Status};
use paraid::{block::Device, md::Span};
use paraid_engine::request::Consent;
use paraid_engine::superblock::Name;
use std::{path::PathBuf, process::ExitCode};

#[derive(clap::Args)]
pub struct Request {
    /// The set to start
    #[arg(value_parser = Name::new, required_unless_present_any = ["scan", "incremental"])]
    name: Option<Name>,
    /// Start although a disk is missing or stale; its member fails until it is replaced
    #[arg(long)]
    degraded: bool,
    /// Start with whatever disks there are, taking back those that failed, and list what is lost
    #[arg(long, requires = "name")]
    force: bool,
    /// Start every set that is found, and open every compr device
    #[arg(long, conflicts_with = "name")]
    scan: bool,
    /// For udev: start this disk's set if all of it is there, or open it as a compr device
    #[arg(long, value_name = "DEVICE", conflicts_with_all = ["name", "scan", "degraded"])]
    incremental: Option<PathBuf>,
    /// Its disks, in any order. Without them, all free disks are searched
    disks: Vec<PathBuf>,
}

pub fn consent(force: bool, degraded: bool) -> Consent {
    match (force, degraded) {
        (true, _) => Consent::Force,
        (false, true) => Consent::Degraded,
        (false, false) => Consent::Strict,
    }
}

pub fn run(request: Request) -> Result<ExitCode> {
    let consent = consent(request.force, request.degraded);
    match (request.name, request.incremental) {
        (Some(name), _) => {
            let set = assemble::named(name, consent, &request.disks)?;
            match consent {
                Consent::Force => show_losses(&set)?,
                _ => show_advice(&set),
            }
        }
        (None, Some(path)) => assemble::incremental(&Device::at(path)?, &show_event)?,
        (None, None) => return Ok(report(assemble::everything(consent, &show_event)?)),
    }
    Ok(ExitCode::SUCCESS)
}

fn show_event(event: Event) {
    match event {
        Event::Started(set) => {
            show_advice(set);
            println!("Started {}.", set.name());
        }
        Event::Waits(name, reason) => println!("{name} waits: {reason}"),
        Event::Opened(device) => println!("Opened the compr device on {device}."),
        Event::Leftover {
            set,
            device,
            slot,
            kind,
        } => match kind {
            Leftover::OtherSet => {
                println!("{device} belongs to another set named {set}, and is left alone.")
            }
            Leftover::Returned => {
                println!("{device} is back. Next: pdadm replace {set} {slot} {device}")
            }
            Leftover::Replaced => {
                println!("{device} was slot {slot} of {set}, which now has another disk.")
            }
        },
    }
}

/// Says what a set that has just started needs, if anything.
pub fn show_advice(set: &Status) {
    if set.failed_slots().next().is_some() {
        eprintln!("pdadm: warning: {} is degraded.", set.name());
    }
    for line in recovery::advice(set) {
        eprintln!("{line}");
    }
}

fn show_losses(set: &Status) -> Result<()> {
    let missing: Vec<_> = set.failed_slots().collect();
    for slot in &missing {
        println!("Slot {slot} is missing.");
    }
    let ranges = recovery::lost_ranges(set)?;
    for Span { slot, offset, len } in &ranges {
        println!("Slot {slot} has lost {len} bytes at byte {offset} of its member.");
    }
    let unknown: Vec<_> = recovery::unknown_losses(set).collect();
    unknown.iter().for_each(|line| println!("{line}"));
    if ranges.is_empty() && unknown.is_empty() {
        println!("No disk that is here has lost anything.");
    }
    println!(
        "Next: {}",
        recovery::forced_md_assembly(set, None, &missing)
    );
    Ok(())
}
