// SPDX-License-Identifier: GPL-2.0

//! Reads the raidtools format, with the added keyword `gears`.

use super::level::Level;
use crate::{text, units};
use anyhow::{bail, ensure, Context, Result};
use paraid_engine::layout::MAX_DISKS;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

/// A raidtab is smaller than this.
pub const MAX_BYTES: usize = 1 << 20;
const MAX_CHUNK_KIB: usize = 1 << 20;
const STAND_INS: [&str; 2] = ["/dev/null", "missing"];
const PARITY_LAYOUTS: [&str; 4] = [
    "left-symmetric",
    "left-asymmetric",
    "right-symmetric",
    "right-asymmetric",
];

#[derive(Debug, PartialEq)]
pub struct Array {
    pub level: Level,
    pub gears: Vec<usize>,
    pub chunk_kib: Option<usize>,
    pub parity_layout: Option<String>,
    /// md's active disks in order, and then its spares.
    pub disks: Vec<Disk>,
    pub spares: usize,
}

#[derive(Debug, PartialEq)]
pub struct Disk {
    pub path: PathBuf,
    /// Its slot starts empty, and the device is left untouched.
    pub failed: bool,
}

/// Sorts in slot order.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Place {
    Raid(usize),
    Parity,
    Spare(usize),
}

/// What the lines of one `raiddev` have said so far.
#[derive(Default)]
struct Section {
    level: Option<Level>,
    gears: Option<Vec<usize>>,
    chunk_kib: Option<usize>,
    parity_layout: Option<String>,
    raid_disks: Option<usize>,
    spares: Option<usize>,
    disks: BTreeMap<Place, Disk>,
    /// A `device` that still awaits its place.
    unplaced: Option<PathBuf>,
}

fn count(text: &str) -> Result<usize> {
    let count = text.parse().ok().filter(|&count| count <= MAX_DISKS);
    count.with_context(|| format!("{text:?} is not a whole number from 0 to {MAX_DISKS}"))
}

fn chunk_kib(text: &str) -> Result<usize> {
    // In a raidtab, `kb` and `mb` are also powers of 1024.
    let legacy = text
        .strip_suffix('b')
        .filter(|rest| rest.ends_with(['k', 'm']));
    let kib = units::size_kib(legacy.unwrap_or(text)).unwrap_or(0) as usize;
    ensure!(
        (4..=MAX_CHUNK_KIB).contains(&kib) && kib.is_power_of_two(),
        "{text:?} is not a power of two from 4k to 1024M"
    );
    Ok(kib)
}

fn set_once<T: PartialEq>(field: &mut Option<T>, value: T) -> Result<()> {
    ensure!(
        field.as_ref().is_none_or(|old| *old == value),
        "an earlier line gives another value: remove one"
    );
    *field = Some(value);
    Ok(())
}

impl Section {
    fn apply(&mut self, keyword: &str, value: &str) -> Result<()> {
        let lower = value.to_lowercase();
        match keyword {
            "raid-level" => set_once(&mut self.level, value.parse()?),
            "nr-raid-disks" => set_once(&mut self.raid_disks, count(value)?),
            "nr-spare-disks" => set_once(&mut self.spares, count(value)?),
            "persistent-superblock" if value == "1" => Ok(()),
            "persistent-superblock" => bail!("md needs a superblock: use 1"),
            "chunk-size" => set_once(&mut self.chunk_kib, chunk_kib(&lower)?),
            "parity-algorithm" if PARITY_LAYOUTS.contains(&lower.as_str()) => {
                set_once(&mut self.parity_layout, lower)
            }
            "parity-algorithm" => bail!("use one of {}", PARITY_LAYOUTS.join(", ")),
            "gears" => {
                let gears = value.split(',').map(|gear| count(gear.trim()));
                set_once(&mut self.gears, gears.collect::<Result<_>>()?)
            }
            "device" => self.add_device(value),
            "raid-disk" => self.place(Place::Raid(count(value)?), false),
            "failed-disk" => self.place(Place::Raid(count(value)?), true),
            "spare-disk" => self.place(Place::Spare(count(value)?), false),
            "parity-disk" => self.place(Place::Parity, false),
            _ => bail!("this keyword is not supported: see raidtab(5)"),
        }
    }

