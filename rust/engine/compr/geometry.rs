// SPDX-License-Identifier: GPL-2.0

//! Where everything lies on the disk, and how much it can hold.

use super::{Error, Result};

/// The unit of all disk I/O.
pub const PAGE: usize = 4096;
/// The size of a ublock, unless the user chooses.
pub const DEFAULT_UBLOCK_BYTES: u64 = 16 << 10;
/// The size of the largest ublock.
pub const MAX_UBLOCK_BYTES: u64 = 128 << 10;

pub(super) const ENTRY_BYTES: usize = 12;
pub(super) const ENTRIES_PER_PAGE: u64 = (PAGE / ENTRY_BYTES) as u64;
pub(super) const WORDS_PER_PAGE: usize = PAGE / 4;
pub(super) const ROOT_HEADER_BYTES: usize = 128;
/// Cblocks start on multiples of this.
pub(super) const GRAIN: usize = 8;
pub(super) const RECORD_BYTES: usize = 24;

const PAGE_BYTES: u64 = PAGE as u64;
const MAX_DISK_BYTES: u64 = 128 << 40;
const MAX_BLOCKS: u64 = 1 << 33;
const MAX_SEGMENTS: u64 = 1 << 20;
const MAX_EPOCH_PAGES: u32 = 1024;
/// This bounds the share of a segment that is lost because a ublock does not fit at its end.
const MIN_UBLOCKS_PER_SEGMENT: u64 = 32;
const TOO_SMALL: Error = Error::Invalid(
    "the disk is too small: it needs 16 MiB, 512 ublocks, and room for the tables of its logical size",
);

/// What a cblock of this length counts for in its segment.
pub fn charge(len: u32) -> u32 {
    // A frame holds only so many records, so tiny blocks cause padding. The minimum covers that.
    (len.next_multiple_of(GRAIN as u32) + 2 * RECORD_BYTES as u32).max(256)
}

/// The numbers that the superblock stores.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape {
    /// The part of the disk that is ours.
    pub disk_bytes: u64,
    /// The number of ublocks that the device shows.
    pub blocks: u64,
    /// The size of a ublock.
    pub ublock_bytes: u32,
    /// The size of a segment.
    pub segment_bytes: u32,
    /// How many pages of the BAT may change between checkpoints.
    pub epoch_pages: u32,
}

/// A table whose pages each have two homes, used in turn.
#[derive(Clone, Copy)]
pub(super) enum Area {
    Usage,
    Bat,
}

/// A shape that has been checked, and what follows from it.
#[derive(Clone, Copy, Debug)]
pub struct Geometry {
    shape: Shape,
    segments: u32,
    usage_pages: usize,
    metadata_bytes: u64,
}

impl Geometry {
    /// Lays out a disk. The default logical size is the most that fits whatever the data.
    pub fn plan(disk_bytes: u64, ublock_bytes: u64, logical_bytes: Option<u64>) -> Result<Self> {
        let ublock_bytes = checked_ublock(ublock_bytes)?;
        let disk_bytes = disk_bytes / PAGE_BYTES * PAGE_BYTES;
        if disk_bytes < 16 << 20 {
            return Err(TOO_SMALL);
        }
        let segment_bytes = (disk_bytes / 1024)
            .clamp(512 << 10, 4 << 20)
            .max(ublock_bytes * MIN_UBLOCKS_PER_SEGMENT)
            .max(disk_bytes.min(MAX_DISK_BYTES).div_ceil(MAX_SEGMENTS));
        let with_blocks = |blocks| {
            Self::new(Shape {
                disk_bytes,
                blocks,
                ublock_bytes: ublock_bytes as u32,
                segment_bytes: segment_bytes.next_power_of_two() as u32,
                epoch_pages: MAX_EPOCH_PAGES,
            })
        };
        match logical_bytes {
            Some(bytes) if bytes % ublock_bytes != 0 => Err(Error::Invalid(
                "the logical size must be a multiple of the ublock size",
            )),
            Some(bytes) => with_blocks(bytes / ublock_bytes),
            None => {
                // The tables shrink with the blocks, which in turn moves the capacity a little.
                let mut geometry = with_blocks(disk_bytes / ublock_bytes)?;
                while geometry.is_overcommitted() {
                    geometry = with_blocks(geometry.assured_blocks())?;
                }
                Ok(geometry)
            }
        }
    }

