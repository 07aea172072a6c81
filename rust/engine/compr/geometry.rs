// SPDX-License-Identifier: GPL-2.0

//! Where everything lies on the disk, and how much it can hold.

use super::algorithm::Checksum;
use super::{Error, Result};
use core::ops::Range;

/// The unit of all disk I/O.
pub const PAGE: usize = 4096;
/// The size of a ublock, unless the user chooses.
pub const DEFAULT_UBLOCK_BYTES: u64 = 16 << 10;
/// The size of the largest ublock.
pub const MAX_UBLOCK_BYTES: u64 = 128 << 10;
/// The most parts of a ublock that can each be written alone, as a patch.
pub const MAX_PARTS: usize = 4;

pub(super) const ENTRY_BYTES: usize = 12;
/// The ublocks of one leaf of the table, whose entries fill a page.
pub(super) const LEAF_BLOCKS: u64 = (PAGE / ENTRY_BYTES) as u64;
/// A patch in a leaf's list has a u16 before its entry, as the list has its count.
pub(super) const PATCH_BYTES: usize = 2 + ENTRY_BYTES;
pub(super) const WORDS_PER_PAGE: usize = PAGE / 4;
pub(super) const ROOT_HEADER_BYTES: usize = 128;
/// Cblocks start on multiples of this.
pub(super) const GRAIN: usize = 8;
pub(super) const RECORD_BYTES: usize = 24;
/// The `most_spare` of format 1.
pub(super) const FIRST_MOST_SPARE: u32 = 64;

const PAGE_BYTES: u64 = PAGE as u64;
const MAX_DISK_BYTES: u64 = 128 << 40;
const MAX_BLOCKS: u64 = 1 << 33;
const MAX_PLANNED_SEGMENTS: u64 = 1 << 20;
const MAX_SEGMENTS: u64 = 1 << 22;
const MAX_EPOCH_PAGES: u32 = 1024;
const MAX_SPARE: u32 = 1024;
const MAX_STRIPE_BYTES: u64 = 16 << 20;
const MIN_SEGMENT_BYTES: u64 = 512 << 10;
/// With fewer segments, the reserve would cost more than whole stripes gain.
const MIN_STRIPED_SEGMENTS: u64 = 128;
/// This bounds the share of a segment that is lost because a ublock does not fit at its end.
const MIN_UBLOCKS_PER_SEGMENT: u64 = 32;
/// The lists of patches take at most this fraction of the disk.
const PATCH_LIST_SHARE: u64 = 16;
const TOO_SMALL: Error = Error::Invalid(
    "the disk is too small: it needs 16 MiB, 512 ublocks, and room for the tables of its logical size",
);

/// A set of the parts of one ublock, with the first in bit 0.
pub(super) type Parts = u8;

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
    /// Scales how much may change between checkpoints.
    pub epoch_pages: u32,
    /// How many leaves, from the first, have room for a list of patches.
    pub patched_leaves: u32,
    /// A stream is written this much at a time: whole stripes of the RAID below. 0 for no RAID.
    pub stripe_bytes: u32,
    /// The most segments between the cleaner's watermarks.
    pub most_spare: u32,
    /// What guards the cblocks.
    pub checksum: Checksum,
}

impl Shape {
    fn leaves(&self) -> u64 {
        self.blocks.div_ceil(LEAF_BLOCKS)
    }

    fn parts(&self) -> usize {
        (self.ublock_bytes as usize / PAGE).clamp(1, MAX_PARTS)
    }

    fn patch_list_bytes(&self) -> usize {
        match self.parts() {
            1 => 0,
            parts => (2 + LEAF_BLOCKS as usize * parts * PATCH_BYTES).next_multiple_of(PAGE),
        }
    }

    /// With as many lists of patches as the disk can afford.
    pub fn patched(self) -> Self {
        let room = self.disk_bytes / PATCH_LIST_SHARE;
        let most = room.checked_div(4 * self.patch_list_bytes() as u64);
        let leaves = self.leaves().min(most.unwrap_or(0));
        Self {
            patched_leaves: self.patched_leaves.max(leaves.try_into().unwrap_or(0)),
            ..self
        }
    }

