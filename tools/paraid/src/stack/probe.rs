// SPDX-License-Identifier: GPL-2.0

//! Reads a stack from sysfs, which wakes no disk.

use super::extent::{clip, Extent};
use crate::block::{dm, Device};
use crate::md::layout::{Access, ArrayMap, Layout};
use crate::{md::Span, set::Status, system::sysfs};
use anyhow::{bail, ensure, Context, Result};
use nix::sys::stat;
use paraid_engine::protocol::field::Field;
use paraid_engine::protocol::gears::status::{Member, VolumeName};
use std::path::{Path, PathBuf};
use std::{fs, ops::Range, os::unix::fs::MetadataExt};

const SECTOR: u64 = 512;
/// Enough for md's superblock and its internal bitmap, which are at one end of a member.
const MD_METADATA_BYTES: u64 = 256 << 10;

/// The layers between a block device and the members of a set.
#[derive(Debug)]
pub struct Stack {
    /// The name of the set.
    pub set: String,
    /// The kernel's name for the device at the top.
    pub device: String,
    pub array: ArrayMap,
    /// Where the device's bytes lie in the array.
    pub extents: Vec<Extent>,
}

impl Stack {
    /// The stack under the file system that holds `path`. The error says what cannot be mapped.
    pub fn under(path: &Path) -> Result<Self> {
        let facts = path
            .metadata()
            .with_context(|| format!("cannot find {path:?}"))?;
        stack(facts.dev()).with_context(|| format!("cannot map {path:?}"))
    }

    /// Visits the member bytes under some of the device's, each with its offset on the device.
    pub fn map(&self, bytes: Range<u64>, access: Access, mut visit: impl FnMut(u64, Span)) {
        for part in clip(&self.extents, bytes) {
            let in_array = part.target..part.target + part.len;
            let visit = |at, span| visit(part.start + (at - part.target), span);
            self.array.map(in_array, access, visit);
        }
    }
}

fn text(folder: &Path, file: &str) -> Result<String> {
    let path = folder.join(file);
    let text = fs::read_to_string(&path).with_context(|| format!("cannot read {path:?}"))?;
    Ok(text.trim().into())
}

fn number(folder: &Path, file: &str) -> Result<u64> {
    let text = text(folder, file)?;
    (text.parse()).with_context(|| format!("{file} in {folder:?} is {text:?}, not a number"))
}

fn name(device: &Path) -> String {
    let name = device.file_name().unwrap_or_default();
    name.to_string_lossy().into()
}

fn by_number(number: &str) -> std::io::Result<PathBuf> {
    Path::new("/sys/dev/block").join(number).canonicalize()
}

fn whole(device: &Path, target: u64) -> Result<Vec<Extent>> {
    Ok(vec![Extent {
        start: 0,
        len: number(device, "size")? * SECTOR,
        target,
    }])
}

fn stack(device: u64) -> Result<Stack> {
    let top = by_number(&format!("{}:{}", stat::major(device), stat::minor(device)));
    let top = top.ok().context(
        "its file system is not on a single block device, or hides which \
         (as btrfs, ZFS, overlayfs, tmpfs and network file systems do)",
    )?;
    let mut extents = whole(&top, 0)?;
    let mut device = top.clone();
    while !device.join("md").exists() {
        let (lower, layer) = step_down(&device)?;
        let through = |upper: &Extent| {
            let upper = *upper;
            clip(&layer, upper.target..upper.target + upper.len).map(move |part| Extent {
                start: upper.start + (part.start - upper.target),
                ..part
            })
        };
        extents = extents.iter().flat_map(through).collect();
        device = lower;
    }
    let (array, set) = array(&device.join("md")).with_context(|| name(&device))?;
    Ok(Stack {
        set,
        device: name(&top),
        array,
        extents,
    })
}

/// The device below this one, and where this one lies on it.
fn step_down(device: &Path) -> Result<(PathBuf, Vec<Extent>)> {
    let name = name(device);
    if let (true, Some(parent)) = (device.join("partition").exists(), device.parent()) {
        let start = number(device, "start")? * SECTOR;
        return Ok((parent.into(), whole(device, start)?));
    }
    if device.join("dm").exists() {
        let label = text(device, "dm/name")?;
        let table = dm::table(&label)
            .with_context(|| format!("dmsetup cannot show {label:?} (run as root)"))?;
        let (lower, extents) =
            parse_table(&table).with_context(|| format!("device-mapper's {label:?}"))?;
        return Ok((by_number(&lower)?, extents));
    }
    if let (Some(_), [array]) = (
        VolumeName::parse(&name),
        &sysfs::names(device.join("slaves"))[..],
    ) {
        return Ok((
            device.join("slaves").join(array).canonicalize()?,
            whole(device, 0)?,
        ));
    }
    ensure!(
        !name.contains("compr"),
        "{name} is a compr device, whose blocks move with every write"
    );
    bail!("it is on {name}, which is not an md array over a paraid set")
}

