// SPDX-License-Identifier: GPL-2.0

//! Where everything lies on a disk. All offsets and lengths are in bytes.

use super::address::{DiskOffset, JournalPosition, MemberOffset};
use super::slots::{each, first, has, ones, only, Slots, MAX_SLOTS};
use super::Error;

const MIB: u64 = 1 << 20;
/// The most disks in a set.
pub const MAX_DISKS: usize = MAX_SLOTS;
/// The slot of a disk that is being readied to join a running set. Such a set has fewer devices.
pub const INCOMING_SLOT: usize = MAX_SLOTS - 1;
/// The unit of metadata I/O, which suits every supported sector size.
pub const BLOCK: usize = 4096;
/// Where a member's own data starts on its disk.
pub const NATIVE_OFFSET: u64 = MIB;
/// The most data that one copy or journal record carries.
pub const PIECE: usize = 256 << 10;
/// Where a disk keeps its account of power states.
pub(crate) const LEDGER_OFFSET: DiskOffset = DiskOffset(4 << 10);
/// Where a member's disk keeps its write-intent map.
pub(crate) const INTENT_OFFSET: DiskOffset = DiskOffset(8 << 10);
/// Where each member's disk keeps the checksums of the array's start, while a volume is made or removed.
pub(crate) const CHECKSUMS_OFFSET: DiskOffset = DiskOffset(16 << 10);
/// Where a member's disk keeps the checkpoint of its stale map.
pub(crate) const STALE_MAP_OFFSET: DiskOffset = DiskOffset(64 << 10);
/// Where a sleeper's disk keeps the list of its known zeroes, and how long that may be.
pub(crate) const ZEROES_OFFSET: DiskOffset = DiskOffset(128 << 10);
pub(crate) const ZEROES_BYTES: usize = 128 << 10;
/// Where a member's disk keeps the two copies of its list of lost ranges.
pub(crate) const LOST_OFFSETS: [DiskOffset; 2] = [DiskOffset(256 << 10), DiskOffset(512 << 10)];
/// Where the disks of an adopted set keep the backup superblock, as md's data runs to their ends.
pub const ADOPTED_BACKUP_OFFSET: u64 = 768 << 10;
/// Where each member's disk keeps a copy of the volume's list of lost ranges.
pub(crate) const VOLUME_LOST_OFFSET: DiskOffset = DiskOffset(776 << 10);
/// The unit in which replicas are striped.
const EXTENT: u64 = MIB;
const TAIL_BYTES: u64 = MIB;
const ENDS_MIB: u64 = (NATIVE_OFFSET + TAIL_BYTES) / MIB;
const MIN_JOURNAL_MIB: u64 = 4;
const MIN_HOT_JOURNAL_MIB: u64 = 2;
/// The map of this much takes 768 MiB of memory. Space beyond it is left unused.
const MAX_HOT_MIB: u64 = 16 << 20;
/// The unit that the hot zone keeps.
pub const HOT_EXTENT: u64 = 64 << 10;
/// How many entries a page of the hot zone's map has.
pub(crate) const HOT_PAGE_ENTRIES: usize = 1353;
/// How many times larger than the hot zone the members may be, for their tags to fit.
pub(crate) const MAX_HOT_RATIO: u64 = 2048;
const MAX_HOT_PERMILLE: u16 = 500;
/// Up to this size a journal takes a large share of its device, and format 1 had none larger.
const SMALL_JOURNAL_MIB: u64 = 1024;
/// The largest journal that is not asked for. A day's writes seldom fill it, and it drains in minutes.
const LARGE_JOURNAL_MIB: u64 = 64 << 10;
const MAX_JOURNAL_MIB: u64 = 1 << 20;
/// The largest frame of a journal, and the least that holds a piece and any header.
pub(crate) const MAX_FRAME_BYTES: u64 = MIB;
const MIN_FRAME_BYTES: u64 = (PIECE + 3 * BLOCK) as u64;
/// The journal index keeps the slot in the top byte of an offset.
pub(crate) const MAX_DISK_BYTES: u64 = 1 << 56;

/// The offsets of the superblock and its backup on a disk of this size, unless its set is adopted.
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
    pub offset: DiskOffset,
}

impl DiskOffset {
    /// Where a member's own disk keeps one of its bytes.
    #[inline]
    pub fn native(offset: MemberOffset) -> Self {
        Self(NATIVE_OFFSET + offset.0)
    }
}

