// SPDX-License-Identifier: GPL-2.0

//! From the superblocks at hand to the state of their set.

use super::codec::Crc;
use super::layout::{superblock_offsets, Geometry, ADOPTED_BACKUP_OFFSET, BLOCK};
use super::request::Consent;
use super::slots::{each, first, has, only, Slots};
use super::superblock::Superblock;
use super::Error;

/// Reads a disk's superblock through `block`. Of the two copies the newer counts, as a sector that
/// refuses writes keeps an old one. Also tells whether that was the backup.
pub fn read_either_superblock(
    disk_size_bytes: u64,
    block: &mut [u8; BLOCK],
    crc: Crc,
    mut read: impl FnMut(u64, &mut [u8]) -> Result<(), Error>,
) -> Result<(Superblock, bool), Error> {
    let [start, end] = superblock_offsets(disk_size_bytes);
    let mut copy = |offset| read(offset, block).and_then(|()| Superblock::decode(block, crc));
    let first = copy(start);
    // The end of an adopted disk is its owner's data, and must never pass for a superblock.
    let is_adopted = match &first {
        Ok(first) => first.geometry.is_adopted(),
        Err(_) if end <= ADOPTED_BACKUP_OFFSET => false,
        Err(_) => copy(ADOPTED_BACKUP_OFFSET).is_ok_and(|backup| backup.geometry.is_adopted()),
    };
    let backup = if is_adopted {
        ADOPTED_BACKUP_OFFSET
    } else {
        end
    };
    let (found, from_backup) = match (first, copy(backup)) {
        (Err(Error::NewerFormat), _) | (Err(_), Err(Error::NewerFormat)) => {
            return Err(Error::NewerFormat)
        }
        (Ok(first), Ok(backup))
            if (backup.uuid, backup.slot) == (first.uuid, first.slot)
                && backup.generation > first.generation =>
        {
            (backup, true)
        }
        (Ok(first), _) => (first, false),
        (Err(_), Ok(backup)) => (backup, true),
        (Err(error), Err(_)) => return Err(error),
    };
    found.geometry.check_size(found.slot, disk_size_bytes)?;
    Ok((found, from_backup))
}

/// As [`read_either_superblock`], where it does not matter which copy that was.
pub fn read_superblock(
    disk_size_bytes: u64,
    block: &mut [u8; BLOCK],
    crc: Crc,
    read: impl FnMut(u64, &mut [u8]) -> Result<(), Error>,
) -> Result<Superblock, Error> {
    read_either_superblock(disk_size_bytes, block, crc, read).map(|(found, _)| found)
}

/// What a disk's own superblock says that it lacks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Standing {
    /// Nothing that md was told had completed. md judges its age, as on a bare disk.
    Whole,
    /// What the present journal holds for it.
    Behind,
    /// Writes of a journal that has since been reused.
    Outdated,
}

impl Standing {
    /// Judges a disk of the set that has the state `set`.
    pub(crate) fn of(disk: &Superblock, set: &Superblock) -> Self {
        // A driver that kept no `journalled` ended the epoch at a failure, and noted who missed writes.
        let missed_nothing = !disk.knows_journalled
            && disk.epoch < set.epoch
            && disk.generation >= set.replace_generation
            && !has(set.incomplete, disk.slot);
        if !has(disk.journalled, disk.slot) || missed_nothing {
            Self::Whole
        } else if disk.epoch == set.epoch && disk.released(disk.slot) >= set.journal_head {
            Self::Behind
        } else {
            Self::Outdated
        }
    }
}

impl Superblock {
    /// This disk's slot in another shape of its set. Replica devices keep their order, after the disks.
    pub(crate) fn slot_in(&self, geometry: &Geometry) -> Option<usize> {
        match self.slot.checked_sub(self.geometry.disks()) {
            None => Some(self.slot).filter(|&slot| slot < geometry.disks()),
            Some(nth) => Some(geometry.disks() + nth).filter(|&slot| slot < geometry.slots()),
        }
    }

    /// Takes a disk's own word on its slot.
    pub(crate) fn take_word_of(&mut self, slot: usize, disk: &Superblock, standing: Standing) {
        self.journalled.set(slot, standing == Standing::Behind);
        // A mirror that the journal has gone on without lacks those frames.
        let is_kept = self.resumed.count == 0 || has(self.mirrors, slot);
        let is_mirror = has(disk.mirrors, disk.slot) && disk.epoch == self.epoch && is_kept;
        self.mirrors.set(slot, is_mirror);
        self.damaged.set(slot, has(disk.damaged, disk.slot));
        if let Some(released) = self.released.get_mut(slot) {
            *released = disk.released(disk.slot);
        }
    }

    /// Makes failed slots count again. Their replicas, and those that they host, are out of date.
    pub(crate) fn readmit(&mut self, slots: Slots) {
        if slots != Slots::NONE {
            self.failed &= !slots;
            self.incomplete &= !slots;
            self.replace_generation = self.generation + 1;
            [self.clean, self.blank, self.tracked, self.zone_kept] = [false; 4];
        }
    }
}

