// SPDX-License-Identifier: GPL-2.0

//! The commands that this crate gives pdadm.

mod hint;
mod layout;
mod pin;
mod plan;

use std::{process::ExitCode, time::Duration};

#[derive(clap::Subcommand)]
#[command(defer = true)]
pub enum Command {
    /// Tell a set what is coming: for a time, around a command, or every day
    Hint(hint::Args),
    /// Show which disks a file lies on, and which must wake to read it
    Layout(layout::Args),
    /// Order files or tasks so that few disks are needed at a time, and run a command over them
    Plan(plan::Args),
    /// Keep files in the hot zone, so that reading and overwriting them wakes nothing
    Pin(pin::Args),
}

pub fn run(command: Command) -> anyhow::Result<ExitCode> {
    match command {
        Command::Hint(args) => hint::run(&args),
        Command::Layout(args) => layout::run(&args).map(|()| ExitCode::SUCCESS),
        Command::Plan(args) => plan::run(&args),
        Command::Pin(args) => pin::run(&args).map(|()| ExitCode::SUCCESS),
    }
}

/// A number of seconds, or a time such as `1h30m`.
fn duration(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().map(Duration::try_from_secs_f64);
    let parsed = seconds.map_or_else(|| humantime::parse_duration(text).ok(), Result::ok);
    parsed.ok_or("write a time as 90, 90s, 15m or 1h30m")
}
