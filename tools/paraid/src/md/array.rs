// SPDX-License-Identifier: GPL-2.0

//! A running md array, through its attributes in sysfs.

use super::level::Level;
use crate::block::{udev, Device};
use crate::sys;
use crate::system::{program, sysfs};
use anyhow::{Context, Result};
use paraid_engine::protocol::field::{Field, Uuid};
use std::{ffi::OsStr, fs, path::PathBuf};

/// Those of md's states that pdadm tells apart. The array runs in any after `Inactive`.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum ArrayState {
    Clear,
    Inactive,
    /// It begins no rebuild before its first write.
    ReadAuto,
    Started,
    Broken,
}

/// What md may say of a member.
#[derive(Clone, Copy)]
pub enum MemberFlag {
    Faulty,
    InSync,
    Spare,
    WriteMostly,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Array(pub Device);

impl Array {
    pub fn attribute(&self, name: &str) -> PathBuf {
        self.0.attribute("md").join(name)
    }

    pub fn read(&self, name: &str) -> String {
        sysfs::text(self.attribute(name))
    }

    /// During a reshape md gives the new value, and the old one in brackets.
    fn numbers(&self, name: &str) -> Vec<u64> {
        let text = self.read(name);
        let words = text.split([' ', '(', ')']);
        words.filter_map(|word| word.parse().ok()).collect()
    }

    pub fn number(&self, name: &str) -> u64 {
        self.numbers(name).first().copied().unwrap_or(0)
    }

    pub fn write(&self, name: &str, value: &str) -> Result<()> {
        fs::write(self.attribute(name), value)
            .with_context(|| format!("{} refused {name}={value}", self.0))
    }

    /// `resync`, `recover`, `reshape`, `check` or `repair`, while one runs.
    pub fn activity(&self) -> Option<String> {
        Some(self.read("sync_action")).filter(|action| !["", "idle", "frozen"].contains(&&**action))
    }

    /// The sectors done and to do in all.
    pub fn progress(&self) -> Option<(u64, u64)> {
        let text = self.read("sync_completed");
        let (done, total) = text.split_once(" / ")?;
        done.parse().ok().zip(total.parse().ok())
    }

    pub fn is_degraded(&self) -> bool {
        self.number("degraded") > 0
    }

    /// Nothing for a level that a set cannot carry, or an array that has stopped.
    pub fn level(&self) -> Option<Level> {
        self.read("level").parse().ok()
    }

    /// How many lost members the whole array always survives.
    pub fn redundancy(&self) -> u64 {
        let (disks, layout) = (self.number("raid_disks"), self.number("layout"));
        self.level()
            .map_or(0, |level| level.redundancy(disks, layout))
    }

    /// The fewest members with which it can run, if they are the right ones.
    pub fn least_members(&self) -> u64 {
        let disks = self.numbers("raid_disks").into_iter().min().unwrap_or(0);
        match self.level() {
            Some(Level::Raid10) => disks.div_ceil(self.redundancy() + 1),
            _ => disks.saturating_sub(self.redundancy()),
        }
    }

    /// Nothing if it is no array, or has gone.
    pub fn state(&self) -> Option<ArrayState> {
        Some(match &*self.read("array_state") {
            "" => return None,
            "clear" => ArrayState::Clear,
            "inactive" => ArrayState::Inactive,
            "read-auto" => ArrayState::ReadAuto,
            "broken" => ArrayState::Broken,
            _ => ArrayState::Started,
        })
    }

    pub fn is_running(&self) -> bool {
        self.state() > Some(ArrayState::Inactive)
    }

    /// Has the kernel refuse writes to the device. md's own, such as a rebuild, go on.
    pub fn protect(&self, on: bool) -> Result<()> {
        // To lift the protection would also undo `mdadm --readonly`.
        let is_protected = sysfs::number(self.0.attribute("ro")) != 0;
        if is_protected == on || self.read("array_state") == "readonly" {
            return Ok(());
        }
        fs::File::open(self.0.path())
            .and_then(|file| Ok(sys::disk::set_read_only(&file, on)?))
            .with_context(|| format!("cannot change whether {} is read-only", self.0))
    }

    pub fn is_broken(&self) -> bool {
        self.state() == Some(ArrayState::Broken)
    }

    /// Whether md has been told to begin no rebuild or check.
    pub fn is_frozen(&self) -> bool {
        self.read("sync_action") == "frozen"
    }

    fn flags_of(&self, member: &Device) -> String {
        self.read(&format!("dev-{}/state", member.0))
    }

    pub fn holds(&self, member: &Device) -> bool {
        !self.flags_of(member).is_empty()
    }

    pub fn has_flag(&self, member: &Device, flag: MemberFlag) -> bool {
        let word = match flag {
            MemberFlag::Faulty => "faulty",
            MemberFlag::InSync => "in_sync",
            MemberFlag::Spare => "spare",
            MemberFlag::WriteMostly => "write_mostly",
        };
        self.flags_of(member).split(',').any(|set| set == word)
    }

    /// Whether the array holds this member and believes that it works.
    pub fn trusts(&self, member: &Device) -> bool {
        self.holds(member) && !self.has_flag(member, MemberFlag::Faulty)
    }

    pub fn fail(&self, member: &Device) -> Result<()> {
        self.set_state(member, "faulty")
    }

    pub fn set_write_mostly(&self, member: &Device, on: bool) -> Result<()> {
        self.set_state(member, if on { "writemostly" } else { "-writemostly" })
    }

    fn set_state(&self, member: &Device, flag: &str) -> Result<()> {
        self.write(&format!("dev-{}/state", member.0), flag)
    }

    /// Nothing if md keeps no metadata of its own.
    pub fn uuid(&self) -> Option<Uuid> {
        Uuid::parse(&self.read("uuid").replace('-', "")).filter(|uuid| uuid.0 != [0; 16])
    }
}

/// The arrays, running or not, that hold a device.
pub fn holders(device: &Device) -> Vec<Array> {
    let holders = device.holders().into_iter();
    let arrays = holders.filter(|holder| holder.attribute("md").exists());
    arrays.map(Array).collect()
}

/// Stops the arrays that hold any of these devices. mdadm refuses one that is in use.
pub fn stop_holders(devices: &[Device]) -> Result<()> {
    for Array(array) in devices.iter().flat_map(holders) {
        stop(&array)
            .with_context(|| format!("cannot stop {array}: unmount it, or stop what uses it"))?;
    }
    Ok(())
}

/// Stops an array, also if udev is probing it.
pub fn stop(array: &Device) -> Result<()> {
    let attempt = || mdadm(&["--stop", &array.to_string()]);
    attempt().or_else(|_| {
        udev::settle();
        attempt()
    })
}

/// Runs mdadm. If it fails, its words are the error.
pub fn mdadm(arguments: &[impl AsRef<OsStr>]) -> Result<()> {
    program::run("mdadm", arguments).map(drop)
}
