// SPDX-License-Identifier: GPL-2.0

//! Changes the devices of a running set: more disks, larger ones, and replica devices.

use super::{create, wipe};
use crate::block::{claim, foreign, link, storage::Opened, Device};
use crate::md::relocation::Origin;
use crate::set::{arrays, links, volume, Set, Status};
use anyhow::{bail, ensure, Context, Result};
use paraid_engine::protocol::gears::request::Order;
use paraid_engine::Error;
use std::path::Path;

/// The set before and after a change.
pub type Change = [Status; 2];

/// Refuses a device that is in use, or without `force` one that holds something.
pub(super) fn ensure_free(set: &Status, device: &Device, force: bool) -> Result<()> {
    // The set's writes to a device that is built on it would wait for themselves.
    let is_above = set.members().any(|member| member.stack().contains(device));
    ensure!(
        !is_above,
        "{device} is built on {}, and cannot be one of its disks",
        set.name()
    );
    volume::ensure_not_beneath(device)?;
    let _claim = claim::open(device, false)?;
    if !force {
        create::ensure_blank(device, Some(&set.uuid.0))?;
    }
    let others = set.disks.iter().filter_map(|disk| disk.device.clone());
    claim::warn_of_sharing(device, &others.collect::<Vec<_>>());
    Ok(())
}

pub(super) fn ensure_size(device: &Device, needed_bytes: u64) -> Result<()> {
    if device.size_bytes() < needed_bytes {
        let needed_mib = needed_bytes.div_ceil(1 << 20);
        return Err(Error::DiskTooSmall { needed_mib }).context(device.to_string());
    }
    Ok(())
}

/// Checks a device that is to join a set, and only then clears it.
pub(super) fn make_blank(
    set: &Status,
    device: &Device,
    needed_bytes: u64,
    force: bool,
) -> Result<()> {
    ensure!(
        set.slot_of(device).is_none(),
        "{device} is in {} already",
        set.name()
    );
    if let Some(slot) = set.disks.iter().position(|disk| disk.successor.is_some()) {
        bail!(Error::Copying { slot });
    }
    ensure!(
        set.failed_slots().next().is_none(),
        "a slot has failed: replace its disk first"
    );
    ensure_free(set, device, force)?;
    ensure_size(device, needed_bytes)?;
    claim::prepare_new(device, &set.uuid.0)?;
    claim::forget_partitions(device);
    Ok(())
}

/// md would no longer find metadata that lies at the end of a member that has grown.
pub(super) fn ensure_members_may_grow(set: &Status) -> Result<()> {
    let arrays = arrays::on(set);
    let working = set.disks.iter().filter(|disk| !disk.failed);
    for member in working
        .filter_map(|disk| disk.member())
        .filter(|_| arrays.is_empty())
    {
        let is_md = foreign::kinds(&member.path())?
            .is_some_and(|kinds| kinds.contains("linux_raid_member"));
        ensure!(
            !is_md || Origin::Disk.read(&Opened::shared(&member)?)?.is_some(),
            "{member} may have md's metadata at its end, which would be lost if it grew: start the array first"
        );
    }
    for array in arrays {
        let version = array.read("metadata_version");
        ensure!(
            !["0.90", "1.0"].contains(&&*version),
            "{} has metadata {version}, at the ends of members that would grow: move it to an array with metadata 1.2",
            array.0
        );
    }
    Ok(())
}

/// What a new device is to be.
#[derive(Clone, Copy, PartialEq)]
enum Role {
    Disk,
    ReplicaDevice,
}

fn take_in(name: &str, path: &Path, force: bool, role: Role) -> Result<Change> {
    let (client, device) = (Set::open(name)?, Device::at(path)?);
    let before = arrays::report_now(&client)?;
    // Full replicas are laid out anew, and a first replica device takes over all replicas.
    let has_room_on_disks =
        before.journal_bytes > 0 && before.disks.len() == before.members().count();
    if has_room_on_disks && (before.hot_bytes == 0 || role == Role::ReplicaDevice) {
        ensure_members_may_grow(&before)?;
    }
    let (order, needed_bytes) = match role {
        Role::Disk => (
            Order::Add(device.number()?),
            before.disk(0)?.least_bytes.unwrap_or(0),
        ),
        Role::ReplicaDevice => (Order::Attach(device.number()?), 0),
    };
    make_blank(&before, &device, needed_bytes, force)?;
    client.call(order)?;
    Ok([before, client.status()?])
}

/// Gives the set one more member, for md to take.
pub fn add(name: &str, path: &Path, force: bool) -> Result<Change> {
    let [before, after] = take_in(name, path, force, Role::Disk)?;
    let (slot, member) = after
        .members()
        .enumerate()
        .last()
        .context("the set has no member")?;
    link::make(&[(links(name).join(slot.to_string()), member)])?;
    Ok([before, after])
}

pub fn attach(name: &str, path: &Path, force: bool) -> Result<Change> {
    take_in(name, path, force, Role::ReplicaDevice)
}

/// `which` is a device, or the slot of one that is gone.
pub fn detach(name: &str, which: &Path) -> Result<Change> {
    let client = Set::open(name)?;
    let before = client.status()?;
    let slot = match which.to_str().and_then(|word| word.parse().ok()) {
        Some(slot) => slot,
        None => before
            .slot_of(&Device::at(which)?)
            .ok_or(Error::NotADevice)?,
    };
    let device = before.disk(slot)?.device.clone();
    client.call(Order::Detach(slot))?;
    // A worn device may take no more writes. Its label is then that of a device that has left.
    if let Some(Err(error)) = device.map(|device| wipe::wipe(&[device.path()], |_| {})) {
        log::warn!("it keeps its label: {error:#}");
    }
    Ok([before, client.status()?])
}

pub fn grow(name: &str) -> Result<Change> {
    let client = Set::open(name)?;
    let before = client.status()?;
    let smallest_bytes = before
        .disks
        .iter()
        .filter(|disk| disk.member().is_some())
        .map(|disk| disk.device.as_ref().map_or(0, Device::size_bytes))
        .min();
    if smallest_bytes.map(|bytes| bytes >> 20)
        > before.disk(0)?.least_bytes.map(|bytes| bytes >> 20)
    {
        ensure_members_may_grow(&before)?;
    }
    client.call(Order::Grow)?;
    Ok([before, client.status()?])
}
