// SPDX-License-Identifier: GPL-2.0

//! The energy simulator of pdadm.

pub use paraid_profile::Profile;

#[derive(clap::Subcommand)]
pub enum Command {}

pub fn run(command: Command) -> anyhow::Result<std::process::ExitCode> {
    match command {}
}
