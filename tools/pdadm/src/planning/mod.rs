// SPDX-License-Identifier: GPL-2.0

//! The commands that tell a set what is coming.

mod hint;
mod layout;
mod pin;
mod plan;

use std::process::ExitCode;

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
    // A program that calls this through paraid-plan has not been through our `main`.
    crate::logger::install();
    match command {
        Command::Hint(args) => hint::run(&args),
        Command::Layout(args) => layout::run(&args).map(|()| ExitCode::SUCCESS),
        Command::Plan(args) => plan::run(&args),
        Command::Pin(args) => pin::run(&args).map(|()| ExitCode::SUCCESS),
    }
}
