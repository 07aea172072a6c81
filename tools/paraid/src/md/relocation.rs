// SPDX-License-Identifier: GPL-2.0

//! Moves md's metadata between the start of a disk and the start of its member, 1 MiB in.
//!
//! The data stays where it is. So does a bitmap or a log that lies beyond the first MiB, unless
//! the log must change.

use super::superblock::{self, number, Area, Feature, Superblock, OFFSET, SECTOR};
use crate::block::storage::Storage;
use anyhow::{ensure, Context, Result};
use paraid_engine::layout::{BLOCK, NATIVE_OFFSET};
use std::ops::Range;

/// Where md's component device starts on a disk.
#[derive(Clone, Copy, PartialEq)]
pub enum Origin {
    Disk = 0,
    Member = NATIVE_OFFSET as isize,
}

impl Origin {
    pub fn read(self, disk: &impl Storage) -> Result<Option<Superblock>> {
        Ok(Superblock::decode(&disk.read(self as u64 + OFFSET, BLOCK)?))
    }

    /// Changes only the first sector, so that a power cut leaves the superblock whole or gone.
    pub fn erase(self, disk: &impl Storage) -> Result<()> {
        let mut block = disk.read(self as u64 + OFFSET, BLOCK)?;
        block[..SECTOR as usize].fill(0);
        disk.write_durably(self as u64 + OFFSET, &block)
    }
}

/// The metadata for its new place, from the superblock on.
pub struct Relocation {
    to: Origin,
    bytes: Vec<u8>,
}

impl Relocation {
    /// From a bare disk, whose superblock is `old`, into a member of `member_bytes`.
    pub fn inward(disk: &impl Storage, old: &Superblock, member_bytes: u64) -> Result<Self> {
        ensure!(
            !old.has(Feature::Reshaping),
            "a reshape is under way: let it end, with mdadm --wait"
        );
        ensure!(
            !old.has(Feature::Journal) && !old.has(Feature::Clustered),
            "the array has a write journal or is clustered: move it to other disks instead"
        );
        ensure!(
            old.data_end() <= NATIVE_OFFSET + member_bytes,
            "the array uses {disk} up to byte {}, but the smallest disk lets members end at byte {}: \
             replace that disk with a larger one, or move the array to other disks",
            old.data_end(),
            NATIVE_OFFSET + member_bytes
        );
        let areas = Areas::of(disk, Origin::Disk, old)?;
        let needed = NATIVE_OFFSET + areas.moved_end;
        ensure!(
            areas.kept.iter().all(|(_, range)| range.start >= needed),
            "md's bitmap or log on {disk} lies where its metadata must go: remove that with \
             mdadm --grow --bitmap=none or --consistency-policy=resync, and add it again afterwards"
        );
        ensure!(
            old.data_offset() >= needed,
            "the gap before the data on {disk} is too small: its data offset is {} KiB, and must be \
             {} KiB or more. Raise it with mdadm --grow --data-offset, or move the array to other disks",
            old.data_offset() >> 10,
            needed >> 10
        );
        areas.relocate(disk, old, Origin::Member, member_bytes)
    }

    /// From a member, whose superblock is `old`, to its bare disk.
    pub fn outward(disk: &impl Storage, old: &Superblock) -> Result<Self> {
        let areas = Areas::of(disk, Origin::Member, old)?;
        areas.relocate(disk, old, Origin::Disk, disk.size_bytes())
    }

    /// The superblock's first sector comes last, so md finds all of the metadata or none.
    pub fn write(&self, disk: &impl Storage) -> Result<()> {
        let offset = self.to as u64 + OFFSET;
        let mut hidden = self.bytes.clone();
        hidden[..SECTOR as usize].fill(0);
        disk.write_durably(offset, &hidden)?;
        disk.write_durably(offset, &self.bytes[..BLOCK])
    }
}

struct Areas {
    from: Origin,
    /// The end of those that move with the superblock.
    moved_end: u64,
    /// Those that stay where they are on the disk.
    kept: Vec<(Area, Range<u64>)>,
    /// A bad-block log with entries, and where it starts afterwards. It always moves, as the old
    /// superblock needs the old entries until it is gone.
    bad_blocks: Option<(Range<u64>, u64)>,
}

