// SPDX-License-Identifier: GPL-2.0

//! The block that makes a disk describe itself and its set.

use super::address::JournalPosition;
use super::codec::{seal, unseal, Crc, Reader, SECTOR};
use super::hint::{Window, WINDOWS};
use super::layout::{Geometry, JournalSize, BLOCK, MAX_DISKS};
use super::md;
use super::settings::{self, Settings};
use super::slots::Slots;
use super::Error;
use crate::engine::common::name;

const MAGIC: [u8; 8] = *b"PARAIDSB";
/// The newest format that this code reads, and the one that it writes.
pub const VERSION: u32 = 2;
/// Compatible: `incomplete` is kept.
const KNOWS_INCOMPLETE: u32 = 1 << 1;
/// Compatible: the write-intent maps are kept.
const TRACKED: u32 = 1 << 2;
/// Compatible: no working member needs the journal.
const DRAINED: u32 = 1 << 3;
/// Compatible: the masks `journalled`, `mirrors` and `damaged`, and md's needs, are kept.
const KNOWS_JOURNALLED: u32 = 1 << 4;
/// Compatible: the disks of a new set are blank, so their replicas match.
const BLANK: u32 = 1 << 5;
/// Compatible: the hot zone's stored map and the lists of zeroes hold, also after a crash.
const ZONE_KEPT: u32 = 1 << 6;
/// Incompatible: a hot zone, replica devices or rotated roles.
const NEW_LAYOUT: u32 = 1 << 1;
/// Incompatible: a member has lost ranges, which must not be read.
const DAMAGED_MEMBERS: u32 = 1 << 2;
/// Incompatible: the members run to the ends of their disks.
const ADOPTED: u32 = 1 << 3;
/// Incompatible: [`Conversion::Adopting`].
const ADOPTING: u32 = 1 << 4;
/// Incompatible: [`Conversion::Releasing`].
const RELEASING: u32 = 1 << 5;
/// Incompatible: the set has a volume.
const VOLUME: u32 = 1 << 6;
const INCOMPATIBLE: u32 = NEW_LAYOUT | DAMAGED_MEMBERS | ADOPTED | ADOPTING | RELEASING | VOLUME;
/// Stands for [`JournalSize::Small`], as 0 stands for [`JournalSize::Auto`].
const SMALL_JOURNAL: u32 = u32::MAX;
/// The space from `released` to the settings, which format 1 filled with a position for each slot.
const POSITIONS_BYTES: usize = 4 * MAX_DISKS;
/// How much of that comes before the volume's fields, and how much those take.
const JOURNAL_FIELD_BYTES: usize = 20;
const VOLUME_FIELD_BYTES: usize = 42;
/// Stands for gear 0, as 0 stands for no held gear.
const HELD_AT_ZERO: u32 = u32::MAX;

/// A set's name.
pub type Name = name::Name<SetName>;

/// The rules for a set's name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SetName {}

impl name::Rules for SetName {
    type Error = Error;

    const BYTES: usize = 32;
    const ANYWHERE: &'static [u8] = b"_";
    const AFTER_FIRST: &'static [u8] = b"-";
    const INVALID: Error = Error::BadName;
}

/// md's metadata is being moved between the bare disks and the members, so md may run on either.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Conversion {
    Adopting,
    Releasing,
}

/// What a set knows of its volume.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct VolumeLabel {
    /// md's UUID of the array.
    pub array: [u8; 16],
    /// While the array's start is being disguised or restored, the generation that its stored checksums carry.
    pub converting: Option<u64>,
}

/// Where the journal last went on after a crash or a failure. Frames that lay beyond no longer count.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Resumption {
    /// The first frame since.
    pub position: JournalPosition,
    /// How often it has done so in this epoch. Each frame carries this.
    pub count: u16,
}

