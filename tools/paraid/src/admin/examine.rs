// SPDX-License-Identifier: GPL-2.0

//! Finds what a disk belongs to.

use super::scan;
use crate::block::label::{self, Label, Void};
use crate::{block::Device, compr, set::Status};
use anyhow::{bail, ensure, Context, Result};
use paraid_engine::protocol::field::Uuid;
use paraid_engine::protocol::gears::status::Power;
use std::path::Path;

fn place(device: &Device, running: Vec<Status>) -> Option<(usize, Status)> {
    running
        .into_iter()
        .find_map(|set| Some((set.slot_of(device)?, set)))
}

/// Without the module, no set is running.
pub(super) fn running() -> Vec<Status> {
    Status::fetch_all(None).unwrap_or_default()
}

pub enum Examined {
    /// The disk is asleep in this slot of a running set, and has not been read.
    Asleep(Box<Status>, usize),
    Read(Box<Label>),
}

/// Takes a disk or an image, and wakes no disk of a running set.
pub fn examine(path: &Path) -> Result<Examined> {
    // An image file cannot be part of a running set, so it is simply read.
    if let Ok(device) = Device::at(path) {
        match place(&device, running()) {
            Some((slot, set)) if set.disks[slot].power != Power::Active => {
                return Ok(Examined::Asleep(Box::new(set), slot))
            }
            Some(_) => {}
            None => ensure!(
                !device.whole().holders().iter().any(Device::is_member),
                "{device} is held by a running set and may be asleep: see pdadm status, as root"
            ),
        }
    }
    let label = label::read(path).with_context(|| path.display().to_string())?;
    if let Some(void) = label.void(path)? {
        let name = label.superblock.name.as_str();
        bail!("{} was a disk of {name}, but {void}", path.display());
    }
    Ok(Examined::Read(Box::new(label)))
}

/// What a block device is to us. Each kind starts with the name of its set or compr device.
pub enum Identity {
    Member(String, usize),
    Volume(String),
    Disk(String, Uuid, usize),
    ComprDevice(String),
    ComprDisk(String),
}

/// Reads the device only if nothing is using it.
pub fn identify(device: &Device) -> Result<Option<Identity>> {
    let running = running();
    for set in &running {
        if let Some(slot) = set.members().position(|member| member == *device) {
            return Ok(Some(Identity::Member(set.name().into(), slot)));
        } else if set.volume_device().as_ref() == Some(device) {
            return Ok(Some(Identity::Volume(set.name().into())));
        } else if let Some(slot) = set.slot_of(device) {
            return Ok(Some(Identity::Disk(set.name().into(), set.uuid, slot)));
        }
    }
    for (name, node) in compr::open_devices().unwrap_or_default() {
        if node == *device {
            return Ok(Some(Identity::ComprDevice(name)));
        } else if device.holders().contains(&node) {
            return Ok(Some(Identity::ComprDisk(name)));
        }
    }
    if !scan::is_free(device, &running) {
        return Ok(None);
    }
    Ok(match scan::inspect(device)? {
        Some((label, None)) => {
            let found = &label.superblock;
            Some(Identity::Disk(
                found.name.as_str().into(),
                label.uuid(),
                found.slot,
            ))
        }
        Some((_, Some(Void::Taken(_)))) => None,
        _ => compr::identify(&device.path()).map(Identity::ComprDisk),
    })
}
