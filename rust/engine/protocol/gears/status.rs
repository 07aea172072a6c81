// SPDX-License-Identifier: GPL-2.0

//! The reply to `status`: a `set` line, a `settings` line, a `disk` line for each slot, and a `volume`
//! line if the set has one.

use super::super::super::gears::hint::{Window, WINDOWS};
use super::super::super::gears::{layout::MAX_DISKS, ledger::Method};
use super::super::super::gears::{settings::Settings, superblock::Name};
use super::super::field::{keywords, Bounded, Device, Field, Text, Uuid};
use super::super::record::{record, BadKey, Entry, Record, Visitor};
use core::fmt::{self, Formatter};

pub use super::super::super::gears::{set::Power, volume::Condition};

/// A record that has a line of its own.
pub trait Line: Record {
    /// The line's first word.
    const KIND: &'static str;

    /// Adds the line to a reply.
    fn write_to(&self, reply: &mut dyn fmt::Write) -> fmt::Result {
        write!(reply, "{} ", Self::KIND)?;
        self.write_line(reply)
    }

    /// Every line of this kind.
    fn all(reply: &str) -> impl Iterator<Item = Result<Self, BadKey>> {
        let lines = reply.lines();
        let own = lines.filter_map(|line| line.strip_prefix(Self::KIND)?.strip_prefix(' '));
        own.map(Self::read)
    }

    /// The first line of this kind.
    fn first(reply: &str) -> Result<Self, BadKey> {
        Self::all(reply).next().unwrap_or(Err(BadKey(Self::KIND)))
    }
}

record! {
    /// The whole set. Documentation/watching.md explains each key.
    pub struct SetStatus {
        pub name: Name,
        pub uuid: Uuid,
        pub mode: Mode,
        pub reason: Text,
        pub gears: Gears,
        pub windows: Windows,
        pub level: u8,
        pub tolerance: u64,
        pub max_losses: Option<u64>,
        pub least_gear: Option<u64>,
        pub gear: u64,
        pub target: u64,
        pub held: u64,
        pub shifting: bool,
        pub syncing: bool,
        pub stalled: bool,
        pub parked: bool,
        pub shifts: u64,
        pub leases: u64,
        pub md_hold: bool,
        pub scrubbing: bool,
        pub scrub_done_bytes: u64,
        pub scrub_repaired: u64,
        pub member_bytes: u64,
        pub native_offset: u64,
        pub stale_bytes: u64,
        pub replica_bytes: u64,
        pub covered_bytes: Option<u64>,
        pub replica_permille: u16,
        pub hot_bytes: u64,
        pub hot_used_bytes: u64,
        pub pinned_bytes: u64,
        pub journal_used_bytes: u64,
        pub journal_bytes: u64,
        pub journal_ranges: u32,
        pub journal_ranges_max: u32,
    }
}

impl Line for SetStatus {
    const KIND: &'static str = "set";
}

record! {
    /// One slot.
    pub struct DiskStatus {
        pub slot: usize,
        /// `0:0` for an empty slot.
        pub dev: Device,
        pub member: Member,
        pub power: Power,
        pub control: PowerControl,
        pub method: Method,
        pub role: Role,
        pub woke_for: Text,
        /// Over the short, the medium and the long window.
        pub busy_percent: Bounded<u32, 3>,
        pub failed: bool,
        pub behind: Option<bool>,
        pub holds_journal: Option<bool>,
        pub lost_bytes: Option<u64>,
        pub last_lost_read: Option<u64>,
        pub unknown_loss: Option<bool>,
        pub least_bytes: Option<u64>,
        pub lowest_gear: u64,
        pub confirmed: bool,
        pub cycles: u32,
        pub cycles_today: u32,
        pub outside_wakes: u32,
        pub active_s: u64,
        pub standby_s: u64,
        pub waking_s: u64,
        /// The disk that this one is being copied to, how much is left, and whether it can take over.
        pub successor: Option<Device>,
        pub copy_left_bytes: Option<u64>,
        pub copy_ready: Option<bool>,
    }
}

impl Line for DiskStatus {
    const KIND: &'static str = "disk";
}

record! {
    /// The volume.
    pub struct VolumeStatus {
        pub state: Condition,
        /// md's UUID of its array.
        pub array: Uuid,
        pub device: VolumeName,
        /// `lost` gives the ranges, for this as the member.
        pub slot: usize,
        pub bytes: u64,
        pub lost_bytes: u64,
        pub unknown_loss: bool,
    }
}

impl Line for VolumeStatus {
    const KIND: &'static str = "volume";
}

/// The name in the kernel that the volume of the set with this number has while it runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct VolumeName(pub usize);