/// The persistent state of a set, as one disk last saw it.
///
/// A disk's own bit of `journalled`, `mirrors` and `damaged`, and its own entry of `released`, are
/// true of that disk however long it has been away.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Superblock {
    /// The format that it was read in.
    pub version: u32,
    /// Identifies the set.
    pub uuid: [u8; 16],
    /// The set's name.
    pub name: Name,
    /// The level of the md array.
    pub level: u8,
    /// What that array asks of the set.
    pub md: md::Needs,
    /// The set's shape.
    pub geometry: Geometry,
    /// This disk's slot.
    pub slot: usize,
    /// Rises with every update. Sleeping disks lag.
    pub generation: u64,
    /// A generation that reached every working disk: one below it is an old image.
    pub min_generation: u64,
    /// The set was stopped, so the saved stale maps hold.
    pub clean: bool,
    /// The set is new, and its replicas match without a copy.
    pub blank: bool,
    /// The hot zone's stored map and the sleepers' lists of zeroes hold.
    pub zone_kept: bool,
    /// While this is set, the set starts only by force.
    pub conversion: Option<Conversion>,
    /// One bit for each failed slot.
    pub failed: Slots,
    /// The failed slots whose disks lack writes that md was told had completed.
    pub incomplete: Slots,
    /// The generation at which a disk was last replaced.
    pub replace_generation: u64,
    /// The generation at which the replicas last moved or were lost.
    pub layout_generation: u64,
    /// The write-intent maps and the checkpoints cover every difference between a member and its replicas.
    pub tracked: bool,
    /// The members for which the journal of this epoch may hold writes that their disks lack. In this
    /// mask, `damaged`, `unknown_loss` and `released`, the volume counts as a member.
    pub journalled: Slots,
    /// False if the disk did not store that mask, so that it is a guess on the safe side.
    pub knows_journalled: bool,
    /// The slots that hold a copy of the journal of this epoch.
    pub mirrors: Slots,
    /// The members whose lists of lost ranges count.
    pub damaged: Slots,
    /// The members that were forced in although they lack writes that no list names. Not stored.
    pub unknown_loss: Slots,
    /// The gear that the administrator holds.
    pub held: Option<usize>,
    /// Only journal records of this epoch count.
    pub epoch: u64,
    /// For each journalled member, the frame from which on its disk lacks its records. A disk stores
    /// only its own.
    pub released: [JournalPosition; MAX_DISKS],
    /// The frames before this one may have been written over.
    pub journal_head: JournalPosition,
    /// Its last resumption.
    pub resumed: Resumption,
    /// The volume, if the set has one.
    pub volume: Option<VolumeLabel>,
    /// The tunables.
    pub settings: Settings,
    /// The recurring hints.
    pub windows: [Window; WINDOWS],
}

impl Superblock {
    /// The superblock of a new set, whose replicas are yet to be built.
    pub fn new(uuid: [u8; 16], name: Name, level: u8, geometry: Geometry, slot: usize) -> Self {
        Self {
            version: VERSION,
            uuid,
            name,
            level,
            md: md::Needs::default(),
            geometry,
            slot,
            generation: 1,
            min_generation: 1,
            clean: false,
            blank: false,
            zone_kept: false,
            conversion: None,
            failed: Slots::NONE,
            incomplete: Slots::NONE,
            replace_generation: 0,
            layout_generation: 0,
            tracked: false,
            journalled: Slots::NONE,
            knows_journalled: true,
            mirrors: Slots::NONE,
            damaged: Slots::NONE,
            unknown_loss: Slots::NONE,
            held: None,
            epoch: 1,
            released: [JournalPosition(0); MAX_DISKS],
            journal_head: JournalPosition(0),
            resumed: Resumption::default(),
            volume: None,
            settings: Settings::default(),
            windows: Default::default(),
        }
    }

    /// How many devices may be lost in any gear.
    pub fn tolerance(&self) -> usize {
        self.geometry.tolerance().max(self.md.tolerance.into())
    }

    /// The most members that md might do without. Until it has been seen, the level tells.
    pub fn max_losses(&self) -> usize {
        let disks = self.geometry.disks();
        let most = match (self.md.accepted, self.level) {
            (Some(_), _) => self.md.max_losses.into(),
            (None, 1) => disks,
            (None, 10) => disks / 2,
            (None, _) => 0,
        };
        most.max(self.tolerance()).min(disks - 1)
    }

