// SPDX-License-Identifier: GPL-2.0

//! Brings the metadata and the small files of a set's file systems into its hot zone. Nothing is
//! pinned: what is used more can push them out.

use super::warm_record::{is_due, mount_points, Record};
use super::{ranges::Ranges, scan};
use crate::md::{coalesce, layout::Access, Array, Level, Span};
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

/// Metadata, and then each class of files.
type Tiers<T> = [T; 1 + CLASSES];

/// For the monitor: scans if that is due, and has the set copy what was found.
pub fn if_due(name: &str) -> Result<()> {
    let client = Set::open(name)?;
    if scan_if(&client, is_due)? {
        client.call(Order::Sync)?;
    }
    Ok(())
}

/// Tells the set what its zone is to have. Top gear is held until the client is dropped.
pub fn scan(client: &Set) -> Result<()> {
    scan_if(client, |set| set.hot_bytes > 0).map(drop)
}

fn scan_if(client: &Set, is_wanted: fn(&Status) -> bool) -> Result<bool> {
    let _lock = runtime::lock(runtime::open(client.name(), "warm")?)?;
    let set = client.status()?;
    let points = mount_points(&set);
    // A module that does not report its coverage does not take the request either.
    if points.is_empty() || set.covered_bytes.is_none() || !is_wanted(&set) {
        return Ok(false);
    }
    client.call(Order::Lease {
        hint: Hint::Gear(TOP),
        in_s: 0,
        for_s: u32::MAX,
    })?;
    let (record, began) = (Record::of(&set), Instant::now());
    let mut tiers = Tiers::<Vec<Span>>::default();
    for point in &points {
        if let Err(error) = add_file_system(point, &mut tiers) {
            log::info!(
                "The hot zone takes in the files of {point:?} only as they are used: {error:#}"
            );
            // The walk itself reads the metadata in.
            walk(point).for_each(drop);
        }
    }
    // The other half is for streams, and for what is used.
    let (mut room_bytes, sleepers) = (
        set.hot_bytes.saturating_sub(set.pinned_bytes) / 2,
        sleepers_read(&set),
    );
    client.call(Order::Unwant)?;
    for mut spans in tiers {
        coalesce(&mut spans);
        spans.retain_mut(|span| {
            span.len = if sleepers.contains(span.slot) {
                span.len.min(room_bytes)
            } else {
                0
            };
            room_bytes -= span.len;
            span.len > 0
        });
        client.want(&spans)?;
    }
    record.store(&set, began.elapsed())?;
    Ok(true)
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

fn add_file_system(point: &Path, tiers: &mut Tiers<Vec<Span>>) -> Result<()> {
    let (stack, device) = (Rc::new(Stack::under(point)?), point.metadata()?.dev());
    // Of another kind of file system, the walk itself reads the metadata in.
    let mut file_system = scan::file_system(&stack, point, true).unwrap_or(Box::new(()));
    let [mut metadata, mut classes @ ..] = Tiers::<Ranges>::default();
    for (entry, facts) in walk(point).filter(|(_, facts)| facts.dev() == device) {
        let _ = file_system.add_inode(entry.path(), &facts);
        let class = facts
            .len()
            .div_ceil(SMALLEST_CLASS_BYTES)
            .next_power_of_two()
            .ilog2();
        if let Some(ranges) = classes.get_mut(class as usize).filter(|_| facts.is_file()) {
            let extents = FileMap::on(stack.clone(), entry.path(), false)
                .into_iter()
                .flat_map(|map| map.extents);
            ranges.extend(extents.map(|at| at.target..at.target + at.len));
        }
    }
    file_system.add_allocator()?;
    metadata.extend(file_system.finish()?);
    for (ranges, spans) in [metadata].into_iter().chain(classes).zip(tiers) {
        for range in ranges.into_sorted() {
            stack.map(range, Access::Read, |_, span| {
                spans.push(scan::whole_extents(span))
            });
        }
    }
    Ok(())
}
