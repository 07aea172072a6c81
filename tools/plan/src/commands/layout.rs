// SPDX-License-Identifier: GPL-2.0

//! `pdadm layout`

use crate::set::Set;
use crate::stack::{Access, FileMap, Level};
use crate::Disks;
use anyhow::Result;
use serde::Serialize;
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

#[derive(Serialize)]
struct Layout {
    set: String,
    bytes: u64,
    starting_disk: Option<usize>,
    stripe_factor: usize,
    stripe_size: Option<u64>,
    disks: Disks,
    /// Those that hold parts with no replica.
    wake_in_lowest_gear: Disks,
    /// Those of them that are not spinning.
    wake: Disks,
    #[serde(skip_serializing_if = "Option::is_none")]
    pieces: Option<Vec<Piece>>,
}

#[derive(Serialize)]
struct Piece {
    offset: u64,
    length: u64,
    disk: usize,
    device: Option<String>,
    disk_offset: u64,
}

pub fn run(args: &Args) -> Result<()> {
    let map = FileMap::open(&args.path)?;
    let bytes = args.path.metadata()?.len();
    let set = Set::open(&map.stack.set)?;
    let status = set.status()?;
    let mut starting_disk = None;
    map.map(0..bytes, Access::Locate, |_, span| {
        starting_disk.get_or_insert(span.slot);
    });
    let cold = set.cold_disks(map.spans(0..bytes, Access::Read), status.sleepers())?;
    let array = &map.stack.array;
    let mut layout = Layout {
        set: set.name,
        bytes,
        starting_disk,
        stripe_factor: map.disks_for(0..bytes, Access::Locate).count(),
        stripe_size: (array.level != Level::Mirrored).then_some(array.chunk_bytes),
        disks: map.disks_for(0..bytes, Access::Read),
        wake_in_lowest_gear: cold,
        wake: cold.without(status.active()),
        pieces: None,
    };
    if args.pieces {
        let native_offset = status.number("native_offset")?;
        let paths: Vec<_> = (0..Disks::MAX).map(|slot| status.disk_path(slot)).collect();
        let pieces = layout.pieces.insert(Vec::new());
        map.map(0..bytes, Access::Read, |offset, span| {
            pieces.push(Piece {
                offset,
                length: span.len,
                disk: span.slot,
                device: paths[span.slot].clone(),
                disk_offset: native_offset + span.offset,
            });
        });
    }
    match args.json {
        true => println!("{}", serde_json::to_string_pretty(&layout)?),
        false => print(&layout),
    }
    Ok(())
}

fn print(layout: &Layout) {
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