    /// Whether md could not run without these slots, whichever its layout.
    pub fn is_too_many(&self, gone: Slots) -> bool {
        self.geometry.count_members(gone) > self.max_losses()
    }

    /// A member's entry of `released`.
    pub fn released(&self, member: usize) -> JournalPosition {
        self.released.get(member).copied().unwrap_or_default()
    }

    /// Writes the on-disk form.
    pub fn encode(&self, block: &mut [u8; BLOCK], crc: Crc) {
        let geometry = &self.geometry;
        let flag = |feature, on| if on { feature } else { 0 };
        let settings = self.settings.to_words();
        let (first_settings, later_settings) = settings.split_at(settings::FIRST_SECTOR_COUNT);
        block.fill(0);
        seal(&mut block[..SECTOR], crc, |out| {
            out.bytes(&MAGIC);
            out.u32(VERSION);
            out.u32(
                flag(KNOWS_INCOMPLETE, self.failed != Slots::NONE)
                    | flag(TRACKED, self.tracked)
                    | flag(DRAINED, self.journalled & !self.failed == Slots::NONE)
                    | flag(BLANK, self.blank)
                    | flag(ZONE_KEPT, self.zone_kept)
                    | KNOWS_JOURNALLED,
            );
            out.u32(
                flag(NEW_LAYOUT, geometry.is_hot() || geometry.rotation != 0)
                    | flag(DAMAGED_MEMBERS, self.damaged != Slots::NONE)
                    | flag(VOLUME, self.volume.is_some())
                    | flag(ADOPTED, geometry.is_adopted())
                    | flag(ADOPTING, self.conversion == Some(Conversion::Adopting))
                    | flag(RELEASING, self.conversion == Some(Conversion::Releasing)),
            );
            out.u32(self.slot as u32);
            out.bytes(&self.uuid);
            self.name.encode(out);
            out.bytes(&[
                self.level,
                geometry.disks() as u8,
                geometry.tolerance() as u8,
                self.clean.into(),
            ]);
            out.u32(
                self.held
                    .map_or(0, |gear| if gear == 0 { HELD_AT_ZERO } else { gear as u32 }),
            );
            out.u64(geometry.gear_mask);
            out.u64(geometry.disk_bytes());
            out.u64(self.generation);
            out.u64(self.min_generation);
            out.u64(self.failed.bits());
            out.u64(self.epoch);
            out.u64(self.released(self.slot).0);
            out.u64(self.journal_head.0);
            out.u32(match geometry.journal_size() {
                JournalSize::Auto => 0,
                JournalSize::Small => SMALL_JOURNAL,
                JournalSize::Mib(mib) => mib,
            });
            let volume = self.volume.unwrap_or_default();
            out.bytes(&volume.array);
            out.u64(volume.converting.unwrap_or(0));
            out.u64(self.released(geometry.volume_slot()).0);
            out.u64(self.resumed.position.0);
            out.u16(self.resumed.count);
            out.bytes(&[0; POSITIONS_BYTES - JOURNAL_FIELD_BYTES - VOLUME_FIELD_BYTES]);
            first_settings.iter().for_each(|&word| out.u32(word));
            out.u16(geometry.hot_permille());
            out.bytes(&[
                (geometry.slots() - geometry.disks()) as u8,
                geometry.rotation as u8,
            ]);
            out.u64(geometry.replica_device_bytes);
            out.u64((self.incomplete | (self.failed & self.journalled)).bits());
            out.u64(self.replace_generation);
            out.u64(self.layout_generation);
            out.u64(self.journalled.bits());
            out.u64(self.mirrors.bits());
            out.u64(self.damaged.bits());
            out.bytes(&[
                self.md.tolerance,
                self.md.max_losses,
                self.md.accepted.map_or(0, |some| some.saturating_add(1)),
            ]);
        });
        seal(&mut block[SECTOR..2 * SECTOR], crc, |out| {
            for window in &self.windows {
                out.u16(window.start_minute);
                out.u16(window.minutes);
                out.bytes(&[window.gear, window.weekdays]);
            }
            out.u32(later_settings.len() as u32);
            later_settings.iter().for_each(|&word| out.u32(word));
        });
    }

