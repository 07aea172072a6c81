// SPDX-License-Identifier: GPL-2.0

//! The commands that change how a running set behaves.

use crate::set::{Fields, Set};
use crate::{control, md, md::Array, units, wait};
use anyhow::{bail, ensure, Result};
use indicatif::HumanBytes;

pub fn shift(name: &str, gear: &str, wait: bool) -> Result<()> {
    ensure!(!gear.contains(char::is_whitespace), "a gear is one word");
    md::informed_set(name)?;
    control::call(&["shift", name, gear])?;
    match gear {
        _ if !wait => Ok(()),
        "auto" => wait::until_settled(name).map(drop),
        "top" => wait::until_gear(name, Set::fetch(name)?.top_gear()),
        number => wait::until_gear(name, number.parse()?),
    }
}

pub fn set(name: &str, settings: &[String]) -> Result<()> {
    let plain: Vec<_> = settings
        .iter()
        .map(|text| units::setting(text))
        .collect::<Result<_>>()?;
    control::call(&["set", name, &plain.join(" ")]).map(drop)
}

pub fn sync(name: &str) -> Result<()> {
    control::call(&["sync", name])?;
    wait::until_settled(name).map(drop)
}

pub fn scrub(name: &str) -> Result<()> {
    control::call(&["scrub", name])?;
    let set = wait::until_scrubbed(name)?;
    println!(
        "Scrubbed {} of {name}: {} repaired.",
        HumanBytes(set.number("scrub_done_bytes")),
        set.number("scrub_repaired")
    );
    if let Some(slot) = set.failed_slots().next() {
        bail!("slot {slot} has failed, so not every copy was compared: see pdadm replace");
    }
    Ok(())
}

pub fn power(name: &str, slot: usize, method: &str) -> Result<()> {
    Set::fetch(name)?.disk(slot)?;
    control::call(&["power", name, &slot.to_string(), method]).map(drop)
}

pub fn regear(name: &str, gears: &[usize], replica_permille: Option<u16>) -> Result<()> {
    let before = Set::fetch(name)?;
    let gears: Vec<_> = gears.iter().map(usize::to_string).collect();
    let gears = if gears.is_empty() {
        before.gears()
    } else {
        gears.join(",")
    };
    let permille = replica_permille.map_or(before.number("replica_permille"), u64::from);
    control::call(&["regear", name, &gears, &permille.to_string()])?;
    let after = wait::until_settled(name)?;
    let [old_bytes, new_bytes] = [&before, &after].map(|set| set.number("member_bytes"));
    println!("{name} has gears {}.", after.gears());
    if new_bytes > old_bytes {
        println!(
            "Each member grew from {} to {}.",
            HumanBytes(old_bytes),
            HumanBytes(new_bytes)
        );
        let arrays = Array::on(&after);
        for array in &arrays {
            println!("Next: mdadm --grow {} --size=max", array.0);
        }
        if arrays.is_empty() {
            println!("Once the array runs: mdadm --grow ARRAY --size=max");
        }
    }
    Ok(())
}

pub fn rotate(name: &str) -> Result<()> {
    control::call(&["rotate", name])?;
    let set = wait::until_settled(name)?;
    let hosts = set.disks().iter().filter(|disk| disk["role"] == "host");
    let hosts: Vec<_> = hosts.map(|disk| disk.text("path")).collect();
    println!("These now stay awake: {}", hosts.join(" "));
    Ok(())
}
