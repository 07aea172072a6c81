// SPDX-License-Identifier: GPL-2.0

//! `pdadm volume`

use crate::named::Named;
use anyhow::Result;
use paraid::md::Span;
use paraid::set::recovery;
use paraid::set::volume::{link, Volume};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Put a volume on the set's running, unused array. No data is copied
    Create(Named),
    /// Drain the volume and take it off, so that the array itself can be used again
    Remove {
        #[command(flatten)]
        set: Named,
        /// Give up lost ranges. If the array no longer exists, forget the volume
        #[arg(long)]
        force: bool,
    },
    /// Start the volume. The monitor does this whenever the array starts
    Start {
        #[command(flatten)]
        set: Named,
        /// Take an array with another UUID, go on with what is left of the journal, and list what is lost
        #[arg(long)]
        force: bool,
    },
    /// Drain the volume and stop it, so that mdadm can stop the array
    Stop(Named),
}

pub fn run(command: Command) -> Result<()> {
    match command {
        Command::Create(set) => {
            let array = Volume::of(set.name())?.create()?;
            show_use(set.name(), &array.0.to_string());
        }
        Command::Remove { set, force } => match Volume::of(set.name())?.remove(force)? {
            Some(array) => println!("The volume is removed: use {} again.", array.0),
            None => println!("The volume is forgotten."),
        },
        Command::Start { set, force } => {
            let status = Volume::of(set.name())?.start(force)?;
            for Span { offset, len, .. } in recovery::lost_volume_ranges(&status)? {
                println!("The volume has lost {len} bytes at byte {offset}.");
            }
            recovery::volume_losses(&status)
                .iter()
                .for_each(|line| eprintln!("{line}"));
        }
        Command::Stop(set) => Volume::of(set.name())?.stop()?,
    }
    Ok(())
}

pub fn show_use(name: &str, array: &str) {
    println!(
        "The data is now on {}, and {array} looks blank: leave it alone.",
        link(name).display()
    );
    println!(
        "Lines of fstab and crypttab that go by UUID or label hold. Change any that name {array}."
    );
    println!("LVM needs this in lvm.conf: devices {{ types = [\"blkext\", 1] }}");
}
