// SPDX-License-Identifier: GPL-2.0

//! The block that makes a disk describe itself and its set.

use super::codec::{seal, unseal, Crc};
use super::layout::{gears_in, Geometry, BLOCK, MAX_DISKS};
use super::settings::{self, Settings};
use super::Error;

const MAGIC: [u8; 8] = *b"PARAIDSB";
/// The newest format that this code reads, and the one that it writes.
pub const VERSION: u32 = 1;
/// One sector, which a power cut cannot tear.
const SEALED_BYTES: usize = 512;
const NAME_BYTES: usize = 32;

/// A set's name, safe to use in a path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Name([u8; NAME_BYTES]);

impl Name {
    /// Checks `text`.
    pub fn new(text: &str) -> Result<Self, Error> {
        let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
        if text.is_empty() || text.starts_with('-') || !text.bytes().all(allowed) {
            return Err(Error::BadName);
        }
        let mut name = [0; NAME_BYTES];
        name.get_mut(..text.len())
            .ok_or(Error::BadName)?
            .copy_from_slice(text.as_bytes());
        Ok(Self(name))
    }

    /// The name as text.
    pub fn as_str(&self) -> &str {
        core::str::from_utf8(&self.0)
            .unwrap_or("")
            .trim_end_matches('\0')
    }
}

/// The persistent state of a set, as one disk last saw it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Superblock {
    /// Identifies the set.
    pub uuid: [u8; 16],
    /// The set's name.
    pub name: Name,
    /// The md level that the set was made for.
    pub level: u8,
    /// The set's shape.
    pub geometry: Geometry,
    /// This disk's slot.
    pub slot: usize,
    /// Rises with every update. Sleeping disks lag.
    pub generation: u64,
    /// A generation that reached every working disk: one below it is an old image.
    pub floor: u64,
    /// The set was stopped, so the saved stale maps hold.
    pub clean: bool,
    /// One bit for each failed slot.
    pub failed: u64,
    /// The gear that the administrator holds.
    pub held: Option<usize>,
    /// Only journal records of this epoch count.
    pub epoch: u64,
    /// For each member, the journal position below which its records are drained.
    pub released: [u32; MAX_DISKS],
    /// The tunables.
    pub settings: Settings,
}

impl Superblock {
    /// The superblock of a new set, whose replicas are yet to be built.
    pub fn new(uuid: [u8; 16], name: Name, level: u8, geometry: Geometry, slot: usize) -> Self {
        Self {
            uuid,
            name,
            level,
            geometry,
            slot,
            generation: 1,
            floor: 1,
            clean: false,
            failed: 0,
            held: None,
            epoch: 1,
            released: [0; MAX_DISKS],
            settings: Settings::default(),
        }
    }

    /// Writes the on-disk form.
    pub fn encode(&self, block: &mut [u8; BLOCK], crc: Crc) {
        block.fill(0);
        seal(&mut block[..SEALED_BYTES], crc, |out| {
            out.bytes(&MAGIC);
            out.u32(VERSION);
            // No compatible or incompatible feature is defined.
            out.u32(0);
            out.u32(0);
            out.u32(self.slot as u32);
            out.bytes(&self.uuid);
            out.bytes(&self.name.0);
            out.bytes(&[
                self.level,
                self.geometry.disks() as u8,
                self.geometry.tolerance() as u8,
                self.clean.into(),
            ]);
            out.u32(self.held.unwrap_or(0) as u32);
            out.u64(self.geometry.gear_mask);
            out.u64(self.geometry.disk_bytes());
            out.u64(self.generation);
            out.u64(self.floor);
            out.u64(self.failed);
            out.u64(self.epoch);
            self.released.iter().for_each(|&position| out.u32(position));
            self.settings
                .to_words()
                .iter()
                .for_each(|&word| out.u32(word));
        });
    }

    /// Reads and validates the on-disk form.
    pub fn decode(block: &[u8; BLOCK], crc: Crc) -> Result<Self, Error> {
        const DAMAGED: Error = Error::DamagedSuperblock;
        if !block.starts_with(&MAGIC) {
            return Err(Error::NoSuperblock);
        }
        let mut input = unseal(&block[..SEALED_BYTES], crc).ok_or(DAMAGED)?;
        let _magic = input.u64();
        let (version, _compatible, incompatible) = (input.u32(), input.u32(), input.u32());
        if version > VERSION || incompatible != 0 {
            return Err(Error::NewerFormat);
        }
        let slot = input.u32() as usize;
        let uuid = input.bytes();
        let name = Name::new(Name(input.bytes()).as_str()).or(Err(DAMAGED))?;
        let [level, disks, tolerance, clean] = input.bytes();
        let held = Some(input.u32() as usize).filter(|&gear| gear != 0);
        let gear_mask = input.u64();
        let mut gears = [0; MAX_DISKS];
        gears
            .iter_mut()
            .zip(gears_in(gear_mask))
            .for_each(|(to, gear)| *to = gear);
        let gears = gears
            .get(..gear_mask.count_ones() as usize)
            .ok_or(DAMAGED)?;
        let geometry =
            Geometry::plan(disks.into(), gears, tolerance.into(), input.u64()).or(Err(DAMAGED))?;
        let (generation, floor, failed, epoch) =
            (input.u64(), input.u64(), input.u64(), input.u64());
        let released = core::array::from_fn(|_| input.u32());
        let words: [u32; settings::COUNT] = core::array::from_fn(|_| input.u32());
        let settings = Settings::from_words(words).or(Err(DAMAGED))?;
        let sound = version == VERSION
            && slot < geometry.disks()
            && held.is_none_or(|gear| gears.contains(&gear))
            && failed.checked_shr(disks.into()).unwrap_or(0) == 0
            && floor <= generation
            // Leaves the counters room to rise without overflow.
            && generation.max(epoch) < u64::MAX / 2;
        if !sound {
            return Err(DAMAGED);
        }
        Ok(Self {
            uuid,
            name,
            level,
            geometry,
            slot,
            generation,
            floor,
            clean: clean == 1,
            failed,
            held,
            epoch,
            released,
            settings,
        })
    }
}