    /// Reads and validates the on-disk form.
    pub fn decode(block: &[u8; BLOCK], crc: Crc) -> Result<Self, Error> {
        const DAMAGED: Error = Error::DamagedSuperblock;
        if !block.starts_with(&MAGIC) {
            return Err(Error::NoSuperblock);
        }
        let mut input = unseal(&block[..SECTOR], crc).ok_or(DAMAGED)?;
        let _magic = input.u64();
        let (version, compatible, incompatible) = (input.u32(), input.u32(), input.u32());
        if version > VERSION || incompatible & !INCOMPATIBLE != 0 {
            return Err(Error::NewerFormat);
        }
        let slot = input.u32() as usize;
        let uuid = input.bytes();
        let name = Name::decode(&mut input).ok_or(DAMAGED)?;
        let [level, disks, tolerance, clean] = input.bytes();
        let held = match input.u32() {
            0 => None,
            HELD_AT_ZERO => Some(0),
            gear => Some(gear as usize),
        };
        let (gear_mask, disk_bytes) = (input.u64(), input.u64());
        let (generation, min_generation, failed, epoch) =
            (input.u64(), input.u64(), input.u64(), input.u64());
        let positions = input.bytes::<POSITIONS_BYTES>();
        let (own_released, journal_head, journal_size) = read_positions(&positions, version, slot);
        let (volume, volume_released, resumed) = match version {
            1 => Default::default(),
            _ => read_volume(Reader::at(&positions, JOURNAL_FIELD_BYTES)),
        };
        let volume = (incompatible & VOLUME != 0).then_some(volume);
        let mut words = Settings::default().to_words();
        let (first_settings, later_settings) = words.split_at_mut(settings::FIRST_SECTOR_COUNT);
        first_settings.fill_with(|| input.u32());
        let adopted_bytes = (incompatible & ADOPTED != 0).then_some(disk_bytes);
        let geometry = Geometry::plan_masked(disks.into(), gear_mask, tolerance.into(), disk_bytes)
            .and_then(|plain| read_layout(plain, adopted_bytes, journal_size, &mut input))
            .or(Err(DAMAGED))?;
        let released = core::array::from_fn(|at| match at {
            _ if at == slot => JournalPosition(own_released),
            _ if at == geometry.volume_slot() => volume_released,
            _ => JournalPosition(0),
        });
        let users = geometry.members() | volume.map_or(Slots::NONE, |_| geometry.volume());
        let positions = own_released | journal_head | volume_released.0 | resumed.position.0;
        let (incomplete, replace_generation, layout_generation) =
            (input.u64(), input.u64(), input.u64());
        let [mut journalled, mut mirrors, damaged] =
            [(); 3].map(|()| Slots::from_bits(input.u64()));
        let [failed, incomplete] = [failed, incomplete].map(Slots::from_bits);
        let [md_tolerance, max_losses, accepted] = input.bytes();
        let knows_journalled = compatible & KNOWS_JOURNALLED != 0;
        if !knows_journalled {
            let in_use = clean != 1 && compatible & DRAINED == 0;
            let sleepers = geometry.members() & !geometry.host_slots();
            (journalled, mirrors) = (
                if in_use { sleepers } else { Slots::NONE },
                geometry.mirrors(),
            );
        }

        // The second sector holds only preferences, so without it they take their defaults.
        let mut input = unseal(&block[SECTOR..2 * SECTOR], crc).unwrap_or(Reader(&[]));
        let windows: [Window; WINDOWS] = core::array::from_fn(|_| Window {
            start_minute: input.u16(),
            minutes: input.u16(),
            gear: u8::from_le_bytes(input.bytes()),
            weekdays: u8::from_le_bytes(input.bytes()),
        });
        let stored = later_settings.iter_mut().take(input.u32() as usize);
        stored.for_each(|word| *word = input.u32());
        let settings = Settings::from_words(words).or(Err(DAMAGED))?;

        let sound = version > 0
            && positions % BLOCK as u64 == 0
            && slot < geometry.slots()
            && held.is_none_or(|held| geometry.gears().any(|gear| gear == held))
            && (failed | mirrors) & !super::slots::first(geometry.slots()) == Slots::NONE
            && (journalled | damaged) & !users == Slots::NONE
            && (volume.is_none() || (geometry.volume() != Slots::NONE && geometry.journal_bytes() > 0))
            && (geometry.journal_bytes() > 0 || journalled | mirrors | damaged == Slots::NONE)
            && min_generation.max(replace_generation).max(layout_generation) <= generation
            && windows.iter().all(Window::is_sound)
            // Leaves the counters room to rise without overflow.
            && generation.max(epoch).max(positions) < u64::MAX / 2;
        if !sound {
            return Err(DAMAGED);
        }
        Ok(Self {
            version,
            uuid,
            name,
            level,
            md: md::Needs {
                tolerance: md_tolerance,
                max_losses,
                accepted: accepted.checked_sub(1),
            },
            geometry,
            slot,
            generation,
            min_generation,
            clean: clean == 1,
            blank: compatible & BLANK != 0,
            zone_kept: compatible & ZONE_KEPT != 0,
            conversion: match incompatible & (ADOPTING | RELEASING) {
                0 => None,
                ADOPTING => Some(Conversion::Adopting),
                _ => Some(Conversion::Releasing),
            },
            failed,
            incomplete: if compatible & KNOWS_INCOMPLETE != 0 {
                incomplete
            } else {
                failed
            },
            replace_generation,
            layout_generation,
            tracked: compatible & TRACKED != 0,
            journalled,
            knows_journalled,
            mirrors,
            damaged,
            unknown_loss: Slots::NONE,
            held,
            epoch,
            released,
            journal_head: JournalPosition(journal_head),
            resumed,
            volume,
            settings,
            windows,
        })
    }
}

