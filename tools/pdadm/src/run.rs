// SPDX-License-Identifier: GPL-2.0

//! Hands each command to its module.

use crate::sets::{
    adopt, assemble, create, examine, grow, mkraid, probe, release, replace, tune, volume,
};
use crate::{cli::Command, compr, manual, planning, report::report, watch};
use anyhow::Result;
use clap::Parser;
use paraid::admin::tune::{choose_power_method, configure};
use paraid::{admin::stop, admin::wipe::wipe, monitor, sys};
use std::process::ExitCode;

fn run(command: Command) -> Result<ExitCode> {
    match command {
        Command::Probe(request) => return probe::run(&request),
        Command::Adopt(request) => adopt::run(request)?,
        Command::Release(request) => release::run(&request)?,
        Command::Create(request) => create::run(request)?,
        Command::Mkraid(request) => mkraid::run(&request)?,
        Command::Assemble(request) => return assemble::run(request),
        Command::Volume(command) => volume::run(command)?,
        Command::Stop {
            name: Some(name), ..
        } => stop::one(name.as_str())?,
        Command::Stop { name: None, .. } => return stop::all().map(report),
        Command::Status { set, json, check } => return watch::status::run(set.name(), json, check),
        Command::Shift { set, gear, wait } => tune::shift(set.name(), &gear, wait)?,
        Command::Set { set, settings } => configure(set.name(), &settings)?,
        Command::Sync(set) => tune::sync(set.name())?,
        Command::Scrub(set) => tune::scrub(set.name())?,
        Command::Fail { set, slot, force } => replace::fail(set.name(), slot, force)?,
        Command::Replace {
            set,
            slot,
            disk,
            force,
        } => replace::replace(set.name(), slot, &disk, force)?,
        Command::Add {
            set,
            disk,
            spare,
            force,
        } => grow::add(set.name(), &disk, spare, force)?,
        Command::Grow(set) => grow::grow(set.name())?,
        Command::Attach {
            set,
            devices,
            force,
        } => grow::attach(set.name(), &devices, force)?,
        Command::Detach { set, device } => grow::detach(set.name(), &device)?,
        Command::Power { set, slot, method } => choose_power_method(set.name(), slot, method)?,
        Command::Regear {
            set,
            gears,
            replica_size,
            journal_size,
        } => tune::regear(set.name(), &gears, replica_size, journal_size)?,
        Command::Rotate(set) => tune::rotate(set.name())?,
        Command::Examine { disk, export: true } => return examine::export(&disk),
        Command::Examine { disk, .. } => examine::show(&disk)?,
        Command::Wipe { disks } => wipe(&disks, |disk| println!("Wiped {disk}."))?,
        Command::Monitor(set) => monitor::run(set.name())?,
        Command::Why { set, json } => watch::why::run(set.name(), json)?,
        Command::Top(set) => watch::top::run(set.name())?,
        Command::Metrics(set) => watch::metrics::run(set.name())?,
        Command::Doctor { kernel: true, .. } => return Ok(watch::doctor::check_kernel()),
        Command::Doctor { set, .. } => return watch::doctor::run(set.name()),
        Command::Man { folder } => manual::write_pages(&folder)?,
        Command::Completions { shell } => manual::print_completions(shell),
        Command::Compr(command) => return compr::run(command),
        Command::Sim(command) => return paraid_sim::run(command),
        Command::Plan(command) => return planning::run(command),
    }
    Ok(ExitCode::SUCCESS)
}

pub fn main() -> ExitCode {
    crate::logger::install();
    let outcome = sys::process::end_quietly_on_a_closed_pipe()
        .map_err(anyhow::Error::from)
        .and_then(|()| run(Command::parse()));
    outcome.unwrap_or_else(|error| report([error]))
}
