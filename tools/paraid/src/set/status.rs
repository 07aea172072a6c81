// SPDX-License-Identifier: GPL-2.0

//! A running set, as the module's `status` reply describes it.

use crate::{block::Device, control::Control, disks::Disks, md::Array};
use anyhow::{Context, Result};
use paraid_engine::protocol::field::Word;
use paraid_engine::protocol::gears::request::{Order, Request};
use paraid_engine::protocol::gears::status::{
    Condition, DiskStatus, Line, Member, Mode, Power, Role, SetStatus, VolumeStatus,
};
use paraid_engine::settings::Settings;
use paraid_engine::superblock::Name;
use std::{ops::Deref, path::PathBuf};

/// The folder of a set's links to its members.
pub fn links(name: &str) -> PathBuf {
    PathBuf::from("/dev/paraid").join(name)
}

pub struct Slot {
    pub status: DiskStatus,
    /// Its disk, unless that is gone.
    pub device: Option<Device>,
}

impl Deref for Slot {
    type Target = DiskStatus;

    fn deref(&self) -> &DiskStatus {
        &self.status
    }
}

impl Slot {
    pub fn path(&self) -> Option<String> {
        self.device.as_ref().map(Device::to_string)
    }

    /// What md sees of it. A replica device has none.
    pub fn member(&self) -> Option<Device> {
        (self.member != Member::None).then(|| Device(Word(&self.member).to_string()))
    }
}

pub struct Status {
    pub set: SetStatus,
    pub settings: Settings,
    /// In slot order.
    pub disks: Vec<Slot>,
    pub volume: Option<VolumeStatus>,
}

impl Deref for Status {
    type Target = SetStatus;

    fn deref(&self) -> &SetStatus {
        &self.set
    }
}

impl Status {
    pub fn parse(reply: &str, device_of: impl Fn((u32, u32)) -> Option<Device>) -> Result<Self> {
        let slot = |status: DiskStatus| Slot {
            device: device_of(status.dev),
            status,
        };
        let disks = DiskStatus::all(reply).map(|line| line.map(slot));
        Ok(Self {
            set: SetStatus::first(reply)?,
            settings: Settings::first(reply)?,
            disks: disks.collect::<Result<_, _>>()?,
            volume: VolumeStatus::all(reply).next().transpose()?,
        })
    }

    pub(super) fn fetch_through(control: &Control, name: Name) -> Result<Self> {
        let reply = control.call(&Request::Running(name, Order::Status))?;
        Self::parse(&reply, Device::with_number)
    }

    /// The set named, or else every running one.
    pub fn fetch_all(name: Option<&str>) -> Result<Vec<Self>> {
        let control = Control::open()?;
        let names = match name {
            Some(name) => vec![name.into()],
            None => control.running_sets()?,
        };
        let fetch = |name: &String| Self::fetch_through(&control, Name::new(name)?);
        names.iter().map(fetch).collect()
    }

    /// The running set that has this member.
    pub fn with_member(member: &Device) -> Result<Self> {
        let mut sets = Self::fetch_all(None)?.into_iter();
        let found = sets.find(|set| set.members().any(|own| own == *member));
        found.with_context(|| format!("no running set has the member {}", member.0))
    }

    pub fn name(&self) -> &str {
        self.name.as_str()
    }

    pub fn disk(&self, slot: usize) -> Result<&Slot> {
        let last = self.disks.len().saturating_sub(1);
        let disk = self.disks.get(slot);
        disk.with_context(|| format!("no such slot: {} has slots 0 to {last}", self.name()))
    }

    pub fn slot_of(&self, device: &Device) -> Option<usize> {
        let number = device.number().ok()?;
        self.disks.iter().position(|disk| disk.dev == number)
    }

    /// In slot order.
    pub fn members(&self) -> impl Iterator<Item = Device> + '_ {
        self.disks.iter().filter_map(Slot::member)
    }

    pub fn volume_state(&self) -> Condition {
        self.volume
            .as_ref()
            .map_or(Condition::Absent, |volume| volume.state)
    }

    /// The volume, while it runs.
    pub fn volume_device(&self) -> Option<Device> {
        let device = Device(self.volume.as_ref()?.device.to_string());
        device.attribute("dev").exists().then_some(device)
    }

    /// Whether the volume was made on this array.
    pub fn is_under_volume(&self, array: &Array) -> bool {
        self.volume
            .as_ref()
            .is_some_and(|volume| array.uuid() == Some(volume.array))
    }

    pub fn volume_lost_bytes(&self) -> u64 {
        self.volume.as_ref().map_or(0, |volume| volume.lost_bytes)
    }

    /// The slots that pass a test.
    pub fn slots(&self, passes: impl Fn(&Slot) -> bool) -> Disks {
        let slots = (0..Disks::MAX).zip(&self.disks);
        slots
            .filter(|(_, disk)| passes(disk))
            .map(|(slot, _)| slot)
            .collect()
    }

    pub fn active(&self) -> Disks {
        self.slots(|disk| disk.power == Power::Active)
    }

    /// The disks that sleep in the lowest gear.
    pub fn sleepers(&self) -> Disks {
        self.slots(|disk| disk.role == Role::Sleeper)
    }

    pub fn failed_slots(&self) -> impl Iterator<Item = usize> {
        self.slots(|disk| disk.failed).slots()
    }

    pub fn failed_members(&self) -> u64 {
        self.slots(|disk| disk.failed && disk.member != Member::None)
            .count() as u64
    }

    pub fn lost_bytes(&self) -> u64 {
        self.disks.iter().filter_map(|disk| disk.lost_bytes).sum()
    }

    /// The slots that may lack writes, in ranges that are not known.
    pub fn unknown_losses(&self) -> impl Iterator<Item = usize> {
        self.slots(|disk| disk.unknown_loss == Some(true)).slots()
    }

    /// The lowest gear that is as redundant as md, if the set has gears below that.
    pub fn least_safe_gear(&self) -> Option<u64> {
        let lowest = u64::from(*self.gears.first()?);
        self.least_gear.filter(|&least| lowest < least)
    }

    pub fn top_gear(&self) -> u64 {
        self.members().count() as u64
    }

    pub fn held_gear(&self) -> Option<u64> {
        (self.mode == Mode::Held).then_some(self.held)
    }

    /// Such as `2,3,5`.
    pub fn gear_list(&self) -> String {
        Word(&self.gears).to_string()
    }

    /// Whether every member is served by its own disk.
    pub fn is_in_top_gear(&self) -> bool {
        self.gear == self.top_gear() && !self.shifting
    }
}
