// SPDX-License-Identifier: GPL-2.0

//! md's superblock of metadata 1.2. The fields that are not named here are kept as they are.

use super::{layout::near_and_far, Level};
use anyhow::{ensure, Context, Result};
use paraid_engine::layout::BLOCK;
use std::ops::Range;

/// Where it lies in a component device.
pub const OFFSET: u64 = 4096;
pub const MAGIC: [u8; 4] = 0xa92b_4efc_u32.to_le_bytes();
pub const SECTOR: u64 = 512;

/// A little-endian number's place in the superblock.
type Field = Range<usize>;

const MAJOR_VERSION: Field = 4..8;
const FEATURES: Field = 8..12;
const UUID: Field = 16..32;
const NAME: Field = 32..64;
const LEVEL: Field = 72..76;
const LAYOUT: Field = 76..80;
const USED_SECTORS: Field = 80..88;
const CHUNK_SECTORS: Field = 88..92;
const RAID_DISKS: Field = 92..96;
const BITMAP_OFFSET: Field = 96..100;
const PPL_OFFSET: Field = 96..98;
const PPL_SECTORS: Field = 98..100;
const DATA_OFFSET: Field = 128..136;
const DATA_SECTORS: Field = 136..144;
const OWN_OFFSET: Field = 144..152;
const DEVICE_NUMBER: Field = 160..164;
const DEVICE_FLAGS: Field = 184..185;
const BAD_BLOCK_UNIT_BITS: Field = 185..186;
const BAD_BLOCK_LOG_SECTORS: Field = 186..188;
const BAD_BLOCK_LOG_OFFSET: Field = 188..192;
const EVENTS: Field = 200..208;
const RESYNC_OFFSET: Field = 208..216;
const CHECKSUM: Field = 216..220;
const ROLE_COUNT: Field = 220..224;
const ROLES: usize = 256;

#[derive(Clone, Copy)]
pub enum Feature {
    Bitmap = 1,
    Recovering = 2,
    Reshaping = 4,
    /// The bad-block log has entries.
    BadBlocks = 8,
    Clustered = 256,
    Journal = 512,
    /// A partial parity log, in either of its forms.
    Ppl = 1024 | 2048,
}

/// The features of Linux 7.3. A later one might hold an offset that we would leave wrong.
const KNOWN_FEATURES: u64 = (1 << 13) - 1;

/// A structure between the superblock and the data.
#[derive(Clone, Copy, PartialEq)]
pub enum Area {
    Bitmap,
    Ppl,
    BadBlockLog,
}

impl Area {
    /// In sectors from the superblock, and signed.
    fn offset(self) -> Field {
        match self {
            Self::Bitmap => BITMAP_OFFSET,
            Self::Ppl => PPL_OFFSET,
            Self::BadBlockLog => BAD_BLOCK_LOG_OFFSET,
        }
    }
}

pub(super) fn number(bytes: &[u8]) -> u64 {
    let bytes = bytes.iter().rev();
    bytes.fold(0, |number, &byte| (number << 8) | u64::from(byte))
}

#[derive(Clone)]
pub struct Superblock([u8; BLOCK]);

impl Superblock {
    /// Nothing unless md would take it for one.
    pub fn decode(block: &[u8]) -> Option<Self> {
        let found = Self(block.try_into().ok()?);
        let is_sound = block.starts_with(&MAGIC)
            && found.get(MAJOR_VERSION) == 1
            && found.get(OWN_OFFSET) == OFFSET / SECTOR
            && found.checksum() == Some(found.get(CHECKSUM));
        is_sound.then_some(found)
    }

    pub fn encode(&self) -> [u8; BLOCK] {
        let mut sealed = self.clone();
        sealed.set(CHECKSUM, self.checksum().unwrap_or(0));
        sealed.0
    }

    /// The sum of its words, with the carries added once.
    fn checksum(&self) -> Option<u64> {
        let covered = self.0.get(..ROLES + 2 * self.get(ROLE_COUNT) as usize)?;
        let sum = covered.chunks(4).map(number).sum::<u64>() - self.get(CHECKSUM);
        Some(u64::from((sum + (sum >> 32)) as u32))
    }

