// SPDX-License-Identifier: GPL-2.0

//! Finds the disks of sets that are not running.

use crate::{block::Device, disk, disk::Label, set::Set, sysfs};
use anyhow::Result;
use paraid_engine::{set::elect, superblock::Name, Error};
use std::{collections::BTreeMap, thread};

/// The free disks of one set.
pub struct Found {
    pub name: Name,
    pub uuid: String,
    disks: Vec<(Device, Label)>,
}

impl Found {
    pub fn devices(&self) -> Vec<Device> {
        self.disks
            .iter()
            .map(|(device, _)| device.clone())
            .collect()
    }

    pub fn can_start(&self, degraded: bool) -> Result<(), Error> {
        let labels = self.disks.iter().map(|(_, label)| label.superblock.clone());
        elect(&labels.collect::<Vec<_>>(), degraded).map(drop)
    }

    /// A disk that was replaced may still be attached, next to its successor.
    fn drop_superseded(&mut self) {
        let age = |label: &Label| (label.superblock.slot, label.superblock.generation);
        let ages: Vec<_> = self.disks.iter().map(|(_, label)| age(label)).collect();
        self.disks.retain(|(_, label)| {
            let (slot, generation) = age(label);
            !ages
                .iter()
                .any(|other| other.0 == slot && other.1 > generation)
        });
    }
}

/// Whether reading a device disturbs no running set, and finds nothing that has an owner.
pub fn is_free(device: &Device, running: &[Set]) -> bool {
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
}

pub fn free_devices(running: &[Set]) -> Vec<Device> {
    Device::all()
        .filter(|device| is_free(device, running))
        .collect()
}

/// Gives nothing for a disk that is not ours, or no longer is.
pub fn label(device: &Device) -> Result<Option<Label>> {
    let label = match disk::label(&device.path()) {
        Ok(label) => label,
        Err(error) => match error.downcast_ref() {
            Some(Error::NoSuperblock | Error::Io) | None => return Ok(None),
            Some(_) => return Err(error.context(device.to_string())),
        },
    };
    // The backup outlives a new file system, and shows at the end of a partition's whole disk.
    let reused = label.from_backup
        && (!device.partitions().is_empty() || disk::signature(&device.path())?.is_some());
    Ok((!reused).then_some(label))
}

pub fn sets(running: &[Set]) -> Vec<Found> {
    let devices = free_devices(running);
    // Stopped disks spin up together.
    let labels: Vec<_> = thread::scope(|scope| {
        let readers: Vec<_> = devices
            .iter()
            .map(|device| scope.spawn(|| label(device)))
            .collect();
        readers.into_iter().map(|reader| reader.join()).collect()
    });
    let mut sets = BTreeMap::new();
    for (device, label) in devices.into_iter().zip(labels) {
        match label.unwrap_or_else(|panic| std::panic::resume_unwind(panic)) {
            Ok(Some(label)) => {
                let found = sets.entry(label.superblock.uuid).or_insert_with(|| Found {
                    name: label.superblock.name,
                    uuid: label.uuid(),
                    disks: Vec::new(),
                });
                found.disks.push((device, label));
            }
            Ok(None) => {}
            Err(error) => eprintln!("pdadm: warning: {error:#}"),
        }
    }
    sets.values_mut().for_each(Found::drop_superseded);
    sets.into_values().collect()
}
