// SPDX-License-Identifier: GPL-2.0

//! From a set, or a conversion that was cut short, to md's bare disks.

use super::{clear_head, is_under_way, labels, write_label};
use crate::block::{signature::Place, storage::Storage};
use crate::md::relocation::{has_other_metadata, Origin, Relocation};
use crate::md::superblock::{self as md, can_run};
use crate::{md::Span, set::offline};
use anyhow::{bail, ensure, Context, Result};
use paraid_engine::layout::{BLOCK, NATIVE_OFFSET};
use paraid_engine::request::Consent;
use paraid_engine::selection::{held_slot, select_with};
use paraid_engine::slots::{each, has, only, Slots};
use paraid_engine::superblock::{Conversion, Superblock};
use paraid_engine::Error;

/// What became of the disks, each named by its index among those given.
#[derive(Default)]
pub struct Released {
    /// These are md's now, with this superblock.
    pub bare: Vec<(usize, md::Superblock)>,
    /// These have failed, or hold no part of the array. They keep their data, and a label.
    pub left: Vec<usize>,
    /// Members hold older data than was written, as has been logged. Only force leaves any.
    pub has_old_data: bool,
}

/// The state of the set, if these labels are enough to release it.
pub fn state_of(labels: &[Superblock], consent: Consent) -> Result<Superblock> {
    let marked = labels.iter().filter(|label| label.conversion.is_some());
    match marked.max_by_key(|label| label.generation) {
        Some(newest) if is_under_way(labels) => Ok(newest.clone()),
        _ => match select_with(labels, consent) {
            Err(Error::TooManyFailures { tolerance }) => bail!(
                "too many disks are missing or failed (the set tolerates {tolerance}): attach them, \
                 or release what there is with --force"
            ),
            selected => Ok(selected?),
        },
    }
}

/// The disks are of one set, in any order, and no two hold the same slot.
pub fn release(disks: &[impl Storage], consent: Consent) -> Result<Released> {
    let mut state = state_of(&labels(disks)?, consent)?;
    let mut outcome = Released::default();
    ensure!(
        state.volume.is_none(),
        "the set has a volume, which must be removed first"
    );
    if state.conversion.is_none() {
        (state, outcome.has_old_data) = make_whole(disks, state, consent)?;
        state.failed |= check_array(disks, &state, consent)?;
    }
    let labels = labels(disks)?;
    let (left, taken): (Vec<_>, Vec<_>) = (0..disks.len())
        .map(|at| (at, &disks[at], &labels[at]))
        .partition(|(.., label)| is_member(label) && has(state.failed, label.slot));

    let mut moves = Vec::new();
    for &(_, disk, label) in taken.iter().filter(|(.., label)| is_member(label)) {
        if Origin::Disk.read(disk)?.is_none() {
            let inner = Origin::Member.read(disk)?;
            let mut inner = inner.with_context(|| format!("{disk} has lost its md metadata"))?;
            if label.level == 1 && label.geometry.is_hot() {
                // The monitor has been steering md's reads with it.
                inner.clear_write_mostly();
            }
            moves.push((disk, label, Relocation::outward(disk, &inner)?));
        }
    }
    // Once nothing is left to move, a disk without a label is one that is done.
    let present: Slots = labels
        .iter()
        .filter(|label| is_member(label))
        .map(|label| label.slot)
        .collect();
    let missing = each(state.geometry.members() & !present & !state.failed).next();
    if let Some(slot) = missing.filter(|_| consent == Consent::Strict && !moves.is_empty()) {
        bail!(Error::Missing { slot });
    }

    let generation = labels.iter().map(|label| label.generation).max();
    for &(_, disk, label) in &taken {
        mark(disk, label, &state, generation.unwrap_or(0) + 1)?;
    }
    // Without the mark, a mirror's failed disk would start alone at the next boot.
    for &(at, disk, label) in &left {
        if let Err(error) = mark(disk, label, &state, label.generation) {
            log::warn!("{error:#}");
        }
        outcome.left.push(at);
    }
    for (disk, label, _) in &moves {
        clear(*disk, label)?;
    }
    for (disk, _, moved) in &moves {
        moved.write(*disk)?;
    }
    for &(at, disk, label) in &taken {
        if is_member(label) {
            outcome.bare.push((at, forget_member(disk)?));
        } else {
            clear(disk, label)?;
        }
        disk.write_durably(0, &[0; BLOCK])?;
    }
    Ok(outcome)
}

/// A replica device that missed the addition of a disk still names the slot which that disk now has.
fn is_member(label: &Superblock) -> bool {
    label.slot < label.geometry.disks()
}

/// For each slot of a set, its disk.
pub fn in_slot_order<'a, S: Storage>(
    disks: &'a [S],
    state: &Superblock,
) -> Result<Vec<Option<&'a S>>> {
    let labels = labels(disks)?;
    let holder = |slot| {
        labels
            .iter()
            .position(|label| held_slot(label, &labels) == Some(slot))
    };
    Ok((0..state.geometry.slots())
        .map(|slot| Some(&disks[holder(slot)?]))
        .collect())
}