/// The one device under a device-mapper table, and the table's extents.
fn parse_table(table: &str) -> Result<(String, Vec<Extent>)> {
    let mut lower = None;
    let mut extents = Vec::new();
    for line in table.lines() {
        let words: Vec<_> = line.split_whitespace().collect();
        let ([start, len, "linear", device, target]
        | [start, len, "crypt", _, _, _, device, target, ..]) = words[..]
        else {
            bail!(
                "its {} target cannot be followed: only linear and crypt can",
                words.get(2).unwrap_or(&"empty")
            );
        };
        ensure!(
            *lower.get_or_insert(device) == device,
            "it spans several devices"
        );
        let bytes = |sectors: &str| sectors.parse::<u64>().map(|count| count * SECTOR);
        extents.push(Extent {
            start: bytes(start)?,
            len: bytes(len)?,
            target: bytes(target)?,
        });
    }
    Ok((lower.context("it has no table")?.into(), extents))
}

/// An array, and the name of its set.
fn array(md: &Path) -> Result<(ArrayMap, String)> {
    ensure!(
        text(md, "reshape_position")? == "none",
        "it is being reshaped, so its chunks are moving: wait until that ends"
    );
    let count = number(md, "raid_disks")?;
    // RAID-0 may have no layout, shown as -1.
    let layout = number(md, "layout").unwrap_or(0);
    let level = Layout::new(&text(md, "level")?, layout, count)?;
    let mut array = ArrayMap {
        level,
        chunk_bytes: number(md, "chunk_size")?,
        component_bytes: number(md, "component_size")? << 10,
        roles: vec![None; count as usize],
        metadata: Vec::new(),
    };
    ensure!(
        level == Layout::Mirrored || array.chunk_bytes > 0,
        "it has no chunk size"
    );
    let mut first = None;
    for entry in fs::read_dir(md)? {
        let entry = entry?.path();
        let Ok(role) = number(&entry, "slot") else {
            continue;
        };
        let device = entry.join("block").canonicalize()?;
        let name = name(&device);
        let Some(Member::Disk { set, slot }) = Member::parse(&name) else {
            bail!("its device {name} is not a paraid member");
        };
        ensure!(
            first.get_or_insert((set, name)).0 == set,
            "its members are of several sets"
        );
        let offset = number(&entry, "offset")? * SECTOR;
        let metadata_offset = match offset {
            0 => (number(&device, "size")? * SECTOR).saturating_sub(MD_METADATA_BYTES),
            _ => 0,
        };
        array.metadata.push(Span {
            slot,
            offset: metadata_offset,
            len: MD_METADATA_BYTES,
        });
        let len = number(&entry, "size")? << 10;
        let in_sync = text(&entry, "state")?.contains("in_sync");
        if let (true, Some(place)) = (in_sync, array.roles.get_mut(role as usize)) {
            *place = Some(Span { slot, offset, len });
        }
    }
    let rows = |area: &Span| area.len / array.chunk_bytes;
    let mut areas = array.roles.iter().flatten();
    ensure!(
        level != Layout::Striped
            || (areas.next()).is_some_and(|one| areas.all(|other| rows(other) == rows(one))),
        "it is a RAID-0 of unequal members"
    );
    let (_, member) = first.context("it has no members")?;
    Ok((array, Status::with_member(&Device(member))?.name().into()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn follows_linear_and_crypt_targets_only() {
        let table = "0 8 linear 9:0 16\n8 4 crypt aes-xts-plain64 00 0 9:0 64 1 allow_discards\n";
        let (device, extents) = parse_table(table).unwrap();
        let numbers: Vec<_> = extents
            .iter()
            .map(|at| (at.start, at.len, at.target))
            .collect();
        assert_eq!(device, "9:0");
        assert_eq!(numbers, [(0, 4096, 8192), (4096, 2048, 32768)]);
        let reason = |table| parse_table(table).unwrap_err().to_string();
        assert!(reason("0 8 thin 253:2 1").contains("thin target"));
        assert!(reason("0 8 linear 9:0 0\n8 8 linear 9:1 0").contains("several devices"));
    }
}