    fn get(&self, field: Field) -> u64 {
        number(&self.0[field])
    }

    fn set(&mut self, field: Field, value: u64) {
        let len = field.len();
        self.0[field].copy_from_slice(&value.to_le_bytes()[..len]);
    }

    /// No disk is large enough to reach the cap, which leaves room for sums.
    fn bytes(&self, sectors: Field) -> u64 {
        self.get(sectors).min(1 << 50) * SECTOR
    }

    pub fn clear_write_mostly(&mut self) {
        const WRITE_MOSTLY: u64 = 1;
        self.set(DEVICE_FLAGS, self.get(DEVICE_FLAGS) & !WRITE_MOSTLY);
    }

    pub fn has(&self, feature: Feature) -> bool {
        self.get(FEATURES) & feature as u64 != 0
    }

    pub fn has_unknown_features(&self) -> bool {
        self.get(FEATURES) & !KNOWN_FEATURES != 0
    }

    pub fn uuid(&self) -> &[u8] {
        &self.0[UUID]
    }

    /// The array's name, without its host's.
    pub fn name(&self) -> String {
        let whole = String::from_utf8_lossy(&self.0[NAME]);
        let name = whole.trim_end_matches('\0').rsplit(':').next();
        name.unwrap_or("").into()
    }

    fn level(&self) -> Result<Level> {
        (self.get(LEVEL) as i32).to_string().parse()
    }

    fn raid_disks(&self) -> u64 {
        self.get(RAID_DISKS)
    }

    /// How many lost members the array always survives.
    fn redundancy(&self) -> u64 {
        let of = |level: Level| level.redundancy(self.raid_disks(), self.get(LAYOUT));
        self.level().map_or(0, of)
    }

    pub fn events(&self) -> u64 {
        self.get(EVENTS)
    }

    /// Whether parity or mirrors may be out of step.
    pub fn is_dirty(&self) -> bool {
        self.get(RESYNC_OFFSET) != u64::MAX
    }

    /// The place in the array that this superblock gives to the device of another. A spare has none.
    fn role_of(&self, device: &Self) -> Option<u64> {
        let index = device.get(DEVICE_NUMBER);
        let at = (index < self.get(ROLE_COUNT)).then(|| ROLES + 2 * index as usize)?;
        Some(self.get(at..at + 2)).filter(|&role| role < self.raid_disks())
    }

    pub fn data_offset(&self) -> u64 {
        self.bytes(DATA_OFFSET)
    }

    /// Where the array's data ends on this device.
    pub fn data_end(&self) -> u64 {
        let (room, chunk) = (self.bytes(DATA_SECTORS), self.bytes(CHUNK_SECTORS));
        self.data_offset()
            + match self.level() {
                // RAID-0 takes every whole chunk of each device, however they differ.
                Ok(Level::Raid0) => room - room.checked_rem(chunk).unwrap_or(0),
                _ => self.bytes(USED_SECTORS),
            }
    }

    /// Describes the same data on a device of `device_bytes` that starts `bytes` earlier.
    pub(super) fn shift_data(&mut self, bytes: i64, device_bytes: u64) {
        let offset = self.data_offset().saturating_add_signed(bytes);
        let room = device_bytes.saturating_sub(offset);
        self.set(DATA_OFFSET, offset / SECTOR);
        self.set(DATA_SECTORS, self.bytes(DATA_SECTORS).min(room) / SECTOR);
    }