/// Gives a slot's released position, the journal's head, and the journal's size.
fn read_positions(bytes: &[u8], version: u32, slot: usize) -> (u64, u64, JournalSize) {
    if version == 1 {
        let released = Reader::at(bytes, slot.saturating_mul(4)).u32();
        return (released.into(), 0, JournalSize::Small);
    }
    let mut input = Reader(bytes);
    let (released, head) = (input.u64(), input.u64());
    let size = match input.u32() {
        SMALL_JOURNAL => JournalSize::Small,
        mib => JournalSize::from_mib(mib),
    };
    (released, head, size)
}

/// Gives the volume's label, its released position, and the journal's resumption.
fn read_volume(mut input: Reader<'_>) -> (VolumeLabel, JournalPosition, Resumption) {
    let label = VolumeLabel {
        array: input.bytes(),
        converting: Some(input.u64()).filter(|&generation| generation != 0),
    };
    let [released, position] = [(); 2].map(|()| JournalPosition(input.u64()));
    let count = input.u16();
    (label, released, Resumption { position, count })
}

fn read_layout(
    plain: Geometry,
    adopted_bytes: Option<u64>,
    journal: JournalSize,
    input: &mut Reader<'_>,
) -> Result<Geometry, Error> {
    let (permille, [devices, rotation], device_bytes) = (input.u16(), input.bytes(), input.u64());
    let devices = (devices.into(), device_bytes);
    let mut geometry = match adopted_bytes {
        Some(disk_bytes) => plain.adopted(disk_bytes, devices, journal)?,
        None => plain.with_replicas(permille, devices, journal)?,
    };
    geometry.rotation = rotation.into();
    (geometry.rotation < geometry.disks())
        .then_some(geometry)
        .ok_or(Error::NoSuchSlot)
}
