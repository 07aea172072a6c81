// SPDX-License-Identifier: GPL-2.0

//! What befalls the disks.

use crate::disk::PAGE;
use crate::world::World;
use paraid_engine::layout::{superblock_offsets, Geometry};
use paraid_engine::slots::{each, first, only, Slots};

/// Excuses errors of a slot, if the set is meant to bear one more fault or may be overwhelmed.
pub fn may_harm(world: &mut World, geometry: &Geometry, slot: usize) -> bool {
    let is_too_much = (world.faulty | only(slot)).count() as usize > geometry.tolerance();
    if is_too_much && !world.allows_excess {
        return false;
    }
    world.faulty |= only(slot);
    world.overwhelmed |= is_too_much;
    true
}

/// Does one disk harm.
pub fn harm(world: &mut World, geometry: &Geometry) {
    let slot = fastrand::usize(..geometry.slots());
    if !may_harm(world, geometry, slot) {
        return;
    }
    let is_spinning = world.disks[slot].ready_ms <= world.now_ms;
    let disk = &mut world.disks[slot];
    // With both kinds of bad sector, a disk's only readable superblock could be an old one.
    match fastrand::u8(..11) {
        0 | 1 => disk.dead = true,
        2 => disk.seized = true,
        3..6 if disk.unwritable.is_empty() => {
            for _ in 0..4 {
                disk.unreadable.extend(disk.used_page());
            }
        }
        6 | 7 if disk.unreadable.is_empty() && disk.unwritable.is_empty() => {
            let [first, backup] = superblock_offsets(disk.size_bytes);
            let journal = geometry.journal_offset() + fastrand::u64(..40) * PAGE as u64;
            let own = [
                first,
                backup,
                4 << 10,
                8 << 10,
                64 << 10,
                256 << 10,
                journal,
            ];
            let own = fastrand::choice(own).map(|offset| offset as usize / PAGE);
            let page = if fastrand::bool() {
                own
            } else {
                disk.used_page()
            };
            disk.unwritable.extend(page);
            // Where md's requests crowd.
            disk.unwritable
                .extend(fastrand::bool().then(|| (2 << 20) / PAGE - fastrand::usize(..3)));
        }
        8 => disk.refuses_flush = true,
        _ if is_spinning => {
            disk.lose_power();
            disk.stopped_by_others = true;
        }
        _ => {}
    }
}

/// A loose cable takes any number of disks, or just the journal's, until the next boot. Gives those.
pub fn pull_cable(world: &mut World, geometry: &Geometry, mirrors: Slots) -> Slots {
    let pulled = match fastrand::u8(..3) {
        0 => mirrors,
        _ => Slots::from_bits(fastrand::u64(..)) & first(geometry.slots()),
    };
    each(pulled).for_each(|slot| world.disks[slot].dead = true);
    world.faulty |= pulled;
    world.overwhelmed |= world.faulty.count() as usize > geometry.tolerance();
    pulled
}