    fn checked(self) -> Result<Self> {
        let least_segment = checked_ublock(self.ublock_bytes.into())? * MIN_UBLOCKS_PER_SEGMENT;
        let (segment, stripe) = (u64::from(self.segment_bytes), u64::from(self.stripe_bytes));
        if self.disk_bytes > MAX_DISK_BYTES {
            return Err(Error::Invalid("the disk is over 128 TiB: use a partition"));
        }
        if !(1..=MAX_BLOCKS).contains(&self.blocks) {
            return Err(Error::Invalid(
                "a device has from 1 to 2^33 ublocks: change its logical size or its ublock size",
            ));
        }
        let fits_stripes = match stripe {
            0 => segment.is_power_of_two(),
            _ => {
                (least_segment..=MAX_STRIPE_BYTES).contains(&stripe)
                    && stripe % PAGE_BYTES == 0
                    && segment % stripe == 0
            }
        };
        let sound = fits_stripes
            && (least_segment..=1 << 30).contains(&segment)
            && self.disk_bytes % PAGE_BYTES == 0
            && (1..=MAX_EPOCH_PAGES).contains(&self.epoch_pages)
            && (1..=MAX_SPARE).contains(&self.most_spare)
            && u64::from(self.patched_leaves) <= self.leaves()
            && (self.patched_leaves == 0 || self.parts() > 1);
        if sound && self.disk_bytes / segment.max(1) > MAX_SEGMENTS {
            return Err(Error::Invalid(
                "the disk would have over 2^22 segments: copy the data to a new device",
            ));
        }
        sound.then_some(self).ok_or(Error::DamagedMetadata)
    }
}

/// What is stored in pages that each have two homes, used in turn.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Area {
    Usage,
    /// The entries of a leaf's whole ublocks.
    Bat,
    /// A leaf's list of patches.
    Patches,
}

/// A shape that has been checked, and what follows from it.
///
/// Each growth places a new root, a new usage table and the added leaves in two runs of segments.
/// Earlier leaves stay where an earlier geometry put them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    shape: Shape,
    first_segment_offset: u64,
    segments: u32,
    /// Where each mirror of the metadata starts.
    roots: [u64; 2],
    earlier_leaves: u32,
    earlier_patched_leaves: u32,
    /// The segments that the first geometry's second mirror would lie in, if the disk grew.
    tail: (u32, u32),
    /// The segments in the runs of every growth.
    run_segments: u32,
    capacity_bytes: u64,
}

impl Geometry {
    /// Lays out a disk. The default logical size is the most that fits whatever the data.
    pub fn plan(disk_bytes: u64, ublock_bytes: u64, logical_bytes: Option<u64>) -> Result<Self> {
        Self::plan_striped(disk_bytes, ublock_bytes, logical_bytes, 0)
    }

    /// As `plan`, for a RAID with this much data in a stripe. One that does not suit is ignored.
    pub fn plan_striped(
        disk_bytes: u64,
        ublock_bytes: u64,
        logical_bytes: Option<u64>,
        stripe_bytes: u64,
    ) -> Result<Self> {
        let ublock_bytes = checked_ublock(ublock_bytes)?;
        let disk_bytes = disk_bytes / PAGE_BYTES * PAGE_BYTES;
        if disk_bytes < 16 << 20 {
            return Err(TOO_SMALL);
        }
        let least = MIN_SEGMENT_BYTES.max(ublock_bytes * MIN_UBLOCKS_PER_SEGMENT);
        let wanted = (disk_bytes / 1024).min(4 << 20).max(least).max(
            disk_bytes
                .min(MAX_DISK_BYTES)
                .div_ceil(MAX_PLANNED_SEGMENTS),
        );
        let stripe = least.checked_next_multiple_of(stripe_bytes).filter(|&it| {
            stripe_bytes % PAGE_BYTES == 0
                && it <= MAX_STRIPE_BYTES.min(disk_bytes / MIN_STRIPED_SEGMENTS)
        });
        let segment_bytes =
            stripe.map_or(wanted.next_power_of_two(), |it| wanted.next_multiple_of(it));
        let with_blocks = |blocks| {
            let shape = Shape {
                disk_bytes,
                blocks,
                ublock_bytes: ublock_bytes as u32,
                segment_bytes: segment_bytes as u32,
                epoch_pages: MAX_EPOCH_PAGES,
                patched_leaves: 0,
                stripe_bytes: stripe.unwrap_or(0) as u32,
                most_spare: MAX_SPARE,
                checksum: Checksum::default(),
            };
            Self::new(shape.patched()).or_else(|_| Self::new(shape))
        };
        match logical_bytes {
            Some(bytes) => with_blocks(whole_blocks(bytes, ublock_bytes)?),
            None => Self::assured(disk_bytes / ublock_bytes, with_blocks),
        }
    }