impl Areas {
    fn of(disk: &impl Storage, from: Origin, old: &Superblock) -> Result<Self> {
        ensure!(
            !old.has_unknown_features(),
            "md's metadata on {disk} has features that this pdadm does not know: upgrade it"
        );
        let (mut moved_end, mut kept) = (OFFSET + BLOCK as u64, Vec::new());
        let mut log = None;
        for (area, start, len) in old.areas() {
            let limit = old.data_offset();
            ensure!(
                start + len.unwrap_or(SECTOR) <= limit,
                "md's bitmap or log on {disk} does not lie before its data: see mdadm --examine"
            );
            let end = match len {
                Some(len) => start + len,
                None => bitmap_bytes(disk, from, start)?.map_or(limit, |len| start + len),
            };
            if area == Area::BadBlockLog && old.has(Feature::BadBlocks) {
                log = Some(start..end);
            }
            if end <= NATIVE_OFFSET {
                moved_end = moved_end.max(end.next_multiple_of(BLOCK as u64));
            } else {
                kept.push((area, start..end));
            }
        }
        let bad_blocks = log.map(|log| {
            let mut start = log.start;
            if log.end > NATIVE_OFFSET {
                start = moved_end;
                moved_end += (log.end - log.start).next_multiple_of(BLOCK as u64);
            }
            (log, start)
        });
        ensure!(
            moved_end <= NATIVE_OFFSET,
            "md's bitmap on {disk} leaves no room for its bad-block log: remove it with \
             mdadm --grow --bitmap=none, and add it again afterwards"
        );
        Ok(Self {
            from,
            moved_end,
            kept,
            bad_blocks,
        })
    }

    fn relocate(
        self,
        disk: &impl Storage,
        old: &Superblock,
        to: Origin,
        device_bytes: u64,
    ) -> Result<Relocation> {
        let (mut new, shift) = (old.clone(), self.from as i64 - to as i64);
        new.shift_data(shift, device_bytes);
        for (area, _) in self.kept {
            new.shift_area(area, shift).context(disk.to_string())?;
        }
        let len = (self.moved_end - OFFSET) as usize;
        let mut bytes = disk.read(self.from as u64 + OFFSET, len)?;
        let mut shifted_log = None;
        if let Some((log, start)) = self.bad_blocks {
            let mut entries = read_within(disk, self.from, log)?;
            old.shift_bad_blocks(&mut entries, shift)
                .context(disk.to_string())?;
            new.place_area(Area::BadBlockLog, start);
            shifted_log = Some(((start - OFFSET) as usize, entries));
        }
        bytes[..BLOCK].copy_from_slice(&new.encode());
        // The log may share the superblock's block.
        if let Some((at, entries)) = shifted_log {
            bytes[at..][..entries.len()].copy_from_slice(&entries);
        }
        Ok(Relocation { to, bytes })
    }
}

/// Reads sectors that need not be whole blocks.
fn read_within(disk: &impl Storage, origin: Origin, range: Range<u64>) -> Result<Vec<u8>> {
    let (within, len) = (
        range.start as usize % BLOCK,
        (range.end - range.start) as usize,
    );
    let offset = origin as u64 + range.start - within as u64;
    let blocks = disk.read(offset, (within + len).next_multiple_of(BLOCK))?;
    Ok(blocks[within..][..len].to_vec())
}

/// The length of a bitmap with its header. Nothing for a damaged, clustered or lockless one.
fn bitmap_bytes(disk: &impl Storage, origin: Origin, start: u64) -> Result<Option<u64>> {
    const HEADER_BYTES: u64 = 256;
    let header = read_within(disk, origin, start..start + HEADER_BYTES)?;
    let [version, sectors, chunk_bytes] = [4..8, 40..48, 52..56].map(|at| number(&header[at]));
    let is_plain = header.starts_with(b"bitm") && (3..=4).contains(&version);
    Ok((is_plain && chunk_bytes >= SECTOR)
        .then(|| HEADER_BYTES + sectors.div_ceil(chunk_bytes / SECTOR).div_ceil(8)))
}

/// Whether a member has metadata 0.90, 1.0 or 1.1.
pub fn has_other_metadata(disk: &impl Storage, member_bytes: u64) -> Result<bool> {
    for offset in paraid_engine::md::superblock_offsets(member_bytes) {
        let block = disk.read(NATIVE_OFFSET + offset, BLOCK)?;
        if offset != OFFSET && block.starts_with(&superblock::MAGIC) {
            return Ok(true);
        }
    }
    Ok(false)
}
