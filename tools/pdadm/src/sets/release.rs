// SPDX-License-Identifier: GPL-2.0

//! `pdadm release`

use super::{assemble::consent, list, question::confirm};
use anyhow::Result;
use paraid::admin::release::Plan;
use paraid_engine::superblock::Name;
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Request {
    /// The set. If it runs, nothing on it may be mounted
    #[arg(value_parser = Name::new)]
    name: Name,
    /// Go on without a disk that is missing or has lost ranges; md rebuilds it when it is added
    #[arg(long)]
    degraded: bool,
    /// Give md whatever disks there are, those that failed too, and list what holds old data
    #[arg(long)]
    force: bool,
    /// Do not ask first
    #[arg(short, long)]
    yes: bool,
    /// Its disks and replica devices, in any order. Without them, all disks are searched
    disks: Vec<PathBuf>,
}

pub fn run(request: &Request) -> Result<()> {
    let (name, consent) = (request.name, consent(request.force, request.degraded));
    let plan = Plan::new(name, consent, &request.disks)?;
    let name = name.as_str();
    if plan.is_running {
        println!("{name} will be stopped, with its array and all that is built on it.");
    }
    println!("These will cease to be {name}: {}", list(&plan.disks));
    println!("The journal will be replayed, and md's metadata moved to the start of each disk.");
    confirm(request.yes)?;
    let outcome = plan.release()?;
    for disk in &outcome.left {
        println!(
            "{disk} has failed or holds no part of the array, and keeps its data. Once the array \
             runs without it: pdadm wipe {disk}"
        );
    }
    println!("{name} is released.");
    if let Some(command) = outcome.assembly {
        println!("Next: {command}");
    }
    if outcome.has_old_data {
        println!(
            "Writes have been lost. Before you mount it, run fsck, and then mdadm --action=repair."
        );
    }
    Ok(())
}
