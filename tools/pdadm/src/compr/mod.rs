// SPDX-License-Identifier: GPL-2.0

//! `pdadm compr`

mod advise;
mod check;
mod create;
mod grow;
mod status;
pub(crate) mod watched;

use anyhow::Result;
use paraid::compr::{close, configure, open};
use paraid_engine::compr::superblock::Name;
use std::{path::PathBuf, process::ExitCode};

#[derive(clap::Subcommand)]
#[command(defer = true)]
pub enum Command {
    /// Make and run compressing block devices
    #[command(subcommand)]
    Compr(Action),
}

#[derive(clap::Subcommand)]
#[command(defer = true)]
pub enum Action {
    /// Format a block device, and open it as /dev/compr/NAME
    Create(create::Request),
    /// Open a formatted device as /dev/compr/NAME, recovering it if it crashed
    Open {
        #[arg(value_parser = Name::new)]
        name: Name,
        device: PathBuf,
        /// If the log is damaged, go back to the moment before the damage
        #[arg(long)]
        salvage: bool,
        /// Open it although it also holds another signature
        #[arg(long, short)]
        force: bool,
    },
    /// Write everything out, save the ccache and remove the device
    Close {
        #[arg(value_parser = Name::new)]
        name: Name,
    },
    /// Show one open device or all of them, without touching a disk
    Status {
        #[arg(value_parser = Name::new)]
        name: Option<Name>,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Change the settings of an open device, which are stored on its disk
    Set {
        #[arg(value_parser = Name::new)]
        name: Name,
        /// algorithm, ucache_bytes, ccache_bytes, table_cache_bytes, dirty_percent or dirty_age_s
        #[arg(required = true, value_name = "KEY=VALUE")]
        settings: Vec<String>,
    },
    /// Take up a larger disk, or a larger logical size, while the device is in use
    Grow(grow::Request),
    /// Verify a closed device or an image without changing it, and without the module
    Check(check::Request),
    /// Say whether compressing this data would save energy on this machine
    Advise(advise::Request),
}

pub fn run(Command::Compr(action): Command) -> Result<ExitCode> {
    match action {
        Action::Create(request) => create::run(&request)?,
        Action::Open {
            name,
            device,
            salvage,
            force,
        } => open(name, &device, salvage, force)?,
        Action::Close { name } => close(name.as_str())?,
        Action::Status { name, json } => status::show(name, json)?,
        Action::Set { name, settings } => configure(name, &settings)?,
        Action::Grow(request) => grow::run(&request)?,
        Action::Check(request) => return check::run(&request),
        Action::Advise(request) => advise::run(&request)?,
    }
    Ok(ExitCode::SUCCESS)
}
