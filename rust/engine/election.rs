// SPDX-License-Identifier: GPL-2.0

//! From the superblocks at hand to the state of their set.

use super::codec::Crc;
use super::layout::{superblock_offsets, BLOCK};
use super::slots::{bit, first, has};
use super::superblock::Superblock;
use super::Error;

/// Reads a disk's superblock, or else its backup, through `block`.
pub fn read_superblock(
    disk_size_bytes: u64,
    block: &mut [u8; BLOCK],
    crc: Crc,
    mut read: impl FnMut(u64, &mut [u8]) -> Result<(), Error>,
) -> Result<Superblock, Error> {
    let mut first_error = None;
    for offset in superblock_offsets(disk_size_bytes) {
        match read(offset, block).and_then(|()| Superblock::decode(block, crc)) {
            Ok(found) => {
                found.geometry.check_size(found.slot, disk_size_bytes)?;
                return Ok(found);
            }
            Err(Error::NewerFormat) => return Err(Error::NewerFormat),
            Err(error) => first_error = first_error.or(Some(error)),
        }
    }
    Err(first_error.unwrap_or(Error::NoSuperblock))
}

/// Decides a set's state from the superblocks of the disks at hand, in any order.
///
/// Where two disks name one slot, the one of the higher generation holds it.
pub fn elect(found: &[Superblock], allow_degraded: bool) -> Result<Superblock, Error> {
    let newest = found
        .iter()
        .max_by_key(|disk| disk.generation)
        .ok_or(Error::DiskCount)?;
    let identity = |disk: &Superblock| (disk.uuid, disk.geometry.disks(), disk.geometry.slots());
    let (mut current, mut failed, mut incomplete) = (0, 0, 0);
    for disk in found {
        if identity(disk) != identity(newest) {
            return Err(Error::ForeignDisk);
        }
        // What a disk knew of failures before the last replacement no longer holds.
        // Nor does an old image's word, unless the set is small enough to have run in two halves.
        let may_split = 2 * newest.geometry.tolerance() >= newest.geometry.disks();
        if disk.generation >= newest.mended && (may_split || disk.generation >= newest.floor) {
            failed |= disk.failed;
            incomplete |= disk.incomplete;
        }
        if disk.generation >= newest.floor {
            if has(current, disk.slot) {
                return Err(Error::DuplicateSlot { slot: disk.slot });
            }
            current |= bit(disk.slot);
        }
    }
    // A failed disk may hold an update that the others never saw.
    let trusted = found.iter().filter(|disk| !has(failed, disk.slot));
    let state = trusted.max_by_key(|disk| disk.generation).unwrap_or(newest);
    let geometry = &state.geometry;
    let lost = first(geometry.slots()) & !current & !failed;
    let gone = failed | lost;
    let journal_lost = geometry.mirrors() & !gone == 0 && !state.clean && !state.drained;
    if !geometry.tolerates(gone) || journal_lost {
        return Err(Error::TooManyFailures {
            tolerance: geometry.tolerance(),
        });
    }
    if lost != 0 && !allow_degraded {
        return Err(Error::Missing {
            slot: lost.trailing_zeros() as usize,
        });
    }
    Ok(Superblock {
        failed: gone,
        incomplete,
        generation: newest.generation,
        ..state.clone()
    })
}