impl fmt::Display for VolumeName {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "pdvol{}", self.0)
    }
}

impl Field for VolumeName {
    fn parse(word: &str) -> Option<Self> {
        word.strip_prefix("pdvol")?.parse().ok().map(Self)
    }

    fn write(&self, f: &mut Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

keywords!(Condition {
    Absent = "absent",
    Stopped = "stopped",
    Behind = "behind",
    Converting = "converting",
    Direct = "direct",
    Journalled = "journalled",
    Draining = "draining",
    Stalled = "stalled",
});

impl DiskStatus {
    /// Whether the disk can be stopped, and not just left idle.
    pub fn can_stop(&self) -> bool {
        self.control != PowerControl::None && self.method != Method::None
    }
}

/// A setting that the module does not report reads as its default.
impl Record for Settings {
    fn read(line: &str) -> Result<Self, BadKey> {
        let mut values = Self::default().to_words();
        for (key, value) in Self::NAMES.into_iter().zip(&mut values) {
            *value = Option::read_entry(line, key)?.unwrap_or(*value);
        }
        Self::from_words(values).or(Err(BadKey(Self::KIND)))
    }

    fn visit(&self, visitor: &mut Visitor<'_>) -> fmt::Result {
        let mut pairs = Self::NAMES.into_iter().zip(self.to_words());
        pairs.try_for_each(|(key, value)| visitor(key, &value))
    }
}

impl Line for Settings {
    const KIND: &'static str = "settings";
}

/// The gears in ascending order. Gear 0 is one of them if there are replica devices.
pub type Gears = Bounded<u8, { MAX_DISKS + 1 }>;

/// What chooses the gear.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// The load.
    Auto,
    /// The administrator.
    Held,
}

keywords!(Mode {
    Auto = "auto",
    Held = "held",
});

keywords!(Power {
    Active = "active",
    Standby = "standby",
    Waking = "waking",
});

/// The kind of command that stops a disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum PowerControl {
    None,
    Scsi,
    Ata,
}

keywords!(PowerControl {
    None = "none",
    Scsi = "scsi",
    Ata = "ata",
});

/// What a disk does in the lowest gear.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// It stays awake, and holds replicas.
    Host,
    /// It sleeps.
    Sleeper,
}

keywords!(Role {
    Host = "host",
    Sleeper = "sleeper",
});

/// The member that a slot gives to md, by its name in the kernel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Member {
    /// The slot holds a replica device.
    None,
    Disk {
        set: usize,
        slot: usize,
    },
}

impl Field for Member {
    fn parse(word: &str) -> Option<Self> {
        if word == "none" {
            return Some(Self::None);
        }
        let (set, slot) = word.strip_prefix("paraid")?.split_once('d')?;
        Some(Self::Disk {
            set: set.parse().ok()?,
            slot: slot.parse().ok().filter(|&slot| slot < MAX_DISKS)?,
        })
    }

    fn write(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::None => f.write_str("none"),
            Self::Disk { set, slot } => write!(f, "paraid{set}d{slot}"),
        }
    }
}

/// The recurring windows. One of 0 minutes is unused.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Windows(pub [Window; WINDOWS]);

impl Field for Windows {
    fn parse(word: &str) -> Option<Self> {
        if word == "none" {
            return Some(Self::default());
        }
        let list = Bounded::<Window, WINDOWS>::parse(word)?;
        (*list).try_into().ok().map(Self)
    }

    fn write(&self, f: &mut Formatter<'_>) -> fmt::Result {
        if self.0.iter().all(|window| window.minutes == 0) {
            return f.write_str("none");
        }
        let list = Bounded::<Window, WINDOWS>::new(self.0);
        list.ok_or(fmt::Error)?.write(f)
    }
}

/// `START/MINUTES/GEAR/WEEKDAYS`
impl Field for Window {
    fn parse(word: &str) -> Option<Self> {
        let mut parts = word.splitn(4, '/');
        Some(Self {
            start_minute: Field::parse(parts.next()?)?,
            minutes: Field::parse(parts.next()?)?,
            gear: Field::parse(parts.next()?)?,
            weekdays: Field::parse(parts.next()?)?,
        })
    }

    fn write(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Self {
            start_minute,
            minutes,
            gear,
            weekdays,
        } = self;
        write!(f, "{start_minute}/{minutes}/{gear}/{weekdays}")
    }
}

impl Field for Name {
    fn parse(word: &str) -> Option<Self> {
        Self::new(word).ok()
    }

    fn write(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

impl Field for Method {
    fn parse(word: &str) -> Option<Self> {
        let named = Self::NAMED.iter().find(|named| named.1 == word);
        named.map(|named| named.0)
    }

    fn write(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}
