// SPDX-License-Identifier: GPL-2.0

//! Why a request was refused.

use core::fmt;

/// A cause of failure. Its text names the remedy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Error {
    DiskCount,
    GearOrder,
    TopGear,
    GearTooLow { needed: usize },
    DiskTooSmall { needed_mib: u64 },
    DiskTooLarge,
    BadName,
    NoSuperblock,
    DamagedSuperblock,
    NewerFormat,
    ForeignDisk,
    DuplicateSlot { slot: usize },
    Missing { slot: usize },
    TooManyFailures { tolerance: usize },
    NoSuchGear,
    Degraded,
    JournalSize,
    NoMemory,
    Io,
    Malformed,
    NoSuchSlot,
    NotFailed,
    LastCopy,
    ReplicaSize,
    ReplicaDevices { needed: usize },
    WouldShrink,
    NoHotZone,
    ZoneFull,
    OutOfRange,
    TooManyLeases,
    BadWindow,
    NoRoles,
    Waking,
    JournalDamaged,
    JournalMissing,
    TooManyLostRanges,
    DisksAreGone,
    WouldWipe,
    OtherSlot { slot: usize },
    GearBearsLess { least: usize },
    NoReplicaSpace,
    Converting,
    LastDevice,
    NotADevice,
    NoFreeSlot,
    NothingToGrow,
    Copying { slot: usize },
    HasVolume,
    NoVolume,
    NoRoomForVolume,
    OtherArray,
    ArrayShrunk,
    VolumeBehind,
    VolumeDamaged,
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::DiskCount => f.write_str("a set needs 2 to 64 disks"),
            Self::GearOrder => {
                f.write_str("gears are out of order: list them in ascending order, each once")
            }
            Self::TopGear => f.write_str("the last gear must equal the number of disks"),
            Self::GearTooLow { needed } => write!(
                f,
                "the lowest gear is too low for this level's redundancy: use at least {needed}"
            ),
            Self::DiskTooSmall { needed_mib } => write!(
                f,
                "a disk is too small: each needs at least {needed_mib} MiB"
            ),
            Self::DiskTooLarge => f.write_str("a disk is too large: the limit is 64 PiB"),
            Self::BadName => f.write_str(
                "a set's name is 1 to 32 letters, digits, '-' or '_', and does not start with '-'",
            ),
            Self::NoSuperblock => f.write_str("no paraid superblock: check the disk's name"),
            Self::DamagedSuperblock => {
                f.write_str("damaged superblock: assemble without this disk, with --degraded")
            }
            Self::NewerFormat => f.write_str("the disk has a newer format: upgrade paraid"),
            Self::ForeignDisk => f.write_str("a disk belongs to another set: leave it out"),
            Self::DuplicateSlot { slot } => write!(f, "two disks claim slot {slot}: leave one out"),
            Self::Missing { slot } => write!(
                f,
                "the disk in slot {slot} is missing or stale: attach it, or use --degraded"
            ),
            Self::TooManyFailures { tolerance } => write!(
                f,
                "too many disks are missing or failed (the set tolerates {tolerance}): attach them, or assemble with --force"
            ),
            Self::NoSuchGear => f.write_str("no such gear: pdadm status lists them"),
            Self::Degraded => f.write_str("a disk has failed, so the set stays in top gear"),
            Self::JournalSize => f.write_str("a journal takes from 4 MiB to 1 TiB, and at most half of the space for it and the replicas: change its size"),
            Self::NoMemory => f.write_str("out of memory"),
            Self::Io => f.write_str("I/O error: see the kernel log"),
            Self::Malformed => f.write_str("malformed request: pdadm and the module may differ in version"),
            Self::NoSuchSlot => f.write_str("no such slot: pdadm status lists them"),
            Self::NotFailed => f.write_str("that disk has not failed"),
            Self::LastCopy => f.write_str("the set can spare no more disks: replace the failed ones first"),
            Self::ReplicaSize => f.write_str("the replica space is too small for these disks, or over half of them: change its size"),
            Self::ReplicaDevices { needed } => write!(f, "this level needs at least {needed} replica devices, and a set at most 64 devices"),
            Self::WouldShrink => f.write_str("the members would shrink and lose data: ask for no more replica space than now"),
            Self::NoHotZone => f.write_str("the set has full replicas, so everything is already hot"),
            Self::ZoneFull => f.write_str("the hot zone has no room for these pins: unpin some"),
            Self::OutOfRange => f.write_str("a range lies outside its member"),
            Self::TooManyLeases => f.write_str("a set holds at most 64 hints: end some"),
            Self::BadWindow => f.write_str("a set has windows 0 to 3, each of at most a day"),
            Self::Waking => f.write_str("the disks are waking: ask again"),
            Self::JournalDamaged => f.write_str("part of the journal is damaged on every disk that is here: attach any missing disk, or assemble with --force"),
            Self::JournalMissing => f.write_str("the journal has writes for these disks, and too many of the disks that hold it are missing: bring one back first, or use --force"),
            Self::TooManyLostRanges => f.write_str("a member has more lost ranges than can be listed"),
            Self::DisksAreGone => f.write_str("more disks are gone than md can do without, and one of them may hold the only copy: put the old disks back first"),
            Self::WouldWipe => f.write_str("that disk has old data of this set, which would be wiped: start the array to show that md can do without it, or use --force"),
            Self::OtherSlot { slot } => write!(f, "that is the disk of failed slot {slot}: put it back there"),
            Self::GearBearsLess { least } => write!(f, "that gear would survive fewer lost disks than md now does: use gear {least} or higher"),
            Self::NoReplicaSpace => f.write_str("adopted disks have no room for replicas, so a gear below the top needs replica devices: to stop every disk when idle, set park_after_s"),
            Self::Converting => f.write_str("its adoption or release was cut short: run pdadm adopt or pdadm release again"),
            Self::LastDevice => f.write_str("the disks have no room for a journal, so the set needs a replica device: attach another first"),
            Self::NotADevice => f.write_str("that is not one of the set's replica devices"),
            Self::NoFreeSlot => f.write_str("devices are added, or copied to others, only in a set of at most 62"),
            Self::NothingToGrow => f.write_str("the set already uses all of its smallest disk: replace each disk with a larger one first"),
            Self::Copying { slot } => write!(f, "slot {slot} is being copied to another disk: wait for that, or name its old disk to pdadm replace"),
            Self::HasVolume => f.write_str("the set has a volume already"),
            Self::NoVolume => f.write_str("the set has no volume: pdadm volume create makes one"),
            Self::NoRoomForVolume => f.write_str("a volume needs a journal, which an adopted set has only with replica devices, a set of at most 63 devices, and an array of at least 1 MiB"),
            Self::OtherArray => f.write_str("the volume was made on another array: assemble that one, or use --force if this one has its data"),
            Self::ArrayShrunk => f.write_str("the journal has writes beyond the end of the array, which has shrunk: give it its size back until they are drained"),
            Self::VolumeBehind => f.write_str("the journal has writes of the volume that the array has not taken: mend the array, and start the volume again"),
            Self::VolumeDamaged => f.write_str("the volume has lost ranges, where the array has older data: write over them, or use --force"),
            Self::NoRoles => f.write_str("no member's disk hosts replicas, so there are no roles to swap"),
        }
    }
}

impl core::error::Error for Error {}
