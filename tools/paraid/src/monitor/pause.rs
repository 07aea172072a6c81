// SPDX-License-Identifier: GPL-2.0

//! Holds md's check or repair at its start, until it can read the disks and not their replicas.
//!
//! md refuses to lower `sync_max` under a running check. So the check is frozen, which neither
//! scripts nor `mdadm --wait` take for its end, and begun again with no room to move.

use crate::system::{runtime, sysfs};
use crate::{block::Device, md::Array};
use anyhow::Result;
use std::{fs, io::Write};

/// Lists each paused array with its old `sync_max`, so that a new monitor can resume it.
const RECORD: &str = "paused";

pub fn begin(name: &str, array: &Array, action: &str) -> Result<()> {
    let chunk_sectors = (array.number("chunk_size") / 512).max(1);
    let start = (array.number("sync_min") / chunk_sectors * chunk_sectors).to_string();
    let limit = array.read("sync_max");
    writeln!(runtime::open(name, RECORD)?, "{} {limit}", array.0 .0)?;
    array.write("sync_action", "frozen")?;
    let held = array
        .write("sync_min", &start)
        .and_then(|()| array.write("sync_max", &start))
        .and_then(|()| forget_stripes(array));
    // Unfreeze even after an error, since a frozen array would not rebuild.
    array.write("sync_action", action).and(held)
}

/// RAID-4, 5 and 6 would check the stripes that they have cached without reading them again.
fn forget_stripes(array: &Array) -> Result<()> {
    let size = array.read("stripe_cache_size");
    if size.is_empty() {
        return Ok(());
    }
    // md keeps 17 at least. Growing adds empty stripes, and shrinking drops the oldest.
    let resize = |size: &str| array.write("stripe_cache_size", size);
    ["17", "64", "17"]
        .into_iter()
        .try_for_each(resize)
        .and(resize(&size))
}

/// Lets every array that was paused for this set go on.
pub fn end(name: &str) -> Result<()> {
    let record = runtime::path(name, RECORD);
    if !record.exists() {
        return Ok(());
    }
    // The first line for an array has the administrator's own limit.
    for line in sysfs::text(&record).lines().rev() {
        let Some((array, limit)) = line.split_once(' ') else {
            continue;
        };
        let array = Array(Device(array.into()));
        if array.is_frozen() {
            array.write("sync_action", "idle")?;
        }
        if array.attribute("sync_max").exists() {
            array.write("sync_max", limit)?;
        }
    }
    Ok(fs::remove_file(record)?)
}
