// SPDX-License-Identifier: GPL-2.0

//! Where everything lies on a disk. All offsets and lengths are in bytes.

use super::{stale, Error};

const MIB: u64 = 1 << 20;
/// The most disks in a set.
pub const MAX_DISKS: usize = 64;
/// The unit of metadata I/O, which suits every supported sector size.
pub const BLOCK: usize = 4096;
/// Where a member's own data starts on its disk.
pub const NATIVE_OFFSET: u64 = MIB;
/// The most data that one copy or journal record carries.
pub const PIECE: usize = 256 << 10;
/// Where the stale map is saved at a clean stop.
pub(crate) const STALE_MAP_OFFSET: u64 = 64 << 10;
/// The unit in which replicas are striped.
const EXTENT: u64 = MIB;
const TAIL_BYTES: u64 = MIB;
const MIN_JOURNAL_MIB: u64 = 4;
const MAX_JOURNAL_MIB: u64 = 1024;
/// The journal index keeps the slot in the top byte of an offset.
const MAX_DISK_BYTES: u64 = 1 << 56;

/// The offsets of the superblock and its backup on a disk of this size.
pub fn superblock_offsets(disk_size_bytes: u64) -> [u64; 2] {
    [
        0,
        (disk_size_bytes / MIB * MIB).saturating_sub(BLOCK as u64),
    ]
}

/// A place on a physical disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    /// The disk's slot.
    pub disk: usize,
    /// The offset from the start of that disk.
    pub offset: u64,
}

/// The shape of a set. Only [`Geometry::plan`] makes one, so it is always consistent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    disks: usize,
    /// Bit `g - 1` is set for gear `g`.
    pub(crate) gear_mask: u64,
    tolerance: usize,
    disk_bytes: u64,
    member_bytes: u64,
    journal_bytes: u64,
}

impl Geometry {
    /// Lays out a set that survives the loss of `tolerance` disks.
    pub fn plan(
        disks: usize,
        gears: &[usize],
        tolerance: usize,
        smallest_disk_bytes: u64,
    ) -> Result<Self, Error> {
        if !(2..=MAX_DISKS).contains(&disks) {
            return Err(Error::DiskCount);
        }
        if !gears.is_sorted_by(|low, high| low < high) {
            return Err(Error::GearOrder);
        }
        if gears.last() != Some(&disks) {
            return Err(Error::TopGear);
        }
        let hosts = gears.first().copied().unwrap_or(0);
        if hosts <= tolerance {
            return Err(Error::GearTooLow {
                needed: tolerance.saturating_add(1),
            });
        }
        if smallest_disk_bytes >= MAX_DISK_BYTES {
            return Err(Error::DiskTooLarge);
        }
        let disk_mib = smallest_disk_bytes / MIB;
        let ends_mib = (NATIVE_OFFSET + TAIL_BYTES) / MIB;
        let needed_mib = 2 * (ends_mib + MIN_JOURNAL_MIB + disks as u64);
        if disk_mib < needed_mib {
            return Err(Error::DiskTooSmall { needed_mib });
        }
        let journal_mib = (disk_mib / 8).clamp(MIN_JOURNAL_MIB, MAX_JOURNAL_MIB);
        let share_mib = (disk_mib - ends_mib - journal_mib) / disks as u64;
        Ok(Self {
            disks,
            gear_mask: gears.iter().fold(0, |mask, gear| mask | (1 << (gear - 1))),
            tolerance,
            disk_bytes: disk_mib * MIB,
            member_bytes: share_mib * hosts as u64 * MIB,
            journal_bytes: journal_mib * MIB,
        })
    }

    /// The number of disks, which is also the top gear.
    pub fn disks(&self) -> usize {
        self.disks
    }

    /// The gears, ascending. Disks `0..g` spin in gear `g`.
    pub fn gears(&self) -> impl Iterator<Item = usize> {
        gears_in(self.gear_mask)
    }

    /// The lowest gear.
    pub fn hosts(&self) -> usize {
        self.gear_mask.trailing_zeros() as usize + 1
    }

    /// How many disks may be lost.
    pub fn tolerance(&self) -> usize {
        self.tolerance
    }

    /// The size of each member.
    pub fn member_bytes(&self) -> u64 {
        self.member_bytes
    }

    /// The size of each journal mirror.
    pub fn journal_bytes(&self) -> u64 {
        self.journal_bytes
    }

    /// The space that the set uses on each disk.
    pub fn disk_bytes(&self) -> u64 {
        self.disk_bytes
    }

    /// Where the journal starts on disks `0..=tolerance`.
    pub fn journal_offset(&self) -> u64 {
        self.disk_bytes - TAIL_BYTES - self.journal_bytes
    }

    /// The span of a member that one bit of its stale map covers.
    pub fn region_bytes(&self) -> u64 {
        self.member_bytes
            .div_ceil(stale::REGIONS)
            .next_power_of_two()
            .max(PIECE as u64)
    }

    /// The replicas of one byte of `member`, by ascending disk.
    ///
    /// Each gear in which the member sleeps deals its extents over all of that gear's disks. Only
    /// those dealt to a disk that joins in that gear are stored; the rest are read as one gear down.
    pub fn replicas(&self, member: usize, offset: u64) -> impl Iterator<Item = Place> {
        let extents = self.member_bytes / EXTENT;
        let area = NATIVE_OFFSET + self.member_bytes;
        let extent = offset / EXTENT;
        let mut below = 0;
        self.gears()
            .take_while(move |&gear| gear <= member)
            .filter_map(move |gear| {
                let width = gear as u64;
                let disk = ((extent + member as u64) % width) as usize;
                let row = (member - gear) as u64 * extents.div_ceil(width) + extent / width;
                let joins = disk >= core::mem::replace(&mut below, gear);
                joins.then_some(Place {
                    disk,
                    offset: area + row * EXTENT + offset % EXTENT,
                })
            })
    }
}

pub(crate) fn gears_in(mask: u64) -> impl Iterator<Item = usize> {
    (1..=MAX_DISKS).filter(move |gear| mask & (1 << (gear - 1)) != 0)
}

/// The length of the first piece of a range. A piece crosses no extent or region boundary.
pub fn piece_len(offset: u64, len: u64) -> usize {
    len.min(PIECE as u64 - offset % PIECE as u64) as usize
}