/// Replays the journal. Gives the set's state after that, and whether force has given up writes.
fn make_whole(
    disks: &[impl Storage],
    before: Superblock,
    consent: Consent,
) -> Result<(Superblock, bool)> {
    let forced = consent == Consent::Force;
    let lacking = (before.journalled | before.damaged) & !before.failed;
    if before.clean && lacking == Slots::NONE && !forced {
        return Ok((before, false));
    }
    let by_slot = in_slot_order(disks, &before)?;
    let lost = offline::replay(by_slot, &before, forced).context("cannot replay the journal")?;
    let mut state = state_of(&labels(disks)?, consent)?;
    if let Some(slot) = each(state.failed & !before.failed).next() {
        ensure!(
            consent != Consent::Strict,
            "the disk in slot {slot} has failed during the replay: mend it, or use --degraded"
        );
    }
    // A disk that refused every write cannot say that it has failed.
    state.failed |= state.journalled;
    if forced {
        // Said now, as the lists are gone once the release has begun.
        for Span { slot, offset, len } in &lost.ranges {
            log::warn!("slot {slot} has old data in {len} bytes at byte {offset} of its member.");
        }
        let unknown = before.unknown_loss | lost.unknown;
        for slot in each(unknown) {
            log::warn!("slot {slot} may lack writes made while it slept, in unknown ranges.");
        }
        return Ok((state, !lost.ranges.is_empty() || unknown != Slots::NONE));
    }
    if let Some(slot) = each(state.damaged & !state.failed).next() {
        ensure!(
            consent == Consent::Degraded,
            "slot {slot} has lost ranges, where plain md would read old data: start the set and let \
             md repair them, or use --degraded to leave that disk out"
        );
    }
    state.failed |= state.damaged;
    Ok((state, false))
}

/// Sees that plain md can take the working members. Gives those that hold no part of an array.
fn check_array(disks: &[impl Storage], state: &Superblock, consent: Consent) -> Result<Slots> {
    let (members, member_bytes) = (state.geometry.members(), state.geometry.member_bytes());
    let (mut found, mut unused) = (Vec::new(), Slots::NONE);
    for (disk, label) in disks.iter().zip(labels(disks)?) {
        if !is_member(&label) || has(state.failed, label.slot) {
            continue;
        }
        match Origin::Member.read(disk)? {
            Some(superblock) => found.push(superblock),
            None if has_other_metadata(disk, member_bytes)? => bail!(needs_1_2(member_bytes)),
            None => unused |= only(label.slot),
        }
    }
    ensure!(!found.is_empty(), needs_1_2(member_bytes));
    // A failed disk, with the journal, may be the only copy.
    let is_complete = (state.failed | unused) & members == Slots::NONE;
    ensure!(
        is_complete || consent == Consent::Force || can_run(&found),
        "md could not run without the disks that are missing or failed: attach them, or take back \
         those that are here with --force"
    );
    Ok(unused)
}

/// Says what to do for members that cannot be released.
pub fn needs_1_2(member_bytes: u64) -> String {
    format!(
        "only an array with md's metadata 1.2 can be released in place. Without the module, each \
         member of the stopped set is a loop device: losetup --find --show --offset {NATIVE_OFFSET} \
         --sizelimit {member_bytes} DISK. From there, mdadm --replace moves an array to plain disks"
    )
}

fn mark(disk: &impl Storage, label: &Superblock, set: &Superblock, generation: u64) -> Result<()> {
    let marked = Superblock {
        conversion: Some(Conversion::Releasing),
        failed: set.failed,
        generation,
        ..label.clone()
    };
    write_label(disk, &marked)
}

/// Removes all that is ours but the label. It comes before md has the disk and can grow over its end.
fn clear(disk: &impl Storage, label: &Superblock) -> Result<()> {
    let [_, backup] = label.geometry.superblock_offsets(disk.size_bytes());
    let marker = Place::for_geometry(&label.geometry, disk.size_bytes()).marker;
    disk.write_durably(backup, &[0; BLOCK])?;
    disk.write_durably(marker, &[0; BLOCK])?;
    clear_head(disk)
}

/// Erases the member's superblock, unless a reshape has since put data there. Gives the disk's.
fn forget_member(disk: &impl Storage) -> Result<md::Superblock> {
    let bare = Origin::Disk.read(disk)?;
    let bare = bare.with_context(|| format!("{disk} does not keep what is written to it"))?;
    let is_unused = bare.data_offset() >= NATIVE_OFFSET + md::OFFSET + BLOCK as u64;
    let inner = Origin::Member.read(disk)?;
    if is_unused && inner.is_some_and(|inner| inner.uuid() == bare.uuid()) {
        Origin::Member.erase(disk)?;
    }
    Ok(bare)
}
