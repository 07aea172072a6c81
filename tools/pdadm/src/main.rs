// SPDX-License-Identifier: GPL-2.0

//! Hands each command to its module.

mod assemble;
mod cli;
mod create;
mod doctor;
mod examine;
mod manual;
mod md;
mod mkraid;
mod monitor;
mod recovery;
mod replace;
mod scan;
mod set;
mod stop;
mod sys;
mod tune;
mod units;
mod wait;
mod watch;
mod wipe;

use anyhow::Result;
use clap::Parser;
use cli::Command;
use paraid_block::{
    block, claim, direct, disk, dm, foreign, link, runtime, signature, sysfs, udev,
};
use paraid_control as control;
use std::process::ExitCode;

fn run(command: Command) -> Result<ExitCode> {
    match command {
        Command::Create(request) => create::Plan::new(&request, None)?.carry_out()?,
        Command::Mkraid(request) => mkraid::run(request)?,
        Command::Assemble(request) => return assemble::run(request),
        Command::Stop {
            name: Some(name), ..
        } => stop::one(name.as_str())?,
        Command::Stop { name: None, .. } => return stop::all(),
        Command::Status { set, json, check } => return watch::status::run(set.name(), json, check),
        Command::Shift { set, gear, wait } => tune::shift(set.name(), &gear, wait)?,
        Command::Set { set, settings } => tune::set(set.name(), &settings)?,
        Command::Sync(set) => tune::sync(set.name())?,
        Command::Scrub(set) => tune::scrub(set.name())?,
        Command::Fail { set, slot, force } => replace::fail(set.name(), slot, force)?,
        Command::Replace {
            set,
            slot,
            disk,
            force,
        } => replace::replace(set.name(), slot, &disk, force)?,
        Command::Power { set, slot, method } => tune::power(set.name(), slot, &method)?,
        Command::Regear {
            set,
            gears,
            replica_size,
        } => tune::regear(set.name(), &gears, replica_size)?,
        Command::Rotate(set) => tune::rotate(set.name())?,
        Command::Examine { disk, export: true } => return examine::export(&disk),
        Command::Examine { disk, .. } => examine::show(&disk)?,
        Command::Wipe { disks } => wipe::run(&disks)?,
        Command::Monitor(set) => monitor::run(set.name())?,
        Command::Top(set) => watch::top::run(set.name())?,
        Command::Metrics(set) => watch::metrics::run(set.name())?,
        Command::Doctor(set) => return doctor::run(set.name()),
        Command::Man { folder } => manual::write_pages(&folder)?,
        Command::Completions { shell } => manual::print_completions(shell),
        Command::Compr(command) => return paraid_compr::run(command),
        Command::Sim(command) => return paraid_sim::run(command),
        Command::Plan(command) => return paraid_plan::run(command),
    }
    Ok(ExitCode::SUCCESS)
}

/// Prints every error, and fails if there was one.
fn report(outcomes: impl IntoIterator<Item = Result<()>>) -> ExitCode {
    let errors = outcomes.into_iter().filter_map(Result::err);
    errors.fold(ExitCode::SUCCESS, |_, error| {
        eprintln!("pdadm: {error:#}");
        ExitCode::FAILURE
    })
}

fn main() -> ExitCode {
    sys::end_quietly_on_a_closed_pipe();
    run(Command::parse()).unwrap_or_else(|error| report([Err(error)]))
}
