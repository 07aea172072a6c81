// SPDX-License-Identifier: GPL-2.0

//! The compr commands of pdadm.

mod advise;
mod check;
pub mod codecs;
mod create;
pub mod image;
mod label;
mod running;
mod status;
mod sys;

use anyhow::Result;
pub use label::{identify, labelled_blocks};
use paraid_engine::compr::{settings::Settings, superblock::Name};
pub use running::{close, open_devices, open_found};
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
        /// algorithm, ucache_bytes, ccache_bytes, dirty_percent or dirty_age_s
        #[arg(required = true, value_name = "KEY=VALUE")]
        settings: Vec<String>,
    },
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
        } => running::open(name, &device, salvage, force)?,
        Action::Close { name } => close(name.as_str())?,
        Action::Status { name, json } => status::show(name, json)?,
        Action::Set { name, settings } => {
            Settings::default().updated(settings.iter().map(String::as_str))?;
            paraid_control::call(&["compr", "set", name.as_str(), &settings.join(" ")])?;
        }
        Action::Check(request) => return check::run(&request),
        Action::Advise(request) => advise::run(&request)?,
    }
    Ok(ExitCode::SUCCESS)
}

/// A size in the largest binary unit that leaves a whole part.
fn human(bytes: u64) -> String {
    let power = bytes.max(1).ilog(1024) as usize;
    match ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"][power] {
        "B" => format!("{bytes} B"),
        unit => format!("{:.1} {unit}", bytes as f64 / 1024f64.powi(power as i32)),
    }
}
