// SPDX-License-Identifier: GPL-2.0

//! `pdadm pin`

use anyhow::Result;
use clap::ArgGroup;
use paraid::pin;
use std::path::PathBuf;

#[derive(clap::Args)]
#[group(skip)]
#[command(after_help = "Examples:\n  pdadm pin /srv/www\n  pdadm pin --undo /srv/www")]
#[command(group = ArgGroup::new("what").required(true))]
pub struct Args {
    /// Files and directories. Pinning one again follows its changes
    #[arg(group = "what")]
    paths: Vec<PathBuf>,
    /// Undo the pins of these paths
    #[arg(long, conflicts_with_all = ["list", "refresh", "clear"])]
    undo: bool,
    /// Pin only the data and its parity, as for a file system other than ext4 or XFS
    #[arg(long, conflicts_with_all = ["undo", "list", "refresh", "clear"])]
    no_metadata: bool,
    /// Return without waiting for the copies to be made
    #[arg(long, conflicts_with_all = ["undo", "list", "clear"])]
    no_wait: bool,
    /// Show the pins of every set, without waking a disk
    #[arg(long, group = "what")]
    list: bool,
    /// With --list
    #[arg(long, conflicts_with_all = ["paths", "refresh", "clear"])]
    json: bool,
    /// Pin every pinned path again, to take in new and moved files
    #[arg(long, group = "what")]
    refresh: bool,
    /// Undo every pin of this set
    #[arg(long, group = "what", value_name = "NAME")]
    clear: Option<String>,
}

pub fn run(args: &Args) -> Result<()> {
    if let Some(name) = &args.clear {
        return pin::clear(name);
    } else if args.list {
        return list(args.json);
    } else if args.undo {
        return args.paths.iter().try_for_each(|path| pin::undo(path));
    }
    let by_set = pin::map_paths(&args.paths, !args.no_metadata, args.refresh)?;
    for (name, pins) in by_set {
        if !pin::add(&name, &pins, !args.no_wait)? {
            println!("{name} has full replicas, so nothing on it needs a pin");
            continue;
        }
        for pin in pins {
            println!(
                "pinned {:?}: {} files, {} KiB",
                pin.path,
                pin.files,
                pin.bytes >> 10
            );
        }
    }
    Ok(())
}

fn list(json: bool) -> Result<()> {
    let all = pin::list()?;
    if json {
        println!("{}", serde_json::to_string_pretty(&all)?);
        return Ok(());
    }
    for pin in all {
        println!(
            "{}: {:?}: {} files, {} KiB, in {} KiB of extents ({} KiB still to copy)",
            pin.set,
            pin.path,
            pin.files,
            pin.bytes >> 10,
            pin.extent_bytes >> 10,
            pin.cold_bytes >> 10
        );
    }
    Ok(())
}
