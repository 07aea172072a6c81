// SPDX-License-Identifier: GPL-2.0

//! Gives a set's array back to plain md, on the bare disks. It needs no module.

use super::convert::release::{self as convert, needs_1_2};
use super::scan::{self, Found};
use super::{examine::running, release_volume, stop};
use crate::block::storage::{Opened, Storage};
use crate::block::{claim, Device};
use crate::md;
use crate::md::superblock::{is_whole, Superblock};
use crate::set::{arrays, volume::Volume, Set, Status};
use crate::system::runtime::AssemblyLock;
use anyhow::{bail, ensure, Result};
use paraid_engine::request::Consent;
use paraid_engine::{slots::has, superblock::Name};
use std::path::PathBuf;

/// A set that has been found, and not yet touched.
pub struct Plan {
    name: Name,
    consent: Consent,
    pub disks: Vec<Device>,
    /// The set runs, and is stopped first.
    pub is_running: bool,
    /// The array that runs on it.
    array: Option<Device>,
}

pub struct Outcome {
    /// The command that starts the array, unless the release had been done before.
    pub assembly: Option<String>,
    /// The disks that have failed or hold no part of the array. They keep their data.
    pub left: Vec<Device>,
    /// Force has left members with older data than was written.
    pub has_old_data: bool,
}

impl Plan {
    /// Without `paths`, the disks are searched for.
    pub fn new(name: Name, consent: Consent, paths: &[PathBuf]) -> Result<Self> {
        let given = paths.iter().map(Device::at).collect::<Result<Vec<_>>>()?;
        let running = running();
        // Disks that are named may be of another set with the same name.
        let is_meant = |set: &&Status| {
            set.name() == name.as_str()
                && (given.is_empty() || given.iter().any(|disk| set.slot_of(disk).is_some()))
        };
        let set = running.iter().find(is_meant);
        let arrays = set.map(arrays::on).unwrap_or_default();
        let disks = match set {
            Some(set) => {
                stop::check_unmounted(set.name())?;
                let is_1_2 = |array: &md::Array| array.read("metadata_version") == "1.2";
                ensure!(arrays.iter().all(is_1_2), needs_1_2(set.member_bytes));
                let disks = set.disks.iter().filter_map(|disk| disk.device.clone());
                disks.collect()
            }
            None => find(&running, name, consent, &given)?.devices(),
        };
        Ok(Self {
            name,
            consent,
            disks,
            is_running: set.is_some(),
            array: arrays.first().map(|array| array.0.clone()),
        })
    }

    /// Leaves the array as plain md is to have it.
    fn stop(&self) -> Result<()> {
        let name = self.name.as_str();
        let set = Set::open(name)?.status()?;
        if let Some(volume) = set.volume_device() {
            stop::users_of(&volume)?;
            Volume::of(name)?.remove(self.consent == Consent::Force)?;
        }
        stop::with_stack(name)
    }

    pub fn release(self) -> Result<Outcome> {
        if self.is_running {
            self.stop()?;
        }
        let _lock = AssemblyLock::take()?;
        let devices = find(&running(), self.name, self.consent, &self.disks)?.devices();
        // After a power cut, md takes the disks that it already has back.
        md::stop_holders(&devices)?;
        release_volume::clear_leftovers(&devices)?;
        let open = |device| {
            claim::ensure_unattached(device)?;
            Opened::exclusive(device)
        };
        let disks = devices.iter().map(open).collect::<Result<Vec<_>>>()?;
        let labels = disks
            .iter()
            .map(Storage::superblock)
            .collect::<Result<Vec<_>>>()?;
        let state = convert::state_of(&labels, self.consent)?;
        if state.volume.is_some() {
            release_volume::remove_volume(
                &convert::in_slot_order(&disks, &state)?,
                &state,
                self.consent,
            )?;
        }
        let released = convert::release(&disks, self.consent)?;
        let (bare, superblocks): (Vec<_>, Vec<_>) = released.bare.into_iter().unzip();
        let assembly = superblocks
            .iter()
            .max_by_key(|it| it.events())
            .map(|newest| {
                let array = self.array.as_ref();
                let array = array.map_or_else(|| path_of(newest), Device::to_string);
                let flags = match is_whole(&superblocks) {
                    true => "",
                    // md starts an array that is both degraded and dirty only by force.
                    false if newest.is_dirty() => " --force --run",
                    false => " --run",
                };
                let command = format!("mdadm --assemble{flags} {array}");
                bare.iter()
                    .fold(command, |line, &at| format!("{line} {}", devices[at]))
            });
        Ok(Outcome {
            assembly,
            left: released
                .left
                .iter()
                .map(|&at| devices[at].clone())
                .collect(),
            has_old_data: released.has_old_data,
        })
    }
}

/// Disks left from an earlier set of the same name do not stand in the way.
fn find(running: &[Status], name: Name, consent: Consent, given: &[Device]) -> Result<Found> {
    let mut found = scan::convertible(running, name, given);
    let state = |set: &Found| convert::state_of(&set.superblocks(), consent);
    if found.len() > 1 {
        let has_work = |set: &Found| {
            state(set).is_ok_and(|state| set.slots().any(|(_, slot)| !has(state.failed, slot)))
        };
        found.retain(has_work);
        ensure!(
            found.len() == 1,
            "several sets are named {}: name the disks (pdadm examine shows each UUID)",
            name.as_str()
        );
    }
    let Some(set) = found.pop() else {
        bail!(
            "found no disk of set {}: attach its disks. If it has been released, mdadm --assemble \
             --scan starts its array",
            name.as_str()
        );
    };
    set.ensure_unambiguous()?;
    state(&set)?;
    Ok(set)
}

/// The device that mdadm would choose for an array, if its name is safe in a command.
fn path_of(array: &Superblock) -> String {
    match array.name() {
        name if name.parse::<u16>().is_ok() => format!("/dev/md{name}"),
        name if Name::new(&name).is_ok() => format!("/dev/md/{name}"),
        _ => "/dev/md0".into(),
    }
}
