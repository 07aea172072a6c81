// SPDX-License-Identifier: GPL-2.0

//! `pdadm add`, `grow`, `attach` and `detach`

use anyhow::Result;
use indicatif::HumanBytes;
use paraid::admin::grow;
use paraid::set::{arrays, links, Status};
use std::path::{Path, PathBuf};

pub fn add(name: &str, path: &Path, is_spare: bool, force: bool) -> Result<()> {
    let [before, after] = grow::add(name, path, force)?;
    let (slot, arrays) = (before.top_gear(), arrays::on(&after));
    let member = links(name).join(slot.to_string());
    println!(
        "{} is in slot {slot} of {name}, which has gears {}.",
        path.display(),
        after.gear_list()
    );
    let (array, member) = (arrays.first(), member.display());
    let shown = array.map_or("ARRAY".into(), |array| array.0.to_string());
    let devices = array.map_or(slot, |array| array.number("raid_disks")) + 1;
    if after.member_bytes > before.member_bytes {
        println!("Each member has grown too. Afterwards: mdadm --grow {shown} --size=max");
    }
    match is_spare {
        true => println!("Next: mdadm {shown} --add {member}"),
        false => println!("Next: mdadm --grow {shown} --raid-devices {devices} --add {member}"),
    }
    Ok(())
}

pub fn grow(name: &str) -> Result<()> {
    let [before, after] = grow::grow(name)?;
    if after.hot_bytes != before.hot_bytes {
        println!("The hot zone now holds {}.", HumanBytes(after.hot_bytes));
    }
    show_growth(&before, &after);
    Ok(())
}

pub fn attach(name: &str, paths: &[PathBuf], force: bool) -> Result<()> {
    for (at, path) in paths.iter().enumerate() {
        let [before, after] = grow::attach(name, path, force)?;
        println!(
            "{} is in slot {} of {name}.",
            path.display(),
            before.disks.len()
        );
        show_growth(&before, &after);
        if at + 1 == paths.len() {
            show_devices(&after);
        }
    }
    Ok(())
}

pub fn detach(name: &str, which: &Path) -> Result<()> {
    let [_, after] = grow::detach(name, which)?;
    println!("{} has left {name}.", which.display());
    show_devices(&after);
    Ok(())
}

fn show_devices(set: &Status) {
    let (name, devices) = (set.name(), set.disks.len() as u64 - set.top_gear());
    if devices == 0 {
        println!(
            "Without replica devices the set can only park: pdadm set {name} park_after_s=10m"
        );
    } else if devices <= set.tolerance {
        println!(
            "The set stays in top gear until it has {} replica devices: pdadm attach {name} DEVICE",
            set.tolerance + 1
        );
    } else if set.volume.is_none() {
        println!("To keep writes from waking the disks, unmount the array, and run: pdadm volume create {name}");
    }
}

pub(super) fn show_growth(before: &Status, after: &Status) {
    if after.member_bytes > before.member_bytes {
        println!(
            "Each member grew from {} to {}.",
            HumanBytes(before.member_bytes),
            HumanBytes(after.member_bytes)
        );
        let arrays = arrays::on(after);
        for array in &arrays {
            println!("Next: mdadm --grow {} --size=max", array.0);
        }
        if arrays.is_empty() {
            println!("Once the array runs: mdadm --grow ARRAY --size=max");
        }
    }
}