impl Place {
    /// As [`DiskOffset::native`].
    pub fn native(member: usize, offset: MemberOffset) -> Self {
        Self {
            disk: member,
            offset: DiskOffset::native(offset),
        }
    }
}

/// How large a set's journal is to be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum JournalSize {
    /// It follows the size of its device.
    Auto,
    /// The same, up to 1 GiB, as in format 1.
    Small,
    /// As the administrator asked.
    Mib(u32),
}

impl JournalSize {
    /// 0 stands for [`Self::Auto`].
    pub fn from_mib(mib: u32) -> Self {
        match mib {
            0 => Self::Auto,
            mib => Self::Mib(mib),
        }
    }

    /// `small_mib` and `large_mib` are the shares of the device that each kind of journal would take.
    fn mib(self, least_mib: u64, small_mib: u64, large_mib: u64) -> Result<u64, Error> {
        let small_mib = small_mib.clamp(least_mib, SMALL_JOURNAL_MIB);
        match self {
            Self::Auto => Ok(large_mib.clamp(small_mib, LARGE_JOURNAL_MIB)),
            Self::Small => Ok(small_mib),
            Self::Mib(mib) if (least_mib..=MAX_JOURNAL_MIB).contains(&mib.into()) => Ok(mib.into()),
            Self::Mib(_) => Err(Error::JournalSize),
        }
    }
}

