// SPDX-License-Identifier: GPL-2.0

//! Shows sets at a glance.

use crate::md::Array;
use crate::set::{Fields, Set};
use anyhow::Result;
use serde_json::Value;
use std::process::ExitCode;

/// The exit statuses of `mdadm --detail --test`.
const DEGRADED: u8 = 1;
const UNUSABLE: u8 = 2;
const UNKNOWN: u8 = 4;

fn health(set: &Set) -> u8 {
    let failed = set.failed_slots().count() as u64;
    let of_set = match failed {
        0 => 0,
        _ if failed <= set.number("tolerance") => DEGRADED,
        _ => UNUSABLE,
    };
    let of_array = |array: &Array| match array.read("array_state").as_str() {
        "broken" => UNUSABLE,
        _ => u8::from(array.is_degraded()),
    };
    Array::on(set).iter().map(of_array).fold(of_set, u8::max)
}

pub fn run(name: Option<&str>, as_json: bool, check: bool) -> Result<ExitCode> {
    let sets = match Set::fetch_all(name) {
        Err(error) if check => {
            crate::report([Err(error)]);
            return Ok(UNKNOWN.into());
        }
        fetched => fetched?,
    };
    let worst = sets.iter().filter(|_| check).map(health).max();
    match (as_json, name) {
        (true, Some(_)) => println!("{:#}", sets[0].0),
        (true, None) => println!("{:#}", Value::from_iter(sets.into_iter().map(|set| set.0))),
        (false, _) => sets.iter().for_each(print),
    }
    Ok(worst.unwrap_or(0).into())
}

fn print(set: &Set) {
    let kib = |key: &str| set.number(key) >> 10;
    let mode = if set["held"] == 0 { "auto" } else { "held" };
    println!(
        "{}: gear {} of {} ({mode}), target {}",
        set.name(),
        set["gear"],
        set.gears(),
        set["target"]
    );
    println!(
        "  replicas: {} of {} KiB to copy",
        kib("stale_bytes"),
        kib("replica_bytes")
    );
    println!(
        "  journal: {} of {} KiB used",
        kib("journal_used_bytes"),
        kib("journal_bytes")
    );
    for (slot, disk) in set.disks().iter().enumerate() {
        let state = if disk.flag("failed") {
            "FAILED"
        } else {
            disk.text("power")
        };
        println!(
            "  {slot} on {}: {state} (power control: {})",
            disk.text("path"),
            disk.text("control")
        );
    }
}
