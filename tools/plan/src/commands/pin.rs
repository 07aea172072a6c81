// SPDX-License-Identifier: GPL-2.0

//! `pdadm pin`

use crate::pin::{survey, Pin, Record};
use crate::stack::{Span, Stack};
use anyhow::{ensure, Context, Result};
use clap::ArgGroup;
use paraid_engine::zone::EXTENT;
use serde::Serialize;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{collections::BTreeMap, rc::Rc, thread};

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
        return Record::blank(name)?.clear();
    } else if args.list {
        return list(args.json);
    } else if args.undo {
        return args.paths.iter().try_for_each(|path| undo(path));
    }
    let mut wanted = Vec::new();
    for path in &args.paths {
        let path = path
            .canonicalize()
            .with_context(|| format!("cannot find {path:?}"))?;
        wanted.push((path, !args.no_metadata));
    }
    for name in paraid_control::running_sets()?
        .iter()
        .filter(|_| args.refresh)
    {
        let pins = Record::open(name)?.pins.into_iter();
        wanted.extend(pins.map(|pin| (pin.path.into(), pin.with_metadata)));
    }
    let mut by_set = BTreeMap::<_, Vec<_>>::new();
    for (path, with_metadata) in wanted {
        let stack = match (Stack::under(&path), args.refresh) {
            (Err(error), true) => {
                eprintln!("pdadm: {error:#}; its pin stays until it is undone");
                continue;
            }
            (stack, _) => Rc::new(stack?),
        };
        let pin = survey(stack.clone(), &path, with_metadata);
        let pins = by_set.entry(stack.set.clone()).or_default();
        pins.push(pin.with_context(|| format!("cannot pin {path:?}"))?);
    }
    by_set
        .iter()
        .try_for_each(|(name, pins)| add(name, pins, !args.no_wait))
}

fn extents(pin: &Pin) -> impl Iterator<Item = Span> + '_ {
    pin.spans.iter().flat_map(|&Span { slot, offset, len }| {
        let offsets = (offset..offset + len).step_by(EXTENT as usize);
        offsets.map(move |offset| Span {
            slot,
            offset,
            len: EXTENT,
        })
    })
}

fn add(name: &str, new: &[Pin], wait: bool) -> Result<()> {
    let mut record = Record::open(name)?;
    let status = record.set.status()?;
    if status.number("replica_permille")? == 0 {
        println!("{name} has full replicas, so nothing on it needs a pin");
        return Ok(());
    }
    let mut pins = record.pins.clone();
    for pin in new {
        pins.retain(|old| old.path != pin.path);
        pins.push(pin.clone());
    }
    record.replace(pins)?;
    let mut cold = new.iter().flat_map(extents).collect::<Vec<_>>();
    let set = record.into_set();
    // Copying needs the disks, which may take this long to start.
    let patience = Duration::from_secs(2 * status.number("wake_timeout_s")?);
    let mut last_progress = Instant::now();
    while wait && !cold.is_empty() {
        ensure!(
            last_progress.elapsed() < patience,
            "the pins are stored, but {} KiB are not being copied: see `pdadm status {name}`",
            (cold.len() as u64 * EXTENT) >> 10
        );
        thread::sleep(Duration::from_millis(200));
        let left = set.cold(&cold)?;
        if left.len() < cold.len() {
            last_progress = Instant::now();
        }
        cold = left;
    }
    for pin in new {
        println!(
            "pinned {:?}: {} files, {} KiB",
            pin.path,
            pin.files,
            pin.bytes >> 10
        );
    }
    Ok(())
}

fn undo(path: &Path) -> Result<()> {
    // The path may be gone, or not mounted.
    let full = path.canonicalize().or_else(|_| std::path::absolute(path))?;
    let mut found = false;
    for name in paraid_control::running_sets()? {
        let mut record = Record::open(&name)?;
        let mut pins = record.pins.clone();
        pins.retain(|pin| Path::new(&pin.path) != full);
        if pins.len() < record.pins.len() {
            record.replace(pins)?;
            found = true;
        }
    }
    ensure!(found, "{full:?} is not one of the pins that --list shows");
    Ok(())
}

#[derive(Serialize)]
struct Listed {
    set: String,
    path: String,
    files: u64,
    bytes: u64,
    /// Of the members, with metadata and parity, in whole extents. Pins may share some.
    extent_bytes: u64,
    /// How much of that still needs a spin-up.
    cold_bytes: u64,
}

fn list(json: bool) -> Result<()> {
    let mut all = Vec::new();
    for name in paraid_control::running_sets()? {
        let record = Record::open(&name)?;
        if record.pins.is_empty() && record.set.status()?.number("pinned_bytes")? > 0 {
            eprintln!(
                "pdadm: {name} has pins that were not made on this machine; --clear undoes them"
            );
        }
        for pin in &record.pins {
            let cold = record.set.cold(&extents(pin).collect::<Vec<_>>())?;
            all.push(Listed {
                set: name.clone(),
                path: pin.path.to_string_lossy().into(),
                files: pin.files,
                bytes: pin.bytes,
                extent_bytes: pin.spans.iter().map(|span| span.len).sum(),
                cold_bytes: cold.len() as u64 * EXTENT,
            });
        }
    }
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
