// SPDX-License-Identifier: GPL-2.0

//! The signatures of file systems, arrays, partition tables and whatever else is not ours.

use super::{device::Device, direct::Disk, signature};
use crate::system::{program, sysfs};
use anyhow::{Context, Result};
use std::path::Path;

struct Signature {
    offset: u64,
    kind: String,
    usage: String,
}

/// blkid stops at the first RAID signature, and names none of several. wipefs lists them all.
fn list(path: &Path) -> Result<Vec<Signature>> {
    let options = [
        "--no-act",
        "--noheadings",
        "--output=OFFSET,TYPE,USAGE",
        "--",
    ];
    let listing = program::run("wipefs", &[&options.map(Path::new)[..], &[path]].concat())?;
    let disk = Disk::open(path, false)?;
    let parse = |line: &str| {
        let mut words = line.split_whitespace();
        Some(Signature {
            offset: u64::from_str_radix(words.next()?.strip_prefix("0x")?, 16).ok()?,
            kind: words.next()?.into(),
            usage: words.next().unwrap_or("").into(),
        })
    };
    let mut found = Vec::new();
    for line in listing.lines() {
        found.push(parse(line).with_context(|| format!("cannot understand wipefs: {line}"))?);
    }
    found.retain(|it| it.kind != signature::KIND || !signature::is_at(&disk, it.offset));
    Ok(found)
}

/// What has taken the whole disk around a partition. md, for one, leaves the table in place.
fn around(partition: &Device) -> Result<Option<String>> {
    let whole = partition.whole();
    if whole == *partition {
        return Ok(None);
    }
    let holds = |part: &Device, offset: u64| {
        let start = sysfs::number(part.attribute("start")) * 512;
        (start..start + part.size_bytes()).contains(&offset)
    };
    let parts = whole.partitions();
    let taker = list(&whole.path())?.into_iter().find(|it| {
        ["raid", "crypto"].contains(&&*it.usage) && !parts.iter().any(|part| holds(part, it.offset))
    });
    Ok(taker.map(|it| format!("{} on {whole}", it.kind)))
}

/// The kinds of signature that a disk or an image holds, other than ours.
pub fn kinds(path: &Path) -> Result<Option<String>> {
    kinds_before(path, u64::MAX)
}

/// The same, for those that lie before the byte `end`.
pub fn kinds_before(path: &Path, end: u64) -> Result<Option<String>> {
    let found = list(path)?.into_iter().filter(|it| it.offset < end);
    let mut kinds: Vec<_> = found.map(|it| it.kind).collect();
    if let Ok(device) = Device::at(path) {
        kinds.extend(around(&device)?);
    }
    kinds.dedup();
    Ok((!kinds.is_empty()).then(|| kinds.join(", ")))
}
