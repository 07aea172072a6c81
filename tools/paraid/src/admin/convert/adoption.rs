// SPDX-License-Identifier: GPL-2.0

//! From md's bare disks to a set.

use super::{clear_head, is_under_way, labels, write_label};
use crate::block::signature::{self, Place};
use crate::block::storage::Storage;
use crate::md::relocation::{Origin, Relocation};
use crate::md::superblock::is_whole;
use anyhow::{bail, ensure, Context, Result};
use paraid_engine::layout::Geometry;
use paraid_engine::superblock::{Conversion, Superblock};

/// Sees, without a write, that md's metadata can move on these members' disks. Gives it for those
/// on which it has not yet.
pub fn check<'a, S: Storage>(
    members: impl IntoIterator<Item = &'a S>,
    geometry: &Geometry,
) -> Result<Vec<(&'a S, Relocation)>> {
    let (mut moves, mut found) = (Vec::new(), Vec::new());
    for disk in members {
        found.push(match Origin::Disk.read(disk)? {
            Some(bare) => {
                let moved = Relocation::inward(disk, &bare, geometry.member_bytes())?;
                moves.push((disk, moved));
                bare
            }
            None => Origin::Member
                .read(disk)?
                .with_context(|| format!("{disk} has no md metadata 1.2: see mdadm --examine"))?,
        });
        ensure!(
            found.iter().all(|it| it.uuid() == found[0].uuid()),
            "{disk} is part of another array than the disks before it: see mdadm --examine"
        );
    }
    // It may have lost or gained a disk since they were labelled. Once md has lost one to us, it
    // is degraded if it has run, and going on is what mends that.
    ensure!(
        moves.len() < found.len() || is_whole(&found),
        "these disks are not the whole array: start it, let md rebuild it, and adopt it then"
    );
    Ok(moves)
}

/// Labels the disks, which are in slot order, for the new set. The array stays whole on them.
pub fn begin(disks: &[impl Storage], set: &Superblock) -> Result<()> {
    check(disks.iter().take(set.geometry.disks()), &set.geometry)?;
    disks.iter().enumerate().try_for_each(|(slot, disk)| {
        let label = Superblock {
            slot,
            conversion: Some(Conversion::Adopting),
            ..set.clone()
        };
        write_label(disk, &label)
    })
}

/// Does whatever is left after [`begin`], so that the set can start. The disks are in any order.
pub fn finish(disks: &[impl Storage]) -> Result<()> {
    let labels = labels(disks)?;
    let Some(set) = labels.first().filter(|_| is_under_way(&labels)) else {
        return Ok(());
    };
    let (name, geometry) = (set.name.as_str(), &set.geometry);
    let is_adopting = |label: &Superblock| label.conversion == Some(Conversion::Adopting);
    ensure!(
        labels.iter().all(is_adopting),
        "{name} is partly released: run pdadm release {name} first"
    );
    let is_absent = |&slot: &usize| labels.iter().all(|label| label.slot != slot);
    if let Some(slot) = (0..geometry.slots()).find(is_absent) {
        bail!(
            "the disk for slot {slot} of {name} is missing: attach it, or go back to plain md with \
             pdadm release {name} --degraded"
        );
    }
    let labelled = || disks.iter().zip(&labels);
    let members = labelled().filter(|(_, label)| label.slot < geometry.disks());
    let moves = check(members.map(|(disk, _)| disk), geometry)?;
    for (disk, moved) in &moves {
        moved.write(*disk)?;
    }
    // These writes follow each other closely, as md might start degraded after a cut among them.
    for (disk, _) in &moves {
        Origin::Disk.erase(*disk)?;
    }
    for disk in disks {
        clear_head(disk)?;
        for (offset, block) in signature::blocks(Place::on_adopted_disk(), &set.uuid) {
            disk.write_durably(offset, &block.0)?;
        }
    }
    // The first of these outranks the other labels. Starting the set writes the backups.
    labelled().try_for_each(|(disk, label)| {
        let ready = Superblock {
            conversion: None,
            generation: label.generation + 1,
            ..label.clone()
        };
        write_label(disk, &ready)
    })
}