    /// The geometry of at most `most` ublocks that is not overcommitted.
    fn assured(most: u64, with_blocks: impl Fn(u64) -> Result<Self>) -> Result<Self> {
        // The tables shrink with the blocks, which in turn moves the capacity a little.
        let mut geometry = with_blocks(most)?;
        while geometry.is_overcommitted() {
            geometry = with_blocks(geometry.assured_blocks())?;
        }
        Ok(geometry)
    }

    /// Checks the shape of a device that has never grown.
    pub fn new(shape: Shape) -> Result<Self> {
        let shape = shape.checked()?;
        let segment_bytes = u64::from(shape.segment_bytes).max(1);
        let mut geometry = Self {
            shape,
            first_segment_offset: 0,
            segments: 0,
            roots: [PAGE_BYTES, 0],
            earlier_leaves: 0,
            earlier_patched_leaves: 0,
            tail: (0, 0),
            run_segments: 0,
            capacity_bytes: 0,
        };
        let boundary = match shape.stripe_bytes {
            0 => segment_bytes.min(1 << 20),
            stripe => stripe.into(),
        };
        let metadata_bytes = (PAGE_BYTES + geometry.mirror_bytes()).next_multiple_of(boundary);
        let left = shape
            .disk_bytes
            .checked_sub(2 * metadata_bytes + PAGE_BYTES);
        geometry.segments = (left.ok_or(TOO_SMALL)? / segment_bytes) as u32;
        geometry.first_segment_offset = metadata_bytes;
        geometry.roots = [PAGE_BYTES, shape.disk_bytes - metadata_bytes];
        let tail_end = (shape.disk_bytes - metadata_bytes).div_ceil(segment_bytes);
        geometry.tail = (geometry.segments, tail_end as u32);
        geometry.with_capacity(0)
    }

    /// The geometry after a growth to `shape`, whose mirrors start at these segments.
    pub(super) fn grown(&self, shape: Shape, runs: [u32; 2]) -> Result<Self> {
        let old = self.shape;
        if shape.disk_bytes < old.disk_bytes {
            return Err(Error::Truncated);
        }
        if shape.blocks < old.blocks || shape.patched_leaves < old.patched_leaves {
            return Err(Error::Invalid("a device cannot shrink"));
        }
        let mut grown = Self {
            shape: shape.checked()?,
            roots: runs.map(|run| self.segment_offset(run)),
            earlier_leaves: self.leaves(),
            earlier_patched_leaves: old.patched_leaves,
            ..*self
        };
        let room = shape.disk_bytes - PAGE_BYTES - self.first_segment_offset;
        grown.segments = (room / self.segment_bytes()) as u32;
        grown.run_segments = (self.run_segments).saturating_add(grown.run_len().saturating_mul(2));
        grown.with_capacity(self.capacity_bytes)
    }

