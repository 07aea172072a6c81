// SPDX-License-Identifier: GPL-2.0

//! Hints, file layouts and the batch planner of paraid.

#[derive(clap::Subcommand)]
pub enum Command {}

pub fn run(command: Command) -> anyhow::Result<std::process::ExitCode> {
    match command {}
}