/// Decides a set's state from the superblocks of the disks at hand, in any order.
///
/// Where two disks name one slot, the one of the higher generation holds it. A failed disk stays
/// failed, unless more are gone than the set tolerates: md may then need each one that has come back.
pub fn select(found: &[Superblock], allow_degraded: bool) -> Result<Superblock, Error> {
    let Tally {
        mut state,
        present,
        outdated,
        missing,
    } = tally(found)?;
    if state.conversion.is_some() {
        return Err(Error::Converting);
    }
    let needs_all = state.geometry.count_members(state.failed) > state.tolerance()
        || (state.journalled & !state.failed != Slots::NONE
            && state.mirrors & !state.failed == Slots::NONE);
    // An old image is not a disk that left: RAID-0, for one, could not tell.
    let unfit = if needs_all {
        outdated | missing
    } else {
        state.failed
    };
    let usable = present & !unfit;
    let too_many = Error::TooManyFailures {
        tolerance: state.tolerance(),
    };
    if state.is_too_many(!usable) {
        return Err(too_many);
    }
    let unreplayable = if state.mirrors & usable == Slots::NONE {
        state.journalled & usable
    } else {
        Slots::NONE
    };
    if state.is_too_many(!usable | unreplayable) {
        return Err(Error::JournalMissing);
    }
    let returned = state.failed & usable & !unreplayable;
    // Disks that left together are likely to come back together.
    let awaited = if returned != Slots::NONE {
        state.failed
    } else {
        missing
    };
    if let Some(slot) = each(awaited & !usable).next().filter(|_| !allow_degraded) {
        return Err(Error::Missing { slot });
    }
    state.readmit(returned);
    state.failed |= unreplayable;
    Ok(state)
}

/// As [`select`]. By force every disk at hand counts, however few they are and whatever they lack.
pub fn select_with(found: &[Superblock], consent: Consent) -> Result<Superblock, Error> {
    if consent != Consent::Force {
        return select(found, consent == Consent::Degraded);
    }
    let mut tally = tally(found)?;
    tally.state.readmit(tally.state.failed & tally.present);
    tally.state.unknown_loss = tally.outdated;
    tally.state.conversion = None;
    Ok(tally.state)
}

fn has_same_slots(one: &Superblock, other: &Superblock) -> bool {
    let counts = |disk: &Superblock| (disk.geometry.disks(), disk.geometry.slots());
    counts(one) == counts(other)
}

/// The slot that one of these disks has in their set as it now is, unless it has left or been replaced.
///
/// A power cut can leave some disks with the superblock from before the set gained or lost a device.
pub fn held_slot(disk: &Superblock, found: &[Superblock]) -> Option<usize> {
    let newest = found.iter().max_by_key(|other| other.generation)?;
    let slot = disk.slot_in(&newest.geometry)?;
    // A power cut kept it from taking over, and the set has gone on with the disk that it had.
    let never_joined = disk.replace_generation > disk.min_generation;
    let succeeds = |other: &Superblock| {
        let is_newer = disk.generation < other.replace_generation
            || (never_joined && disk.generation <= other.min_generation);
        is_newer && other.slot_in(&newest.geometry) == Some(slot)
    };
    (!found.iter().any(succeeds)).then_some(slot)
}

struct Tally {
    /// Its `failed` includes `missing`.
    state: Superblock,
    present: Slots,
    outdated: Slots,
    /// Absent or an old image, and not yet known to have failed.
    missing: Slots,
}

fn tally(found: &[Superblock]) -> Result<Tally, Error> {
    let newest = found
        .iter()
        .max_by_key(|disk| disk.generation)
        .ok_or(Error::DiskCount)?;
    let slot_of = |disk: &Superblock| held_slot(disk, found);
    let [mut current, mut failed, mut incomplete] = [Slots::NONE; 3];
    for disk in found {
        if disk.uuid != newest.uuid {
            return Err(Error::ForeignDisk);
        }
        // What a disk knew of failures before the last replacement no longer holds.
        // Nor does an old image's word, unless the set is small enough to have run in two halves.
        let may_split = 2 * newest.geometry.tolerance() >= newest.geometry.disks();
        if disk.generation >= newest.replace_generation
            && has_same_slots(disk, newest)
            && (may_split || disk.generation >= newest.min_generation)
        {
            failed |= disk.failed;
            incomplete |= disk.incomplete;
        }
        if let Some(slot) = slot_of(disk).filter(|_| disk.generation >= newest.min_generation) {
            if has(current, slot) {
                return Err(Error::DuplicateSlot { slot });
            }
            current |= only(slot);
        }
    }
    // A failed disk may hold an update that the others never saw.
    let trusted = found
        .iter()
        .filter(|disk| has_same_slots(disk, newest) && has(current & !failed, disk.slot));
    let mut state = trusted
        .max_by_key(|disk| disk.generation)
        .unwrap_or(newest)
        .clone();
    let mut missing = first(state.geometry.slots()) & !current & !failed;
    (state.failed, state.incomplete) = (failed | missing, incomplete);
    state.generation = newest.generation;
    if state.level == 0 && state.clean {
        // RAID-0 never updates its superblocks, so nothing shows a write made without the module.
        [state.clean, state.tracked, state.zone_kept] = [false; 3];
    }
    let [mut present, mut outdated] = [Slots::NONE; 2];
    for slot in 0..state.geometry.slots() {
        let claims = found.iter().filter(|disk| slot_of(disk) == Some(slot));
        let Some(disk) = claims.max_by_key(|disk| disk.generation) else {
            continue;
        };
        let standing = match Standing::of(disk, &state) {
            // Such a driver also began an epoch in the very update that ended a drain.
            Standing::Outdated if !disk.knows_journalled && !has(state.failed, slot) => {
                Standing::Whole
            }
            standing => standing,
        };
        state.take_word_of(slot, disk, standing);
        present |= only(slot);
        if standing == Standing::Outdated {
            outdated |= only(slot);
            missing |= only(slot) & !state.failed;
            state.failed |= only(slot);
        }
    }
    Ok(Tally {
        state,
        present,
        outdated,
        missing,
    })
}
