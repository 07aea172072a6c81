// SPDX-License-Identifier: GPL-2.0

//! Finds the disks of sets that are not running.

use crate::block::label::{self, Label, Void};
use crate::block::{dm, foreign, Device};
use crate::{md, set::Status, system::sysfs};
use anyhow::{bail, ensure, Result};
use paraid_engine::protocol::field::Uuid;
use paraid_engine::request::Consent;
use paraid_engine::selection::{held_slot, select, select_with};
use paraid_engine::superblock::{Name, Superblock};
use paraid_engine::Error;
use std::{collections::BTreeMap, thread};

/// The free disks of one set.
pub struct Found {
    pub name: Name,
    pub uuid: Uuid,
    disks: Vec<(Device, Label)>,
}

impl Found {
    pub fn devices(&self) -> Vec<Device> {
        self.disks
            .iter()
            .map(|(device, _)| device.clone())
            .collect()
    }

    /// Each disk, with the slot that it holds.
    pub fn slots(&self) -> impl Iterator<Item = (&Device, usize)> {
        let (disks, all) = (self.disks.iter(), self.superblocks());
        disks.filter_map(move |(device, label)| Some((device, held_slot(&label.superblock, &all)?)))
    }

    pub fn superblocks(&self) -> Vec<Superblock> {
        let labels = self.disks.iter().map(|(_, label)| label);
        labels.map(|label| label.superblock.clone()).collect()
    }

    pub fn can_start(&self, consent: Consent) -> Result<(), Error> {
        select_with(&self.superblocks(), consent).map(drop)
    }

    /// A disk that was replaced or detached may still be there.
    fn drop_replaced(&mut self) {
        let all = self.superblocks();
        self.disks
            .retain(|(_, label)| held_slot(&label.superblock, &all).is_some());
    }

    /// Refuses a disk and its clone. The newer one need not be the origin, as either may have run.
    pub fn ensure_unambiguous(&self) -> Result<()> {
        let name = self.name.as_str();
        let mut holders = BTreeMap::new();
        for (device, slot) in self.slots() {
            if let Some(other) = holders.insert(slot, device) {
                bail!(
                    "{other} and {device} both hold slot {slot} of {name}, so one is a copy: \
                     name the disks to use, with pdadm assemble {name} DISK..."
                );
            }
        }
        Ok(())
    }
}

/// Whether reading a device disturbs no running set, and finds nothing that has an owner.
pub fn is_free(device: &Device, running: &[Status]) -> bool {
    let unclaimed = |device: &Device| {
        device.holders().is_empty() && running.iter().all(|set| set.slot_of(device).is_none())
    };
    !device.is_member()
        && device.size_bytes() > 0
        && sysfs::number(device.attribute("hidden")) == 0
        && sysfs::number(device.attribute("dm/suspended")) == 0
        && device.usage().is_none()
        && unclaimed(device)
        && unclaimed(&device.whole())
        && device.partitions().iter().all(unclaimed)
}

pub fn free_devices(running: &[Status]) -> Vec<Device> {
    Device::all()
        .filter(|device| is_free(device, running))
        .collect()
}

/// A set's label on a free device, and why it is void if it is.
pub fn inspect(device: &Device) -> Result<Option<(Label, Option<Void>)>> {
    let label = match label::read(&device.path()) {
        Ok(label) => label,
        Err(error) => match error.downcast_ref() {
            Some(Error::NoSuperblock | Error::Io) | None => return Ok(None),
            Some(_) => return Err(error.context(device.to_string())),
        },
    };
    // A partition's backup also shows at the end of its whole disk.
    if label.from_backup && !device.partitions().is_empty() {
        return Ok(None);
    }
    let void = label.void(&device.path())?;
    Ok(Some((label, void)))
}

