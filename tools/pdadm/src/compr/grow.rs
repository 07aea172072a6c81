// SPDX-License-Identifier: GPL-2.0

//! `pdadm compr grow`

use crate::quantity::human;
use anyhow::Result;
use paraid::compr::{grow, status};
use paraid::units;
use paraid_engine::compr::superblock::Name;

#[derive(clap::Args)]
pub struct Request {
    #[arg(value_parser = Name::new)]
    name: Name,
    /// The logical size. The default is the most that can never run out of space, or the present size
    #[arg(long, value_parser = units::size)]
    size: Option<u64>,
}

pub fn run(&Request { name, size }: &Request) -> Result<()> {
    let before = status::fetch(name.as_str())?.usage;
    grow(name, size)?;
    let after = status::fetch(name.as_str())?.usage;
    let change = |before, after| match before == after {
        true => format!("still {}", human(after)),
        false => format!("{}, from {}", human(after), human(before)),
    };
    println!(
        "{}: its size is {}; its capacity is {}",
        status::link(name.as_str()).display(),
        change(before.logical_bytes, after.logical_bytes),
        change(before.capacity_bytes, after.capacity_bytes),
    );
    if after.overcommitted {
        println!("It is overcommitted: writes fail once the compressed data takes its capacity.");
    }
    if after.logical_bytes > before.logical_bytes {
        println!("Now grow what lies on it, as with resize2fs or xfs_growfs.");
    }
    Ok(())
}
