// SPDX-License-Identifier: GPL-2.0

//! Takes a disk out of a set, and puts one in.

use super::grow;
use crate::block::{claim, label, link, Device};
use crate::md::{mdadm, Array, MemberFlag};
use crate::set::{arrays, links, recovery, successor, wait::Progress, Set, Status};
use anyhow::{bail, ensure, Context, Result};
use paraid_engine::protocol::field::Field;
use paraid_engine::protocol::gears::reply::Replaced;
use paraid_engine::protocol::gears::request::Order;
use paraid_engine::request::Consent;
use paraid_engine::Error;
use std::path::{Path, PathBuf};
use std::{thread, time::Duration};

/// md lets go of a failed member only when its requests have ended.
const REMOVE_ATTEMPTS: u32 = 20;

pub fn fail(name: &str, slot: usize, force: bool) -> Result<()> {
    let client = Set::open(name)?;
    let set = arrays::report_now(&client)?;
    let was_working = !set.disk(slot)?.failed;
    let member = set.members().nth(slot);
    let mut arrays = arrays::on(&set);
    arrays.retain(|array| member.as_ref().is_some_and(|member| array.trusts(member)));
    for (array, member) in arrays.iter().zip(member.iter().cycle()) {
        let needed = array.has_flag(member, MemberFlag::InSync)
            && array.number("degraded") >= array.redundancy();
        ensure!(
            force || !was_working || !needed,
            "{} has no redundancy left without slot {slot}: let it rebuild first, or use --force",
            array.0
        );
    }
    client.call(Order::Fail(slot))?;
    for (array, member) in arrays.iter().zip(member.iter().cycle()) {
        array.fail(member)?;
    }

    Ok(())
}

fn remove_from(array: &Array, member: &Device) -> Result<()> {
    let (array_path, member_path) = (array.0.to_string(), member.to_string());
    if array.trusts(member) {
        mdadm(&[array_path.as_str(), "--fail", &member_path])?;
    }
    let remove = || mdadm(&[array_path.as_str(), "--remove", &member_path]);
    for _ in 1..REMOVE_ATTEMPTS {
        if !array.holds(member) || remove().is_ok() {
            return Ok(());
        }
        thread::sleep(Duration::from_millis(250));
    }
    remove()
}

/// What md needs once a slot has a disk again.
pub enum NextStep {
    /// The slot is a replica device's, which md does not see.
    Nothing,
    /// The slot's old disk worked, and this one has taken over from it unnoticed by md.
    Copied(Option<Device>),
    /// A copy has been given up.
    Cancelled,
    /// This command, once every old disk is back.
    Assemble(String),
    /// The member must be added to its array, which is named if it runs. With `again`, md need only
    /// copy what the member has missed.
    Add {
        array: Option<Device>,
        member: PathBuf,
        again: bool,
    },
}

pub fn replace(
    name: &str,
    slot: usize,
    path: &Path,
    force: bool,
    progress: Progress,
) -> Result<(Device, NextStep)> {
    let client = Set::open(name)?;
    let (set, device) = (arrays::report_now(&client)?, Device::at(path)?);
    let disk = set.disk(slot)?;
    if disk.failed {
        return replace_failed(&client, set, slot, device, force);
    }
    if set.slot_of(&device) == Some(slot) {
        ensure!(
            disk.successor.is_some(),
            "{device} is in slot {slot} already, and has not failed"
        );
        successor::order(&client, slot, device.number()?)?;
        return Ok((device, NextStep::Cancelled));
    }
    let is_resumed = disk.successor == Some(device.number()?);
    if !is_resumed {
        grow::make_blank(&set, &device, disk.least_bytes.unwrap_or(0), force)?;
    }
    if disk.member().is_none() {
        // The set drains it first, or refuses. Force was only for the new device's signature.
        client.call(Order::Fail(slot))?;
        return replace_failed(&client, client.status()?, slot, device, false);
    }
    if !is_resumed {
        successor::order(&client, slot, device.number()?)?;
    }
    successor::see_through(&client, slot, &device, progress)?;
    if let Some(old) = disk
        .device
        .as_ref()
        .filter(|old| label::read(&old.path()).is_ok())
    {
        log::warn!("{old} keeps its label, and could pass for {device}: wipe it, or unplug it.");
    }
    Ok((device, NextStep::Copied(disk.device.clone())))
}

fn replace_failed(
    client: &Set,
    set: Status,
    slot: usize,
    device: Device,
    force: bool,
) -> Result<(Device, NextStep)> {
    let (name, path) = (client.name(), &device.path());
    let uuid = set.uuid.0;
    // The module may still hold the slot's own disk.
    let is_held = set.slot_of(&device) == Some(slot);
    if !is_held {
        grow::ensure_free(&set, &device, force)?;
    }
    grow::ensure_size(&device, set.disk(slot)?.least_bytes.unwrap_or(0))?;
    let (arrays, member) = (arrays::on(&set), set.members().nth(slot));
    let is_ours = label::belongs_to(path, &uuid);
    // If the old disk cannot be read, the module tries to start it, and refuses it if that fails.
    let is_ours = if is_held {
        is_ours.unwrap_or(true)
    } else {
        is_ours?
    };
    let md_needs_old = arrays::needs_failed_disks(&set);
    if md_needs_old {
        ensure!(
            is_ours || force,
            "{}; or, to give the array up, use --force",
            Error::DisksAreGone
        );
        // Taking the member out of a failed array would make md forget its place.
        if let Some(array) = arrays.iter().find(|array| array.is_running()) {
            bail!(
                "{0} has failed: unmount it, and run mdadm --stop {0} first",
                array.0
            );
        }
    }
    for (array, member) in arrays.iter().zip(member.iter().cycle()) {
        if array.holds(member) {
            remove_from(array, member)
                .with_context(|| format!("cannot take {member} out of {}", array.0))?;
        }
    }
    if !is_held && !is_ours {
        claim::prepare_new(&device, &uuid)?;
    } else if let Err(error) = label::sign(path, &uuid) {
        log::warn!("{error:#}");
    }
    // An array that runs with all of its data shows that no other disk has the only copy.
    let is_whole = set.lost_bytes() == 0 && set.unknown_losses().next().is_none();
    let consent = match (force, !md_needs_old && arrays.iter().any(Array::is_running)) {
        (true, _) => Consent::Force,
        (false, true) if is_whole => Consent::Degraded,
        (false, _) => Consent::Strict,
    };
    let order = Order::Replace {
        slot,
        device: device.number()?,
        consent,
    };
    let kept = Replaced::parse(client.call(order)?.trim()) == Some(Replaced::Kept);
    claim::forget_partitions(&device);
    let Some(member) = member else {
        return Ok((device, NextStep::Nothing));
    };
    let link = links(name).join(slot.to_string());
    link::make(&[(link.clone(), member)])?;
    let array = arrays
        .iter()
        .find(|array| array.is_degraded())
        .or(arrays.first());
    // Without a bitmap md cannot tell what a member has missed, and refuses --re-add.
    let has_bitmap =
        array.is_some_and(|array| !["", "none"].contains(&&*array.read("bitmap/location")));
    let running = array.filter(|array| array.is_running());
    let next = match running {
        None if md_needs_old && kept => {
            NextStep::Assemble(recovery::forced_md_assembly(&set, array, &[]))
        }
        _ => NextStep::Add {
            array: running.map(|array| array.0.clone()),
            member: link,
            again: kept && has_bitmap,
        },
    };
    Ok((device, next))
}
