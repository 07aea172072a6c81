// SPDX-License-Identifier: GPL-2.0

//! Takes a disk out of a set, and puts one in.

use crate::md::{self, mdadm, Array};
use crate::set::{self, Fields};
use crate::{block::Device, claim, control, create, disk, link, recovery};
use anyhow::{bail, ensure, Context, Result};
use paraid_engine::{protocol::field::Word, request::Consent, Error};
use std::{path::Path, thread, time::Duration};

/// md lets go of a failed member only when its requests have ended.
const REMOVE_ATTEMPTS: u32 = 20;

pub fn fail(name: &str, slot: usize, force: bool) -> Result<()> {
    let set = md::informed_set(name)?;
    let was_working = !set.disk(slot)?.flag("failed");
    let member = set.members().nth(slot);
    let mut arrays = Array::on(&set);
    arrays.retain(|array| member.as_ref().is_some_and(|member| array.trusts(member)));
    for (array, member) in arrays.iter().zip(member.iter().cycle()) {
        let needed = array.state_of(member).contains("in_sync")
            && array.number("degraded") >= array.redundancy();
        ensure!(
            force || !was_working || !needed,
            "{} has no redundancy left without slot {slot}: let it rebuild first, or use --force",
            array.0
        );
    }
    control::call(&["fail", name, &slot.to_string()])?;
    for (array, member) in arrays.iter().zip(member.iter().cycle()) {
        array.fail(member)?;
    }
    println!("Slot {slot} has failed. Next: pdadm replace {name} {slot} DISK");
    Ok(())
}

fn remove_from(array: &Array, member: &Device) -> Result<()> {
    let (array_path, member_path) = (array.0.to_string(), member.to_string());
    if array.trusts(member) {
        mdadm(&[&array_path, "--fail", &member_path])?;
    }
    let remove = || mdadm(&[&array_path, "--remove", &member_path]);
    for _ in 1..REMOVE_ATTEMPTS {
        if array.state_of(member).is_empty() || remove().is_ok() {
            return Ok(());
        }
        thread::sleep(Duration::from_millis(250));
    }
    remove()
}

pub fn replace(name: &str, slot: usize, path: &Path, force: bool) -> Result<()> {
    let set = md::informed_set(name)?;
    ensure!(
        set.disk(slot)?.flag("failed"),
        "the disk in slot {slot} is working: run pdadm fail {name} {slot} first"
    );
    let device = Device::at(path)?;
    let uuid = set.uuid()?;
    // The module may still hold the slot's own disk.
    let is_held = set.slot_of(&device) == Some(slot);
    if !is_held {
        let _claim = claim::open(&device, false)?;
        if !force {
            create::ensure_blank(&device, Some(&uuid))?;
        }
        let disks = set
            .disks()
            .iter()
            .flat_map(|disk| Device::at(disk.text("path")));
        claim::warn_of_sharing(&device, &disks.collect::<Vec<_>>());
    }
    let needed_bytes = set.disk(slot)?.number("least_bytes");
    if device.size_bytes() < needed_bytes {
        let needed_mib = needed_bytes >> 20;
        return Err(Error::DiskTooSmall { needed_mib }).context(device.to_string());
    }
    let (arrays, member) = (Array::on(&set), set.members().nth(slot));
    let is_ours = disk::belongs_to(path, &uuid);
    // A failed disk that cannot be read is for the module to start, or to refuse.
    let is_ours = if is_held {
        is_ours.unwrap_or(true)
    } else {
        is_ours?
    };
    let md_needs_old = md::needs_failed_disks(&set);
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
        if !array.state_of(member).is_empty() {
            remove_from(array, member)
                .with_context(|| format!("cannot take {member} out of {}", array.0))?;
        }
    }
    if !is_held && !is_ours {
        claim::prepare_new(&device, &uuid)?;
    } else if let Err(error) = disk::sign(path, &uuid) {
        eprintln!("pdadm: warning: {error:#}");
    }
    // An array that runs with all of its data shows that no other disk has the only copy.
    let is_whole = set.lost_bytes() == 0 && set.slots_with("unknown_loss").next().is_none();
    let consent = match (force, !md_needs_old && arrays.iter().any(Array::is_running)) {
        (true, _) => Consent::Force,
        (false, true) if is_whole => Consent::Degraded,
        (false, _) => Consent::Strict,
    };
    let place = format!("{slot} {}", device.number());
    let reply = control::call(&["replace", name, &place, &Word(&consent).to_string()])?;
    claim::forget_partitions(&device);
    println!("{device} is in slot {slot} of {name}.");
    let Some(member) = member else {
        return Ok(());
    };
    let link = set::links(name).join(slot.to_string());
    link::make(&[(link.clone(), member)])?;
    let array = arrays
        .iter()
        .find(|array| array.is_degraded())
        .or(arrays.first());
    // Without a bitmap md cannot tell what a member has missed, and refuses --re-add.
    let has_bitmap =
        array.is_some_and(|array| !["", "none"].contains(&&*array.read("bitmap/location")));
    let verb = if reply.trim() == "kept" && has_bitmap {
        "--re-add"
    } else {
        "--add"
    };
    match array.filter(|array| array.is_running()) {
        None if md_needs_old && reply.trim() == "kept" => {
            let assemble = recovery::forced_md_assembly(&set, array, &[]);
            println!("Once every old disk is back: {assemble}");
        }
        Some(array) => println!("Next: mdadm {} {verb} {}", array.0, link.display()),
        None => println!("Once the array runs: mdadm ARRAY {verb} {}", link.display()),
    }
    Ok(())
}
