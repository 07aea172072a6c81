// SPDX-License-Identifier: GPL-2.0

//! The command line of pdadm.

mod assemble;

mod create;
mod disk;
mod mkraid;
mod raidtab;
mod status;

use anyhow::{ensure, Result};
use clap::Parser;
use paraid_control as control;
use paraid_engine::superblock::Name;
use std::{path::PathBuf, process::ExitCode};

/// Administers paraid sets: RAID members that let their disks sleep.
#[derive(Parser)]
#[command(version)]
enum Command {
    /// Format disks as a new set, and start it
    Create(create::Request),
    /// Make a set and its md array from a raidtab
    Mkraid(mkraid::Request),
    /// Start a set, from the disks given or else from those found
    Assemble {
        #[arg(value_parser = Name::new)]
        name: Name,
        /// Start although a disk is missing or stale; its member fails for good
        #[arg(long)]
        degraded: bool,
        disks: Vec<PathBuf>,
    },
    /// Wake every disk, drain the journal and remove the members
    Stop {
        #[arg(value_parser = Name::new)]
        name: Name,
    },
    /// Show one set or all of them, without waking a disk
    Status {
        #[arg(value_parser = Name::new)]
        name: Option<Name>,
        #[arg(long)]
        json: bool,
    },
    /// Hold a gear, or with `auto` follow the load
    Shift {
        #[arg(value_parser = Name::new)]
        name: Name,
        /// A number of spinning disks, `top` or `auto`
        gear: String,
        /// Return only when the gear is reached
        #[arg(long)]
        wait: bool,
    },
    /// Change settings, which are stored on the disks
    Set {
        #[arg(value_parser = Name::new)]
        name: Name,
        #[arg(required = true, value_name = "KEY=VALUE")]
        settings: Vec<String>,
    },
    /// Drain the journal and refresh every replica
    Sync {
        #[arg(value_parser = Name::new)]
        name: Name,
    },
    /// Show a disk's superblock
    Examine { disk: PathBuf },
    #[command(flatten)]
    Compr(paraid_compr::Command),
    #[command(flatten)]
    Sim(paraid_sim::Command),
    #[command(flatten)]
    Plan(paraid_plan::Command),
}

fn run(command: Command) -> Result<ExitCode> {
    match command {
        Command::Create(request) => create::run(&request)?,
        Command::Mkraid(request) => mkraid::run(request)?,
        Command::Assemble {
            name,
            degraded,
            disks,
        } => assemble::start(name, degraded, disks)?,
        Command::Stop { name } => assemble::stop(name)?,
        Command::Status { name, json } => status::show(name, json)?,
        Command::Shift { name, gear, wait } => {
            ensure!(!gear.contains(char::is_whitespace), "a gear is one word");
            control::call(&["shift", name.as_str(), &gear])?;
            if wait {
                status::wait(name)?;
            }
        }
        Command::Set { name, settings } => {
            control::call(&["set", name.as_str(), &settings.join(" ")])?;
        }
        Command::Sync { name } => {
            control::call(&["sync", name.as_str()])?;
            status::wait(name)?;
        }
        Command::Examine { disk } => disk::examine(&disk)?,
        Command::Compr(command) => return paraid_compr::run(command),
        Command::Sim(command) => return paraid_sim::run(command),
        Command::Plan(command) => return paraid_plan::run(command),
    }
    Ok(ExitCode::SUCCESS)
}

fn main() -> ExitCode {
    // SAFETY: The default action is valid for any signal. It keeps a closed pipe quiet.
    unsafe { libc::signal(libc::SIGPIPE, libc::SIG_DFL) };
    match run(Command::parse()) {
        Ok(code) => code,
        Err(error) => {
            eprintln!("pdadm: {error:#}");
            ExitCode::FAILURE
        }
    }
}
