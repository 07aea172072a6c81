// SPDX-License-Identifier: GPL-2.0

//! Brings the metadata and the small files of a set's file systems into its hot zone. Nothing is
//! pinned: what is used more can push them out.

use super::warm_record::{is_due, mount_points, Record};
use super::{ranges::Ranges, room::Room, scan};
use crate::md::{Array, Level};
use crate::set::{arrays, mirrors, Set, Status};
use crate::stack::{FileMap, Stack};
use crate::{disks::Disks, system::runtime};
use anyhow::Result;
use paraid_engine::hint::Hint;
use paraid_engine::protocol::gears::request::{Order, TOP};
use std::os::unix::fs::MetadataExt;
use std::{fs::Metadata, path::Path, rc::Rc, time::Instant};
use walkdir::{DirEntry, WalkDir};

/// Files come in by size, the smallest first, in classes that each end at twice the size of the last.
const SMALLEST_CLASS_BYTES: u64 = 64 << 10;
const CLASSES: usize = 9;

/// How much of each class has been found, so that a walk's memory follows the zone and not the files.
#[derive(Default)]
struct Sizes {
    most_bytes: u64,
    class_bytes: [u64; CLASSES],
}

impl Sizes {
    /// Gives a file's class, unless it is too large or files that come before it fill the zone.
    fn admit(&mut self, len: u64, stored_bytes: u64) -> Option<usize> {
        let class = len
            .div_ceil(SMALLEST_CLASS_BYTES)
            .next_power_of_two()
            .ilog2() as usize;
        let before: u64 = self.class_bytes.get(..=class)?.iter().sum();
        (before < self.most_bytes).then(|| {
            self.class_bytes[class] += stored_bytes;
            class
        })
    }
}

/// For the monitor: scans if that is due.
pub fn if_due(name: &str) -> Result<()> {
    scan_if(&Set::open(name)?, is_due)
}

/// Tells the set what its zone is to have, and has it copy that. Top gear is held until the client is dropped.
pub fn scan(client: &Set) -> Result<()> {
    scan_if(client, |set| set.hot_bytes > 0)
}

fn scan_if(client: &Set, is_wanted: fn(&Status) -> bool) -> Result<()> {
    let _lock = runtime::lock(runtime::open(client.name(), "warm")?)?;
    let set = client.status()?;
    let points = mount_points(&set);
    // A module that does not report its coverage does not take the request either.
    if points.is_empty() || set.covered_bytes.is_none() || !is_wanted(&set) {
        return Ok(());
    }
    client.call(Order::Lease {
        hint: Hint::Gear(TOP),
        in_s: 0,
        for_s: u32::MAX,
    })?;
    let (record, began) = (Record::of(&set), Instant::now());
    let mut room = Room {
        // The other half is for streams, and for what is used.
        bytes: set.hot_bytes.saturating_sub(set.pinned_bytes) / 2,
        sleepers: sleepers_read(&set),
    };
    // Files lie on the hosts too, where they take no room.
    let most_bytes = room.bytes / room.sleepers.count().max(1) as u64 * set.top_gear();
    let mut sizes = Sizes {
        most_bytes,
        ..Sizes::default()
    };
    let mut found = Vec::new();
    for point in &points {
        match find_ranges(point, &mut sizes) {
            Ok(finds) => found.push(finds),
            Err(error) => {
                log::info!(
                    "The hot zone takes in the files of {point:?} only as they are used: {error:#}"
                );
                // The walk itself reads the metadata in.
                walk(point).for_each(drop);
            }
        }
    }
    client.call(Order::Unwant)?;
    for tier in 0..=CLASSES {
        for (stack, tiers) in &mut found {
            let ranges = std::mem::take(&mut tiers[tier]).into_sorted();
            room.spend(stack, ranges, |spans| client.want(spans))?;
        }
    }
    client.call(Order::Sync)?;
    record.store(&set, began.elapsed())
}

/// The members that md reads while their disks sleep.
fn sleepers_read(set: &Status) -> Disks {
    let is_mirror = |array: &Array| array.level() == Some(Level::Raid1);
    let lowest = set.gears.first().map_or(0, |&gear| gear.into());
    match arrays::on(set).iter().all(is_mirror) {
        true => mirrors::sleeping_reader(set, lowest).into_iter().collect(),
        false => set.sleepers(),
    }
}

/// Files come, go and change during the walk. One that is missed enters when it is used.
fn walk(point: &Path) -> impl Iterator<Item = (DirEntry, Metadata)> {
    let entries = WalkDir::new(point).same_file_system(true).into_iter();
    entries.flatten().filter_map(|entry| {
        let facts = entry.path().symlink_metadata().ok()?;
        Some((entry, facts))
    })
}

/// Gives the device's ranges of the metadata, and of each class of files.
fn find_ranges(point: &Path, sizes: &mut Sizes) -> Result<(Rc<Stack>, [Ranges; 1 + CLASSES])> {
    let (stack, device) = (Rc::new(Stack::under(point)?), point.metadata()?.dev());
    // Of another kind of file system, the walk itself reads the metadata in.
    let mut file_system = scan::file_system(&stack, point, true).unwrap_or(Box::new(()));
    let mut tiers = <[Ranges; 1 + CLASSES]>::default();
    let [metadata, classes @ ..] = &mut tiers;
    for (entry, facts) in walk(point).filter(|(_, facts)| facts.dev() == device) {
        let _ = file_system.add_inode(entry.path(), &facts);
        if facts.is_file()
            && let Some(class) = sizes.admit(facts.len(), facts.blocks() * 512)
        {
            let extents = FileMap::on(stack.clone(), entry.path(), false)
                .into_iter()
                .flat_map(|map| map.extents);
            classes[class].extend(extents.map(|at| at.target..at.target + at.len));
        }
    }
    file_system.add_allocator()?;
    metadata.extend(file_system.finish()?);
    Ok((stack, tiers))
}

#[test]
fn a_file_is_mapped_only_while_those_up_to_its_size_leave_room() {
    let mut sizes = Sizes {
        most_bytes: 1 << 20,
        ..Sizes::default()
    };
    let mut admit = |kib: u64| sizes.admit(kib << 10, kib << 10);
    assert_eq!(
        [16385, 512, 512, 512, 64, 1024].map(&mut admit),
        [None, Some(3), Some(3), None, Some(0), None]
    );
}