/// Reads the devices at once, so that stopped disks spin up together.
fn read_each<T: Send>(devices: &[Device], read: impl Fn(&Device) -> T + Sync) -> Vec<T> {
    thread::scope(|scope| {
        let readers: Vec<_> = devices
            .iter()
            .map(|device| scope.spawn(|| read(device)))
            .collect();
        let results = readers.into_iter().map(|reader| reader.join());
        results
            .map(|result| result.unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            .collect()
    })
}

/// The sets of that name, or else all. Warns of each disk that is left out.
pub fn sets(running: &[Status], name: Option<Name>) -> Vec<Found> {
    group(&free_devices(running), name, inspect, dm::is_snapshot)
}

/// As [`sets`], among the disks given or else all, with those that are being adopted or released.
/// md may be holding such a disk, and its signature may be md's or nobody's.
pub fn convertible(running: &[Status], name: Name, given: &[Device]) -> Vec<Found> {
    let is_wanted = |device: &Device| match given.is_empty() {
        true => is_free(device, running) || !(device.is_member() || md::holders(device).is_empty()),
        false => given.contains(device) && running.iter().all(|set| set.slot_of(device).is_none()),
    };
    let inspect = |device: &Device| {
        Ok(inspect(device)?.map(|(label, void)| {
            let void = void.filter(|void| !label.outlasts(void));
            (label, void)
        }))
    };
    let devices: Vec<_> = Device::all().filter(is_wanted).collect();
    let is_snapshot = |device: &Device| given.is_empty() && dm::is_snapshot(device);
    group(&devices, Some(name), inspect, is_snapshot)
}

fn group(
    devices: &[Device],
    name: Option<Name>,
    inspect: impl Fn(&Device) -> Result<Option<(Label, Option<Void>)>> + Sync,
    is_snapshot: impl Fn(&Device) -> bool,
) -> Vec<Found> {
    let mut sets = BTreeMap::new();
    for (device, inspected) in devices.iter().zip(read_each(devices, inspect)) {
        let inspected = inspected.inspect_err(|error| log::warn!("{error:#}"));
        let Ok(Some((label, void))) = inspected else {
            continue;
        };
        let own_name = label.superblock.name;
        let leave_out = |why: &str| {
            let name = own_name.as_str();
            log::warn!("{device} has a label of {name}, but {why}.");
        };
        match void {
            _ if name.is_some_and(|name| name != own_name) => {}
            Some(Void::Cleared) => {}
            Some(void) => leave_out(&format!("{void}, and counts as absent")),
            None if is_snapshot(device) => leave_out("is a snapshot: name the disks to use it"),
            None => {
                let found = sets.entry(label.superblock.uuid).or_insert_with(|| Found {
                    name: own_name,
                    uuid: label.uuid(),
                    disks: Vec::new(),
                });
                found.disks.push((device.clone(), label));
            }
        }
    }
    sets.values_mut().for_each(Found::drop_replaced);
    sets.into_values().collect()
}

/// The disks that the user named, less those that have been wiped or taken since.
///
/// The module refuses any other that will not do, and says why.
pub fn named(devices: &[Device], running: &[Status]) -> Result<Vec<Device>> {
    let void = |device: &Device| {
        // A disk of a running set may be asleep, so it is not read.
        if running.iter().any(|set| set.slot_of(device).is_some()) {
            return Ok(None);
        }
        match label::read(&device.path()) {
            Ok(label) => label.void(&device.path()),
            Err(_) => Ok(foreign::kinds(&device.path())?.map(Void::Taken)),
        }
    };
    let mut kept = Vec::new();
    for (device, void) in devices.iter().zip(read_each(devices, void)) {
        match void? {
            Some(void) => log::warn!("{device} {void}, and counts as absent."),
            None => kept.push(device.clone()),
        }
    }
    ensure!(!kept.is_empty(), "none of these disks belongs to a set");
    Ok(kept)
}

/// Signs the disks of a set that was made before there were signatures, if it can start as `name`.
///
/// This cannot wait until the set runs, as it may then stop a disk at once.
pub fn sign(devices: &[Device], name: Name) {
    // The module will refuse a disk that is in use, which may be asleep.
    if devices.iter().any(|device| device.usage().is_some()) {
        return;
    }
    let read = |device: &Device| label::read(&device.path()).map(|label| label.superblock);
    let labels: Result<Vec<_>> = read_each(devices, read).into_iter().collect();
    let state = labels.ok().and_then(|labels| select(&labels, true).ok());
    let Some(state) = state.filter(|state| state.name == name) else {
        return;
    };
    let outcomes = read_each(devices, |device| label::sign(&device.path(), &state.uuid));
    for error in outcomes.into_iter().filter_map(Result::err) {
        log::warn!("{error:#}");
    }
}