    fn add_device(&mut self, path: &str) -> Result<()> {
        ensure!(
            !path.is_empty() && !path.contains(char::REPLACEMENT_CHARACTER),
            "give a path, in UTF-8"
        );
        self.ensure_unnamed(path.as_ref(), false)?;
        ensure!(
            self.unplaced.replace(path.into()).is_none(),
            "the device before it has no raid-disk"
        );
        Ok(())
    }

    /// Refuses a path that is already among the failed disks, or among the others.
    fn ensure_unnamed(&self, path: &Path, failed: bool) -> Result<()> {
        let mut disks = self.disks.values();
        ensure!(
            !disks.any(|disk| disk.path == path && disk.failed == failed),
            "{path:?} is named twice: name each disk once"
        );
        Ok(())
    }

    fn place(&mut self, place: Place, failed: bool) -> Result<()> {
        let path = self.unplaced.take().context("it must follow a device")?;
        // Empty places often share a stand-in for their device, such as /dev/null.
        if !failed {
            self.ensure_unnamed(&path, true)?;
            ensure!(
                !STAND_INS.iter().any(|name| path == Path::new(name)),
                "{path:?} is no disk: use failed-disk to leave its place empty"
            );
        }
        ensure!(
            self.disks.insert(place, Disk { path, failed }).is_none(),
            "another device has this place"
        );
        Ok(())
    }

    fn finish(self) -> Result<Array> {
        let level = self.level.context("it needs raid-level")?;
        let active = self.raid_disks.context("it needs nr-raid-disks")?;
        let mut gears = self.gears.context("it needs gears")?;
        let spares = self.spares.unwrap_or(0);
        let least = if level == Level::Raid6 { 4 } else { 2 };
        ensure!(active >= least, "{level} needs {least} disks or more");
        ensure!(
            level != Level::Raid0 || spares == 0,
            "RAID-0 has no use for spares"
        );
        ensure!(self.unplaced.is_none(), "its last device has no raid-disk");

        let has_parity_disk = self.disks.contains_key(&Place::Parity);
        ensure!(
            !has_parity_disk || level.has_parity(),
            "{level} has no parity-disk: use raid-disk"
        );
        let expected: Vec<_> = (0..active - usize::from(has_parity_disk))
            .map(Place::Raid)
            .chain(has_parity_disk.then_some(Place::Parity))
            .chain((0..spares).map(Place::Spare))
            .collect();
        ensure!(
            self.disks.keys().eq(&expected),
            "it needs {active} devices with raid-disk and {spares} with spare-disk, \
             each kind numbered from 0"
        );
        // Gears that count only the active disks let the spares sleep in all of them.
        if spares > 0 && gears.last() == Some(&active) {
            gears.push(active + spares);
        }
        Ok(Array {
            level,
            gears,
            chunk_kib: self.chunk_kib,
            parity_layout: self.parity_layout,
            disks: self.disks.into_values().collect(),
            spares,
        })
    }
}

/// Gives the array that a raidtab describes for the md device `wanted`.
pub fn parse(raidtab: impl AsRef<[u8]>, wanted: &str) -> Result<Array> {
    let bytes = raidtab.as_ref();
    ensure!(bytes.len() < MAX_BYTES, "a raidtab must be under 1 MiB");
    let (mut section, mut first_line, mut inside) = (Section::default(), None, false);
    for (line, text) in text::statements(&text::decode(bytes)) {
        let (keyword, value) = text.split_once(char::is_whitespace).unwrap_or((text, ""));
        let (keyword, value) = (keyword.to_lowercase(), value.trim());
        if keyword == "raiddev" {
            inside = value == wanted;
            ensure!(
                !inside || first_line.replace(line).is_none(),
                "line {line}: {wanted} is described twice"
            );
        } else if inside {
            section
                .apply(&keyword, value)
                .with_context(|| format!("line {line}: {}", keyword.escape_debug()))?;
        }
    }
    let line = first_line.with_context(|| format!("no line says `raiddev {wanted}`"))?;
    section
        .finish()
        .with_context(|| format!("line {line}: {wanted}"))
}
