// SPDX-License-Identifier: GPL-2.0

//! `pdadm layout`

use anyhow::Result;
use paraid::stack::FileLayout;
use std::path::PathBuf;

#[derive(clap::Args)]
#[group(skip)]
#[command(after_help = "Examples:\n  pdadm layout /srv/film.mkv")]
pub struct Args {
    path: PathBuf,
    /// Also show where each piece of the file lies on each disk
    #[arg(long)]
    pieces: bool,
    #[arg(long)]
    json: bool,
}

pub fn run(args: &Args) -> Result<()> {
    let layout = FileLayout::of(&args.path, args.pieces)?;
    match args.json {
        true => println!("{}", serde_json::to_string_pretty(&layout)?),
        false => print(&layout),
    }
    Ok(())
}

fn print(layout: &FileLayout) {
    let or_none = |number: Option<u64>| number.map_or("none".into(), |it| it.to_string());
    let starting_disk = layout.starting_disk.map(|slot| slot as u64);
    println!("set:           {}", layout.set);
    println!("starting disk: {}", or_none(starting_disk));
    println!("stripe factor: {}", layout.stripe_factor);
    println!("stripe size:   {}", or_none(layout.stripe_size));
    println!("disks:         {}", layout.disks);
    println!(
        "a read wakes:  {} (in the lowest gear: {})",
        layout.wake, layout.wake_in_lowest_gear
    );
    for piece in layout.pieces.iter().flatten() {
        println!(
            "{} bytes from {} are on disk {} ({}) at {}",
            piece.length,
            piece.offset,
            piece.disk,
            piece.device.as_deref().unwrap_or("missing"),
            piece.disk_offset
        );
    }
}