/// The shape of a set. Only its own methods make one, so it is always consistent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    disks: usize,
    /// Bit `g - 1` is set for gear `g`.
    pub(crate) gear_mask: u64,
    tolerance: usize,
    disk_bytes: u64,
    member_bytes: u64,
    journal_bytes: u64,
    /// How that size was chosen.
    journal_size: JournalSize,
    /// The share of each disk that is given up for a hot zone, or 0.
    hot_permille: u16,
    /// The space that the set uses on each replica device, or 0.
    pub(crate) replica_device_bytes: u64,
    replica_devices: usize,
    /// Each host's part of the hot zone.
    hot_share_bytes: u64,
    /// The member whose disk stays awake longest.
    pub(crate) rotation: usize,
    /// The members run to the ends of their disks, so those have no room for replicas or a journal.
    is_adopted: bool,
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
        if gears
            .iter()
            .zip(gears.iter().skip(1))
            .any(|(low, high)| low >= high)
        {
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

        let needed_mib = 2 * (ENDS_MIB + MIN_JOURNAL_MIB + disks as u64);
        if disk_mib < needed_mib {
            return Err(Error::DiskTooSmall { needed_mib });
        }
        let undivided = Self {
            disks,
            gear_mask: gears.iter().fold(0, |mask, gear| mask | (1 << (gear - 1))),
            tolerance,
            disk_bytes: disk_mib * MIB,
            member_bytes: 0,
            journal_bytes: 0,
            journal_size: JournalSize::Auto,
            hot_permille: 0,
            replica_device_bytes: 0,
            replica_devices: 0,
            hot_share_bytes: 0,
            rotation: 0,
            is_adopted: false,
        };
        undivided.divide()
    }

    /// Chooses all that [`Self::plan`] leaves open: the count and least size of any replica devices, or
    /// else a hot zone's share if it is not 0; and the journal's size.
    pub fn with_replicas(
        mut self,
        permille: u16,
        (devices, device_bytes): (usize, u64),
        journal: JournalSize,
    ) -> Result<Self, Error> {
        self.journal_size = journal;
        match (devices, permille) {
            (0, 0) => self.divide(),
            (0, _) => self.with_hot_zone(permille),
            _ => self.with_replica_devices(devices, device_bytes),
        }
    }

    /// As [`Self::with_replicas`], for disks whose members take all but their first MiB. Without replica
    /// devices there is no journal, and the set can only park.
    pub fn adopted(
        mut self,
        smallest_disk_bytes: u64,
        devices: (usize, u64),
        journal: JournalSize,
    ) -> Result<Self, Error> {
        if smallest_disk_bytes / MIB != self.disk_bytes / MIB {
            return Err(Error::Malformed);
        }
        self.is_adopted = true;
        self.disk_bytes = smallest_disk_bytes - smallest_disk_bytes % BLOCK as u64;
        self.with_replicas(0, devices, journal)
    }

    /// The same disks and roles with other gears, another share for a hot zone and another journal.
    pub(crate) fn regeared(
        &self,
        gear_mask: u64,
        permille: u16,
        journal: JournalSize,
    ) -> Result<Self, Error> {
        let changed = Self {
            gear_mask,
            hot_permille: permille,
            journal_size: journal,
            ..*self
        };
        changed.replanned()
    }

    /// With one more disk, which joins in top gear. If full replicas would then leave the members less
    /// room, the lowest gear takes in more disks.
    pub fn with_another_disk(&self) -> Result<Self, Error> {
        let (disks, mut outcome) = (self.disks + 1, Err(Error::WouldShrink));
        let gears = self.gear_mask & first(self.disks - 1).bits() | only(self.disks).bits();
        let lowest = ones(gears).next().unwrap_or(0);
        // Rounding can cost a member a few MiB, which the journal then gives up.
        let smaller_mib = (self.journal_bytes / MIB).saturating_sub(disks as u64) as u32;
        for journal_size in [self.journal_size, JournalSize::Mib(smaller_mib)] {
            for bit in lowest..disks {
                let gear_mask = gears & !first(bit).bits() | only(bit).bits();
                let changed = Self {
                    disks,
                    gear_mask,
                    journal_size,
                    ..*self
                };
                outcome = outcome.or_else(|_| self.no_larger_than(changed.replanned()?));
            }
        }
        outcome
    }

    /// With this many replica devices, of this least size.
    pub fn with_devices(&self, count: usize, smallest_bytes: u64) -> Result<Self, Error> {
        let mut changed = *self;
        (changed.replica_devices, changed.replica_device_bytes) = (count, smallest_bytes);
        if count == 0 {
            (self.is_adopted).then_some(()).ok_or(Error::LastDevice)?;
            (changed.gear_mask, changed.journal_size) =
                (only(self.disks - 1).bits(), JournalSize::Auto);
        }
        self.no_larger_than(changed.replanned()?)
    }

    /// On disks and replica devices of these least sizes.
    pub fn grown(&self, disk_bytes: u64, replica_device_bytes: u64) -> Result<Self, Error> {
        let unit = if self.is_adopted { BLOCK as u64 } else { MIB };
        let changed = Self {
            disk_bytes: disk_bytes / unit * unit,
            replica_device_bytes,
            ..*self
        };
        self.no_larger_than(changed.replanned()?)
    }

    /// Gives `new`, unless its members are smaller.
    pub(crate) fn no_larger_than(&self, new: Self) -> Result<Self, Error> {
        (new.member_bytes >= self.member_bytes)
            .then_some(new)
            .ok_or(Error::WouldShrink)
    }

    /// Checks what has been chosen, and works out the rest anew.
    fn replanned(&self) -> Result<Self, Error> {
        let mut new =
            Self::plan_masked(self.disks, self.gear_mask, self.tolerance, self.disk_bytes)?;
        (new.disk_bytes, new.rotation) = (self.disk_bytes, self.rotation);
        new.is_adopted = self.is_adopted;
        let devices = (self.replica_devices, self.replica_device_bytes);
        new.with_replicas(self.hot_permille, devices, self.journal_size)
    }

    /// As [`Self::plan`], with the gears as a mask.
    pub(crate) fn plan_masked(
        disks: usize,
        gear_mask: u64,
        tolerance: usize,
        disk_bytes: u64,
    ) -> Result<Self, Error> {
        let mut gears = [0; MAX_DISKS];
        gears
            .iter_mut()
            .zip(ones(gear_mask))
            .for_each(|(gear, bit)| *gear = bit + 1);
        let gears = gears.get(..gear_mask.count_ones() as usize).unwrap_or(&[]);
        Self::plan(disks, gears, tolerance, disk_bytes)
    }

    /// Gives up only this share of each disk, and replicates only what is popular.
    pub fn with_hot_zone(mut self, permille: u16) -> Result<Self, Error> {
        if !(1..=MAX_HOT_PERMILLE).contains(&permille) || self.replica_devices > 0 {
            return Err(Error::ReplicaSize);
        }
        self.hot_permille = permille;
        self.divide()
    }

    /// Checks that a new set has no replica devices, or enough for its journal. One that runs may have
    /// too few while they are changed, and stays in top gear meanwhile.
    pub fn with_enough_devices(self) -> Result<Self, Error> {
        let is_short = (1..=self.tolerance).contains(&self.replica_devices);
        (!is_short).then_some(self).ok_or(self.too_few_devices())
    }

    fn too_few_devices(&self) -> Error {
        Error::ReplicaDevices {
            needed: self.tolerance + 1,
        }
    }

    /// Keeps the hot zone and the journal on devices that carry no member, and adds gear 0.
    pub fn with_replica_devices(
        mut self,
        count: usize,
        smallest_bytes: u64,
    ) -> Result<Self, Error> {
        if count == 0 || count > MAX_DISKS - self.disks {
            return Err(self.too_few_devices());
        }
        if smallest_bytes >= MAX_DISK_BYTES {
            return Err(Error::DiskTooLarge);
        }
        self.hot_permille = 0;
        self.replica_devices = count;
        self.replica_device_bytes = smallest_bytes / MIB * MIB;
        self.divide()
    }

    /// Works out the sizes of the members, the journal and the hot zone.
    fn divide(mut self) -> Result<Self, Error> {
        let disk_mib = self.disk_bytes / MIB;
        if self.replica_devices > 0 {
            let tail_bytes = if self.is_adopted { 0 } else { TAIL_BYTES };
            self.member_bytes = self.disk_bytes - NATIVE_OFFSET - tail_bytes;
            return self.divide_spare(self.replica_device_bytes / MIB);
        }
        if self.is_adopted {
            (self.member_bytes, self.journal_bytes) = (self.disk_bytes - NATIVE_OFFSET, 0);
            let only_parks = self.hosts() == self.disks && self.hot_permille == 0;
            return only_parks.then_some(self).ok_or(Error::NoReplicaSpace);
        }
        if self.hot_permille > 0 {
            let spare_mib = disk_mib * u64::from(self.hot_permille) / 1000;
            self.member_bytes = self.disk_bytes - spare_mib.max(ENDS_MIB) * MIB;
            return self.divide_spare(spare_mib);
        }
        let journal_mib =
            (self.journal_size).mib(MIN_JOURNAL_MIB, disk_mib / 8, disk_mib / 1024)?;
        let share_mib =
            (disk_mib - ENDS_MIB).saturating_sub(journal_mib) / self.disks.max(1) as u64;
        self.journal_bytes = journal_mib * MIB;
        self.member_bytes = share_mib * self.hosts() as u64 * MIB;
        (journal_mib <= disk_mib / 2)
            .then_some(self)
            .ok_or(Error::JournalSize)
    }

    /// Divides what each host has to spare between the journal, the hot zone and its map.
    fn divide_spare(mut self, spare_mib: u64) -> Result<Self, Error> {
        let hosts = u64::from(self.host_slots().count());
        let journal_mib =
            (self.journal_size).mib(MIN_HOT_JOURNAL_MIB, spare_mib / 4, spare_mib / 32)?;
        if matches!(self.journal_size, JournalSize::Mib(_)) && journal_mib > spare_mib / 2 {
            return Err(Error::JournalSize);
        }
        let rest_mib = spare_mib
            .saturating_sub(ENDS_MIB + journal_mib)
            .min(MAX_HOT_MIB / hosts.max(1));
        let map_pages = (rest_mib * hosts * MIB / HOT_EXTENT).div_ceil(HOT_PAGE_ENTRIES as u64);
        let map_mib = (map_pages * BLOCK as u64).div_ceil(MIB);
        self.journal_bytes = journal_mib * MIB;
        self.hot_share_bytes = rest_mib.saturating_sub(map_mib) * MIB;
        let fits = self.hot_bytes() > self.member_bytes * self.disks as u64 / MAX_HOT_RATIO;
        fits.then_some(self).ok_or(Error::ReplicaSize)
    }

    /// The number of disks, which is also the top gear.
    pub fn disks(&self) -> usize {
        self.disks
    }

    /// The number of disks and replica devices. The latter take the last slots.
    pub fn slots(&self) -> usize {
        self.disks + self.replica_devices
    }

    /// The gears, ascending.
    pub fn gears(&self) -> impl Iterator<Item = usize> + Clone {
        let all_asleep = (self.replica_devices > 0).then_some(0);
        all_asleep
            .into_iter()
            .chain(ones(self.gear_mask).map(|bit| bit + 1))
    }

    /// The lowest gear.
    pub fn hosts(&self) -> usize {
        self.gears().next().unwrap_or(self.disks)
    }

    /// The slots that have a member.
    pub fn members(&self) -> Slots {
        first(self.disks)
    }

    /// The slot after the devices'. It stands for the volume as a member, and for md's array as its disk.
    pub fn volume_slot(&self) -> usize {
        self.slots()
    }

    /// That slot alone. It is empty if the devices take every slot.
    pub fn volume(&self) -> Slots {
        only(self.volume_slot())
    }

    /// The most that a member or the volume can hold, or 0 for any other slot.
    pub(crate) fn address_limit(&self, slot: usize) -> MemberOffset {
        match has(self.volume(), slot) {
            true => MemberOffset(MAX_DISK_BYTES - 1),
            false if slot < self.disks => self.member_end(),
            false => MemberOffset::START,
        }
    }

    /// The slots that are awake in `gear`: the replica devices, and `gear` disks.
    pub fn awake(&self, gear: usize) -> Slots {
        let ranks = first(gear.min(self.disks)).bits();
        let wrapped = ranks.checked_shr((self.disks - self.rotation) as u32);
        let disks = Slots::from_bits((ranks << self.rotation) | wrapped.unwrap_or(0));
        (disks & self.members()) | (first(self.slots()) & !self.members())
    }

    /// The slots that are awake in the lowest gear.
    pub fn host_slots(&self) -> Slots {
        self.awake(self.hosts())
    }

    /// The slots that each hold a copy of the journal, at the tolerance that the set was made with.
    pub fn mirrors(&self) -> Slots {
        let devices = first(self.slots()) & !self.members();
        self.mirrors_for(self.tolerance).unwrap_or(devices)
    }

    /// The slots that must hold a copy for the journal to outlive any `losses` devices.
    pub fn mirrors_for(&self, losses: usize) -> Option<Slots> {
        match self.replica_devices {
            0 => (losses < self.disks).then(|| self.awake(losses + 1)),
            devices => (losses < devices).then(|| first(self.disks + losses + 1) & !self.members()),
        }
    }

    /// How many of these slots have a member.
    pub fn count_members(&self, slots: Slots) -> usize {
        (slots & self.members()).count() as usize
    }

    /// The smallest device that can take `slot`.
    pub fn least_bytes(&self, slot: usize) -> u64 {
        if slot < self.disks {
            self.disk_bytes
        } else {
            self.replica_device_bytes
        }
    }

    /// Checks that a device is large enough for `slot`.
    pub fn check_size(&self, slot: usize, size_bytes: u64) -> Result<(), Error> {
        let needed = self.least_bytes(slot);
        let needed_mib = needed.div_ceil(MIB);
        (size_bytes >= needed)
            .then_some(())
            .ok_or(Error::DiskTooSmall { needed_mib })
    }

    /// Whether it was made by [`Self::adopted`].
    pub fn is_adopted(&self) -> bool {
        self.is_adopted
    }

    /// The offsets of the superblock and its backup on a device of this set, of this size.
    pub fn superblock_offsets(&self, size_bytes: u64) -> [u64; 2] {
        match self.is_adopted {
            true => [0, ADOPTED_BACKUP_OFFSET],
            false => superblock_offsets(size_bytes),
        }
    }

    /// The share of each disk that [`Self::with_hot_zone`] gave up, or 0.
    pub fn hot_permille(&self) -> u16 {
        self.hot_permille
    }

    /// Whether only the popular extents have replicas.
    pub fn is_hot(&self) -> bool {
        self.hot_share_bytes > 0
    }

    /// The size of the hot zone, or 0 with full replicas.
    pub fn hot_bytes(&self) -> u64 {
        self.hot_share_bytes * u64::from(self.host_slots().count())
    }

    fn replica_offset(&self) -> DiskOffset {
        DiskOffset(match self.replica_devices {
            0 => NATIVE_OFFSET + self.member_bytes,
            _ => NATIVE_OFFSET,
        })
    }

    /// Where a byte of the hot zone lies.
    pub(crate) fn hot_place(&self, offset: u64) -> Place {
        let hosts = self.host_slots();
        let (extent, width) = (offset / EXTENT, u64::from(hosts.count().max(1)));
        Place {
            disk: each(hosts).nth((extent % width) as usize).unwrap_or(0),
            offset: self.replica_offset() + extent / width * EXTENT + offset % EXTENT,
        }
    }

    /// Where the hot zone's map starts on the mirrors.
    pub(crate) fn hot_map_offset(&self) -> DiskOffset {
        self.replica_offset() + self.hot_share_bytes
    }

    /// How many disks the set was made to do without.
    pub fn tolerance(&self) -> usize {
        self.tolerance
    }

    /// The size of each member.
    pub fn member_bytes(&self) -> u64 {
        self.member_bytes
    }

    /// The offset after a member's last byte.
    pub fn member_end(&self) -> MemberOffset {
        MemberOffset(self.member_bytes)
    }

    /// The size of each journal mirror.
    pub fn journal_bytes(&self) -> u64 {
        self.journal_bytes
    }

    /// How that size was chosen.
    pub fn journal_size(&self) -> JournalSize {
        self.journal_size
    }

    /// The space that the set uses on each disk.
    pub fn disk_bytes(&self) -> u64 {
        self.disk_bytes
    }

    /// Where the journal starts on the mirrors.
    pub fn journal_offset(&self) -> u64 {
        let host_bytes = match self.replica_devices {
            // There is none, and its place must not be md's data.
            0 if self.is_adopted => return self.disk_bytes,
            0 => self.disk_bytes,
            _ => self.replica_device_bytes,
        };
        host_bytes - TAIL_BYTES - self.journal_bytes
    }

    /// Where each mirror keeps a position of the journal, which is a ring.
    pub(crate) fn journal_place(&self, position: JournalPosition) -> DiskOffset {
        DiskOffset(self.journal_offset() + self.journal_bytes - self.journal_run(position))
    }

    /// How many bytes there are from a position to the end of its lap.
    pub(crate) fn journal_run(&self, position: JournalPosition) -> u64 {
        self.journal_bytes - position.0 % self.journal_bytes.max(1)
    }

    /// The most that a frame of the journal takes.
    pub(crate) fn frame_bytes(&self) -> usize {
        (self.journal_bytes / 16)
            .next_multiple_of(BLOCK as u64)
            .clamp(MIN_FRAME_BYTES, MAX_FRAME_BYTES) as usize
    }

    /// How far past a frame the next header is sought. That allows for the end of a lap.
    pub(crate) fn look_ahead_bytes(&self) -> usize {
        (3 * self.frame_bytes()).max(MAX_FRAME_BYTES as usize)
    }

    /// Where the frame after one that ends at `end` starts. No frame lies in two laps.
    pub(crate) fn frame_start(&self, end: JournalPosition) -> JournalPosition {
        let run = self.journal_run(end);
        end + if run < self.frame_bytes() as u64 {
            run
        } else {
            0
        }
    }

    /// The full replicas of one byte of `member`, from the lowest gear up.
    ///
    /// Each gear in which the member sleeps deals its extents over all of that gear's disks. Only
    /// those dealt to a disk that joins in that gear are stored; the rest are read as one gear down.
    pub fn replicas(
        &self,
        member: usize,
        offset: MemberOffset,
    ) -> impl Iterator<Item = Place> + Clone {
        let disks = self.disks.max(1);
        let rank = (member + disks - self.rotation) % disks;
        Replicas {
            gear_mask: if self.is_hot() {
                0
            } else {
                self.gear_mask & first(rank).bits()
            },
            below: 0,
            rank,
            offset,
            geometry: *self,
        }
    }
}

