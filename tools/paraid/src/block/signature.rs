// SPDX-License-Identifier: GPL-2.0

//! The sector by which libblkid sees that a disk is in use, and the marker that says it was written.
//!
//! It poses as an external XFS log, which nothing mounts or activates, and which libblkid finds
//! in any sector of the first 256 KiB. Documentation/labels.md has the format.

use super::direct::{Block, Disk};
use anyhow::{Context, Result};
use paraid_engine::layout::{Geometry, ADOPTED_BACKUP_OFFSET, BLOCK};
use std::{ops::Range, path::Path};

/// What libblkid calls it.
pub(crate) const KIND: &str = "xfs_external_log";
const MAGIC: [u8; 4] = [0xFE, 0xED, 0xBA, 0xBE];
const TAG: &[u8; 16] = b"paraid signature";
const TAG_AT: Range<usize> = 64..80;
const UUID_AT: Range<usize> = 80..96;
const SECTOR: usize = 512;
const MIB: u64 = 1 << 20;

type Sector = [u8; SECTOR];

/// The byte offsets of the two sectors.
#[derive(Clone, Copy)]
pub struct Place {
    pub signature: u64,
    pub marker: u64,
}

impl Place {
    pub fn on_set_disk(size_bytes: u64) -> Self {
        Self {
            signature: 12 << 10,
            marker: (size_bytes / MIB).saturating_sub(1) * MIB,
        }
    }

    /// The end of such a disk is md's.
    pub fn on_adopted_disk() -> Self {
        Self {
            marker: ADOPTED_BACKUP_OFFSET + BLOCK as u64,
            ..Self::on_set_disk(0)
        }
    }

    pub fn for_geometry(geometry: &Geometry, size_bytes: u64) -> Self {
        match geometry.is_adopted() {
            true => Self::on_adopted_disk(),
            false => Self::on_set_disk(size_bytes),
        }
    }

    /// Each sector's offset and contents, in the order in which to write them. The marker comes
    /// last, so that a power cut cannot make the disk look cleared.
    fn sectors(self, uuid: &[u8; 16]) -> [(u64, Sector); 2] {
        [
            (self.signature, encode(MAGIC, uuid)),
            (self.marker, encode([0; 4], uuid)),
        ]
    }

    /// compr has no block to spare, so each lies in the padding of a superblock.
    pub fn on_compr_disk(disk_bytes: u64) -> Self {
        Self {
            signature: SECTOR as u64,
            marker: disk_bytes.saturating_sub((BLOCK - SECTOR) as u64),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// It stands, and was written for this UUID.
    Signed([u8; 16]),
    /// Only the magic is gone, which is what wipefs does.
    Erased,
    /// It is gone, and the marker says that it was there.
    Overwritten,
    /// It was never written, or cannot be read.
    Unsigned,
}

fn encode(magic: [u8; 4], uuid: &[u8; 16]) -> Sector {
    let mut sector = [0; SECTOR];
    sector[..4].copy_from_slice(&magic);
    // libblkid checks the log's version, length and format.
    for at in [8, 12, 300] {
        sector[at..at + 4].copy_from_slice(&1u32.to_be_bytes());
    }
    sector[TAG_AT].copy_from_slice(TAG);
    sector[UUID_AT].copy_from_slice(uuid);
    // These last bytes give the sector the same effect on a CRC32C as a sector of zeros. It can
    // therefore replace checksummed padding in one sector's write, which a power cut cannot tear.
    let remainder = !crc32c::crc32c_append(!0, &sector[..SECTOR - 4]);
    sector[SECTOR - 4..].copy_from_slice(&remainder.to_le_bytes());
    sector
}

/// The offset of a sector's block, and where it lies in that block.
fn locate(offset: u64) -> (u64, Range<usize>) {
    let within = offset as usize % BLOCK / SECTOR * SECTOR;
    (offset - offset % BLOCK as u64, within..within + SECTOR)
}

fn read(disk: &Disk, offset: u64) -> Option<Sector> {
    let (start, within) = locate(offset);
    disk.read(start).ok()?.0[within].try_into().ok()
}

/// Whether the sector is a signature of ours, erased or not, or a marker.
pub fn is_at(disk: &Disk, offset: u64) -> bool {
    read(disk, offset).is_some_and(|sector| sector[TAG_AT] == *TAG)
}

/// `uuid` is that of the disk's superblock, if it has one. A marker for another does not count.
pub fn state(disk: &Disk, place: Place, uuid: Option<&[u8; 16]>) -> State {
    let Some(sector) = read(disk, place.signature) else {
        return State::Unsigned;
    };
    let is_marked = |uuid| read(disk, place.marker) == Some(encode([0; 4], uuid));
    match sector[TAG_AT] == *TAG {
        true if sector.starts_with(&[0; 4]) => State::Erased,
        true => State::Signed(std::array::from_fn(|at| sector[UUID_AT.start + at])),
        false if uuid.is_some_and(is_marked) => State::Overwritten,
        false => State::Unsigned,
    }
}

/// The blocks that sign a disk on which nothing shares them, in order, each with its offset.
pub fn blocks(place: Place, uuid: &[u8; 16]) -> [(u64, Block); 2] {
    place.sectors(uuid).map(|(offset, sector)| {
        let (mut block, (start, within)) = (Block::ZERO, locate(offset));
        block.0[within].copy_from_slice(&sector);
        (start, block)
    })
}

/// Writes whichever of the two sectors is missing.
pub fn sign(path: &Path, place: Place, uuid: &[u8; 16]) -> Result<()> {
    let put = |(offset, sector): (u64, Sector)| {
        let (start, within) = locate(offset);
        let mut block = Disk::open(path, false)?.read(start).unwrap_or(Block::ZERO);
        // Merely opening a disk to write makes udev probe it again.
        if block.0[within.clone()] == sector {
            return Ok(());
        }
        block.0[within].copy_from_slice(&sector);
        Disk::open(path, true)?.write(start, &block)
    };
    place
        .sectors(uuid)
        .into_iter()
        .try_for_each(put)
        .with_context(|| format!("cannot write the signature of {}", path.display()))
}