    /// The shape that takes up a disk of this size. The default logical size is the most that fits
    /// whatever the data, unless the present one is more.
    pub fn plan_growth(&self, disk_bytes: u64, logical_bytes: Option<u64>) -> Result<Shape> {
        let disk_bytes = disk_bytes / PAGE_BYTES * PAGE_BYTES;
        let ublock_bytes = self.ublock_bytes() as u64;
        let with = |blocks| Shape {
            disk_bytes,
            blocks,
            ..self.shape
        };
        let grown = |shape: Shape| match shape == self.shape {
            true => Ok(*self),
            false => self.grown(shape, [0; 2]),
        };
        if let Some(bytes) = logical_bytes {
            let shape = with(whole_blocks(bytes, ublock_bytes)?);
            return grown(shape.patched())
                .or_else(|_| grown(shape))
                .map(|it| it.shape);
        }
        let same = with(self.shape.blocks);
        if disk_bytes > self.shape.disk_bytes {
            let most = (disk_bytes / ublock_bytes).min(MAX_BLOCKS);
            if let Ok(larger) = Self::assured(most, |blocks| grown(with(blocks).patched())) {
                return Ok(larger.shape);
            }
        }
        let suits = |it: &Self| {
            (self.is_overcommitted() || !it.is_overcommitted())
                && it.capacity_bytes >= self.capacity_bytes
        };
        match grown(same.patched()) {
            Ok(patched) if suits(&patched) => Ok(patched.shape),
            _ => grown(same).ok().filter(suits).map_or_else(
                || {
                    grown(same).and(Err(Error::Invalid(
                        "the disk has grown too little to gain anything",
                    )))
                },
                |it| Ok(it.shape),
            ),
        }
    }