#[derive(Clone)]
struct Replicas {
    geometry: Geometry,
    /// The gears still to come.
    gear_mask: u64,
    /// The gear before them.
    below: usize,
    /// The member's place in the order in which disks wake.
    rank: usize,
    offset: MemberOffset,
}

impl Iterator for Replicas {
    type Item = Place;

    fn next(&mut self) -> Option<Place> {
        let Self {
            geometry,
            rank,
            offset,
            ..
        } = *self;
        let (extents, extent) = (geometry.member_bytes / EXTENT, offset / EXTENT);
        loop {
            let gear = ones(self.gear_mask).next()? + 1;
            self.gear_mask &= !first(gear).bits();
            let width = gear as u64;
            let host = ((extent + rank as u64) % width) as usize;
            if host >= core::mem::replace(&mut self.below, gear) {
                let row = (rank - gear) as u64 * extents.div_ceil(width) + extent / width;
                return Some(Place {
                    disk: (host + geometry.rotation) % geometry.disks.max(1),
                    offset: geometry.replica_offset() + row * EXTENT + offset % EXTENT,
                });
            }
        }
    }
}

/// The length of the first piece of a range. A piece crosses no extent or region boundary.
pub fn piece_len(offset: MemberOffset, len: u64) -> usize {
    len.min(PIECE as u64 - offset % PIECE as u64) as usize
}