    /// The areas that it has, each with its start and, unless that is the bitmap, its length.
    pub(super) fn areas(&self) -> impl Iterator<Item = (Area, u64, Option<u64>)> + '_ {
        let log_bytes = self.bytes(BAD_BLOCK_LOG_SECTORS);
        let has_log = self.get(BAD_BLOCK_LOG_OFFSET) != 0 && log_bytes > 0;
        [
            (self.has(Feature::Bitmap), Area::Bitmap, None),
            (
                self.has(Feature::Ppl),
                Area::Ppl,
                Some(self.bytes(PPL_SECTORS)),
            ),
            (has_log, Area::BadBlockLog, Some(log_bytes)),
        ]
        .into_iter()
        .filter(|&(is_there, ..)| is_there)
        .map(|(_, area, len)| (area, OFFSET + self.bytes(area.offset()), len))
    }

    /// Makes the entries of its bad-block `log`, which count from the start of the device, name
    /// the same sectors on one that starts `bytes` earlier.
    pub(super) fn shift_bad_blocks(&self, log: &mut [u8], bytes: i64) -> Result<()> {
        const LENGTH_BITS: u32 = 10;
        let (sectors, unit_bits) = (bytes / SECTOR as i64, self.get(BAD_BLOCK_UNIT_BITS));
        ensure!(
            unit_bits <= sectors.trailing_zeros().into(),
            "md's bad-block log has units of more than 1 MiB"
        );
        let entries = log.as_chunks_mut::<8>().0.iter_mut();
        for entry in entries.take_while(|entry| number(*entry) != u64::MAX) {
            let shifted = number(entry).checked_add_signed((sectors >> unit_bits) << LENGTH_BITS);
            let shifted = shifted.context("md's bad-block log has an entry outside the data")?;
            *entry = shifted.to_le_bytes();
        }
        Ok(())
    }

    pub(super) fn place_area(&mut self, area: Area, start: u64) {
        self.set(area.offset(), (start - OFFSET) / SECTOR);
    }

    /// Describes the same area on a device that starts `bytes` earlier.
    pub(super) fn shift_area(&mut self, area: Area, bytes: i64) -> Result<()> {
        let field = area.offset();
        let shifted = self
            .get(field.clone())
            .checked_add_signed(bytes / SECTOR as i64);
        let fitting = shifted.filter(|offset| offset >> (8 * field.len() - 1) == 0);
        self.set(
            field,
            fitting.context("md's metadata has an offset out of range")?,
        );
        Ok(())
    }
}

/// The newest of these, and the roles of its array that they fill.
fn filled_roles(devices: &[Superblock]) -> Option<(&Superblock, Vec<u64>)> {
    let newest = devices.iter().max_by_key(|device| device.events())?;
    let in_sync = devices
        .iter()
        .filter(|device| device.uuid() == newest.uuid() && !device.has(Feature::Recovering));
    let roles = in_sync.filter_map(|device| newest.role_of(device));
    Some((newest, roles.collect()))
}

/// Whether these are all of an array.
pub fn is_whole(devices: &[Superblock]) -> bool {
    filled_roles(devices).is_some_and(|(newest, roles)| roles.len() as u64 >= newest.raid_disks())
}

/// Whether these are enough for their array to run.
pub fn can_run(devices: &[Superblock]) -> bool {
    let Some((newest, roles)) = filled_roles(devices) else {
        return false;
    };
    let (disks, redundancy) = (newest.raid_disks(), newest.redundancy());
    if newest.level().ok() != Some(Level::Raid10) {
        return roles.len() as u64 + redundancy >= disks;
    }
    // The copies of a chunk lie on neighbours. In a far or offset layout any of them may be first.
    let (copies, width) = (redundancy + 1, disks.min(BLOCK as u64));
    let (_, far) = near_and_far(newest.get(LAYOUT));
    let step = if far > 1 { 1 } else { copies };
    let has_copy = |first: u64| (first..first + copies).any(|at| roles.contains(&(at % width)));
    (0..width).all(|chunk| has_copy(chunk * step))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn raid_10_needs_a_copy_of_every_chunk() {
        let runs = |layout, present: [u64; 2]| {
            let device = |number| {
                let mut it = Superblock([0; BLOCK]);
                it.set(LEVEL, 10);
                it.set(LAYOUT, layout);
                it.set(RAID_DISKS, 4);
                it.set(ROLE_COUNT, 4);
                it.set(ROLES..ROLES + 8, 0x0003_0002_0001_0000);
                it.set(DEVICE_NUMBER, number);
                it
            };
            can_run(&present.map(device))
        };
        let (near, far) = (0x102, 0x201);
        assert!(runs(near, [0, 3]) && !runs(near, [0, 1]));
        assert!(runs(far, [0, 2]) && !runs(far, [0, 3]));
    }
}
