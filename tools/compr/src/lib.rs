// SPDX-License-Identifier: GPL-2.0

//! The compr commands of pdadm.

#[derive(clap::Subcommand)]
pub enum Command {}

pub fn run(command: Command) -> anyhow::Result<std::process::ExitCode> {
    match command {}
}