    fn with_capacity(mut self, earlier_bytes: u64) -> Result<Self> {
        let tail = self.tail_segments().len() as u32;
        let taken = (tail + 4 + 3 * self.spare_segments()).saturating_add(self.run_segments);
        let segments = self.segments.checked_sub(taken).filter(|&left| left >= 4);
        let thirty_seconds = u64::from(segments.ok_or(TOO_SMALL)?) * (self.segment_bytes() / 32);
        // New tables may take a little of the cleaner's share, so that no capacity is lost to them.
        self.capacity_bytes = earlier_bytes.clamp(28 * thirty_seconds, 29 * thirty_seconds);
        Ok(self)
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

    /// The size of a patch.
    pub fn part_bytes(&self) -> usize {
        (self.ublock_bytes() / MAX_PARTS).max(PAGE)
    }

    pub(super) fn all_parts(&self) -> Parts {
        (1 << self.shape.parts()) - 1
    }

    /// Whether a part of this ublock can be stored alone.
    pub fn takes_patches(&self, block: u64) -> bool {
        block / LEAF_BLOCKS < self.shape.patched_leaves.into()
    }

    /// The size that the device shows.
    pub fn logical_bytes(&self) -> u64 {
        self.shape.blocks * u64::from(self.shape.ublock_bytes)
    }

    /// The most that all live cblocks may be charged. The rest lets the cleaner always gain.
    pub fn capacity_bytes(&self) -> u64 {
        self.capacity_bytes
    }

    /// The charge of a ublock that does not shrink.
    pub(super) fn raw_charge(&self) -> u64 {
        charge(self.shape.ublock_bytes).into()
    }

    /// How many ublocks fit if none of them shrinks.
    pub fn assured_blocks(&self) -> u64 {
        self.capacity_bytes / self.raw_charge()
    }

    /// Whether the device can fill up.
    pub fn is_overcommitted(&self) -> bool {
        self.shape.blocks * self.raw_charge() > self.capacity_bytes
    }

    /// The number of segments, with those that hold metadata.
    pub fn segments(&self) -> u32 {
        self.segments
    }

    pub(super) fn segment_bytes(&self) -> u64 {
        u64::from(self.shape.segment_bytes).max(1)
    }

    /// Where a segment starts.
    pub fn segment_offset(&self, segment: u32) -> u64 {
        self.first_segment_offset + u64::from(segment) * self.segment_bytes()
    }

    /// The segment that holds all of these bytes.
    pub fn segment_of(&self, offset: u64, len: u32) -> Option<u32> {
        let (within, size) = (
            offset.checked_sub(self.first_segment_offset)?,
            self.segment_bytes(),
        );
        (within / size < self.segments.into() && within % size + u64::from(len) <= size)
            .then_some((within / size) as u32)
    }

    /// The step between the cleaner's watermarks.
    pub(super) fn spare_segments(&self) -> u32 {
        (self.segments / 128).min(self.shape.most_spare).max(1)
    }

    /// No frame crosses a multiple of this in its segment.
    pub(super) fn unit_bytes(&self) -> u32 {
        match self.shape.stripe_bytes {
            0 => self.shape.segment_bytes.max(1),
            stripe => stripe,
        }
    }

    pub(super) fn max_frame_bytes(&self) -> usize {
        (self.unit_bytes() as usize).min(1 << 20)
    }

    pub(super) fn leaves(&self) -> u32 {
        self.shape.leaves() as u32
    }

    /// The most that a leaf takes: its page of the BAT, and its list of patches.
    pub(super) fn max_leaf_bytes(&self) -> usize {
        PAGE + self.shape.patch_list_bytes()
    }

    pub(super) fn usage_pages(&self) -> usize {
        let pointers = self.shape.leaves() + u64::from(self.shape.patched_leaves);
        let words = self.shape.disk_bytes / self.segment_bytes() + pointers;
        (words as usize).div_ceil(WORDS_PER_PAGE)
    }

    pub(super) fn root_bytes(&self) -> usize {
        (ROOT_HEADER_BYTES + 4 * self.usage_pages() + 4).next_multiple_of(PAGE)
    }

    /// Where one mirror of the root lies. The tables follow it.
    pub fn root_offset(&self, mirror: usize) -> u64 {
        let [first, second] = self.roots;
        if mirror == 0 {
            first
        } else {
            second
        }
    }

    /// The pages of an area that this geometry placed, and the size of each home.
    pub(super) fn placed(&self, area: Area) -> (Range<u32>, usize) {
        match area {
            Area::Usage => (0..self.usage_pages() as u32, PAGE),
            Area::Bat => (self.earlier_leaves..self.leaves(), PAGE),
            Area::Patches => (
                self.earlier_patched_leaves..self.shape.patched_leaves,
                self.shape.patch_list_bytes(),
            ),
        }
    }

    fn area_bytes(&self, area: Area) -> u64 {
        let (pages, home_bytes) = self.placed(area);
        2 * pages.len() as u64 * home_bytes as u64
    }

    fn mirror_bytes(&self) -> u64 {
        let tables = [Area::Usage, Area::Bat, Area::Patches].map(|area| self.area_bytes(area));
        self.root_bytes() as u64 + tables.iter().sum::<u64>()
    }

    /// The offset of a home of a page that this geometry placed.
    pub(super) fn page_offset(&self, mirror: usize, area: Area, page: u32, home: u32) -> u64 {
        let before = match area {
            Area::Usage => 0,
            Area::Bat => self.area_bytes(Area::Usage),
            Area::Patches => self.area_bytes(Area::Usage) + self.area_bytes(Area::Bat),
        };
        let (pages, home_bytes) = self.placed(area);
        let homes = 2 * u64::from(page.saturating_sub(pages.start)) + u64::from(home);
        self.root_offset(mirror) + self.root_bytes() as u64 + before + homes * home_bytes as u64
    }

    /// How many segments each mirror of a growth takes.
    pub(super) fn run_len(&self) -> u32 {
        self.mirror_bytes().div_ceil(self.segment_bytes()) as u32
    }

    /// The segments that the mirrors of a growth take.
    pub(super) fn runs(&self) -> [Range<u32>; 2] {
        self.roots.map(|root| {
            let first =
                (root.saturating_sub(self.first_segment_offset) / self.segment_bytes()) as u32;
            first..first.saturating_add(self.run_len())
        })
    }

    pub(super) fn tail_segments(&self) -> Range<u32> {
        self.tail.0..self.tail.1.min(self.segments)
    }
}

fn whole_blocks(bytes: u64, ublock_bytes: u64) -> Result<u64> {
    (bytes.checked_div(ublock_bytes))
        .filter(|blocks| blocks * ublock_bytes == bytes)
        .ok_or(Error::Invalid(
            "the logical size must be a multiple of the ublock size",
        ))
}

/// Refuses a size that a ublock cannot have.
pub fn checked_ublock(bytes: u64) -> Result<u64> {
    (bytes.is_power_of_two() && (PAGE_BYTES..=MAX_UBLOCK_BYTES).contains(&bytes))
        .then_some(bytes)
        .ok_or(Error::Invalid("a ublock is 4K, 8K, 16K, 32K, 64K or 128K"))
}