    /// Checks a shape.
    pub fn new(shape: Shape) -> Result<Self> {
        let ublock_bytes = checked_ublock(shape.ublock_bytes.into())?;
        let segment_bytes = u64::from(shape.segment_bytes);
        if shape.disk_bytes > MAX_DISK_BYTES {
            return Err(Error::Invalid("the disk is over 128 TiB: use a partition"));
        }
        if !(1..=MAX_BLOCKS).contains(&shape.blocks) {
            return Err(Error::Invalid(
                "a device has from 1 to 2^33 ublocks: change its logical size or its ublock size",
            ));
        }
        if !segment_bytes.is_power_of_two()
            || !(ublock_bytes * MIN_UBLOCKS_PER_SEGMENT..=1 << 30).contains(&segment_bytes)
            || shape.disk_bytes / segment_bytes > MAX_SEGMENTS
            || shape.disk_bytes % PAGE_BYTES != 0
            || !(1..=MAX_EPOCH_PAGES).contains(&shape.epoch_pages)
        {
            return Err(Error::DamagedMetadata);
        }
        let bat_pages = shape.blocks.div_ceil(ENTRIES_PER_PAGE);
        let words = shape.disk_bytes / segment_bytes + bat_pages;
        let mut geometry = Self {
            shape,
            segments: 0,
            usage_pages: (words as usize).div_ceil(WORDS_PER_PAGE),
            metadata_bytes: 0,
        };
        let tables_end = geometry.page_offset(0, Area::Bat, bat_pages as usize, 0);
        // Segments start on a boundary that suits a RAID stripe below.
        geometry.metadata_bytes = tables_end.next_multiple_of(segment_bytes.min(1 << 20));
        let overhead = 2 * geometry.metadata_bytes + PAGE_BYTES;
        geometry.segments = (shape.disk_bytes.saturating_sub(overhead) / segment_bytes) as u32;
        if geometry.segments < geometry.reserved_segments() + 4 {
            return Err(TOO_SMALL);
        }
        Ok(geometry)
    }

    /// The stored numbers.
    pub fn shape(&self) -> Shape {
        self.shape
    }

    /// The size of a ublock.
    pub fn ublock_bytes(&self) -> usize {
        // A shift shows the compiler that dividing by it cannot panic.
        1 << (self.shape.ublock_bytes.trailing_zeros() % u32::BITS)
    }

    /// The size that the device shows.
    pub fn logical_bytes(&self) -> u64 {
        self.shape.blocks * u64::from(self.shape.ublock_bytes)
    }

    /// The most that all live cblocks may be charged. The rest lets the cleaner always gain.
    pub fn capacity_bytes(&self) -> u64 {
        let segments = u64::from(self.segments - self.reserved_segments());
        segments * u64::from(self.shape.segment_bytes / 8 * 7)
    }

    /// How many ublocks fit if none of them shrinks.
    pub fn assured_blocks(&self) -> u64 {
        self.capacity_bytes() / u64::from(charge(self.shape.ublock_bytes))
    }

    /// Whether the device can fill up.
    pub fn is_overcommitted(&self) -> bool {
        self.shape.blocks > self.assured_blocks()
    }

    /// The number of segments.
    pub fn segments(&self) -> u32 {
        self.segments
    }

    /// Where a segment starts.
    pub fn segment_offset(&self, segment: u32) -> u64 {
        self.metadata_bytes + u64::from(segment) * u64::from(self.shape.segment_bytes)
    }

    /// The segment that holds all of these bytes.
    pub fn segment_of(&self, offset: u64, len: u32) -> Option<u32> {
        let within = offset.checked_sub(self.metadata_bytes)?;
        let size = 1u64 << self.shape.segment_bytes.trailing_zeros();
        (within / size < self.segments.into() && within % size + u64::from(len) <= size)
            .then_some((within / size) as u32)
    }

    /// The step between the cleaner's watermarks.
    pub(super) fn spare_segments(&self) -> u32 {
        (self.segments / 128).clamp(1, 64)
    }

    fn reserved_segments(&self) -> u32 {
        4 + 3 * self.spare_segments()
    }

    pub(super) fn max_frame_bytes(&self) -> usize {
        (self.shape.segment_bytes as usize).min(1 << 20)
    }

    pub(super) fn bat_pages(&self) -> usize {
        self.shape.blocks.div_ceil(ENTRIES_PER_PAGE) as usize
    }

    pub(super) fn usage_pages(&self) -> usize {
        self.usage_pages
    }

    pub(super) fn root_bytes(&self) -> usize {
        (ROOT_HEADER_BYTES + 4 * self.usage_pages + 4).next_multiple_of(PAGE)
    }

    /// Mirror 0 of the metadata starts the disk, and mirror 1 ends it.
    pub(super) fn root_offset(&self, mirror: usize) -> u64 {
        match mirror {
            0 => PAGE_BYTES,
            _ => self.shape.disk_bytes - self.metadata_bytes,
        }
    }

    pub(super) fn page_offset(&self, mirror: usize, area: Area, page: usize, home: u32) -> u64 {
        let before = match area {
            Area::Usage => page,
            Area::Bat => self.usage_pages + page,
        };
        let tables = self.root_offset(mirror) + self.root_bytes() as u64;
        tables + (2 * before as u64 + u64::from(home)) * PAGE_BYTES
    }
}

/// Refuses a size that a ublock cannot have.
pub fn checked_ublock(bytes: u64) -> Result<u64> {
    (bytes.is_power_of_two() && (PAGE_BYTES..=MAX_UBLOCK_BYTES).contains(&bytes))
        .then_some(bytes)
        .ok_or(Error::Invalid("a ublock is 4K, 8K, 16K, 32K, 64K or 128K"))
}
