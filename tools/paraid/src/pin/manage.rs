// SPDX-License-Identifier: GPL-2.0

//! Adds, undoes and lists the pins of the running sets.

use super::record::{Pin, Record};
use super::scan;
use crate::{control::Control, md::Span, stack::Stack};
use anyhow::{ensure, Context, Result};
use paraid_engine::zone::EXTENT;
use serde::Serialize;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{collections::BTreeMap, rc::Rc, thread};

/// Maps the paths, and with `refresh` every pinned path too. Gives the pins of each set.
pub fn map_paths(
    paths: &[PathBuf],
    with_metadata: bool,
    refresh: bool,
) -> Result<BTreeMap<String, Vec<Pin>>> {
    let mut wanted = Vec::new();
    for path in paths {
        let path = path
            .canonicalize()
            .with_context(|| format!("cannot find {path:?}"))?;
        wanted.push((path, with_metadata));
    }
    for name in Control::open()?.running_sets()?.iter().filter(|_| refresh) {
        let pins = Record::open(name)?.pins.into_iter();
        wanted.extend(pins.map(|pin| (pin.path.into(), pin.with_metadata)));
    }
    let mut by_set = BTreeMap::<_, Vec<_>>::new();
    for (path, with_metadata) in wanted {
        let stack = match (Stack::under(&path), refresh) {
            (Err(error), true) => {
                log::error!("{error:#}; its pin stays until it is undone");
                continue;
            }
            (stack, _) => Rc::new(stack?),
        };
        let pin = scan::map_path(stack.clone(), &path, with_metadata);
        let pins = by_set.entry(stack.set.clone()).or_default();
        pins.push(pin.with_context(|| format!("cannot pin {path:?}"))?);
    }
    Ok(by_set)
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

/// Stores the pins, and with `wait` returns once they are copied. Gives false, and stores nothing,
/// if the set has full replicas.
pub fn add(name: &str, new: &[Pin], wait: bool) -> Result<bool> {
    let mut record = Record::open(name)?;
    let status = record.set.status()?;
    if status.replica_permille == 0 {
        return Ok(false);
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
    let patience = Duration::from_secs(2 * u64::from(status.settings.wake_timeout_s));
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
    Ok(true)
}

pub fn undo(path: &Path) -> Result<()> {
    // The path may be gone, or not mounted.
    let full = path.canonicalize().or_else(|_| std::path::absolute(path))?;
    let mut found = false;
    for name in Control::open()?.running_sets()? {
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
pub struct Listed {
    pub set: String,
    pub path: String,
    pub files: u64,
    pub bytes: u64,
    /// Of the members, with metadata and parity, in whole extents. Pins may share some.
    pub extent_bytes: u64,
    /// How much of that still needs a spin-up.
    pub cold_bytes: u64,
}

pub fn list() -> Result<Vec<Listed>> {
    let mut all = Vec::new();
    for name in Control::open()?.running_sets()? {
        let record = Record::open(&name)?;
        if record.pins.is_empty() && record.set.status()?.pinned_bytes > 0 {
            log::error!("{name} has pins that were not made on this machine; --clear undoes them");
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
    Ok(all)
}

/// Undoes every pin of a set, even those made on another machine.
pub fn clear(name: &str) -> Result<()> {
    Record::blank(name)?.clear()
}
