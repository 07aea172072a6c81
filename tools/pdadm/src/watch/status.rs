// SPDX-License-Identifier: GPL-2.0

//! `pdadm status`.

use super::energy::{Energy, JOULES_PER_KWH};
use super::summary::{self, Health};
use super::table::{self, duration};
use crate::recovery;
use crate::set::{self, Fields, Set};
use anyhow::Result;
use indicatif::HumanBytes;
use serde_json::{json, Value};
use std::process::ExitCode;

/// What `mdadm --detail --test` gives when it learns nothing.
const UNKNOWN: u8 = 4;

pub fn run(name: Option<&str>, as_json: bool, check: bool) -> Result<ExitCode> {
    let sets = match Set::fetch_all(name) {
        Err(error) if check => {
            crate::report([Err(error)]);
            return Ok(UNKNOWN.into());
        }
        fetched => fetched?,
    };
    match (as_json, name) {
        (true, Some(_)) => println!("{:#}", json(&sets[0])?),
        (true, None) => println!("{:#}", sets.iter().map(json).collect::<Result<Value>>()?),
        (false, _) if sets.is_empty() => eprintln!("{}", set::NONE_RUNNING),
        (false, _) => {
            let texts: Vec<_> = sets.iter().map(|set| lines(set).join("\n")).collect();
            println!("{}", texts.join("\n\n"));
        }
    }
    let worst = sets.iter().filter(|_| check).map(Health::of).max();
    Ok((worst.unwrap_or(Health::Healthy) as u8).into())
}

fn json(set: &Set) -> Result<Value> {
    let (mut value, energy) = (set.0.clone(), Energy::of(set));
    value["modelled_watts"] = energy.watts.into();
    value["modelled_kwh_saved"] = (energy.joules_saved / JOULES_PER_KWH).into();
    let entry = |lost: recovery::Lost| json!({"slot": lost.slot, "offset": lost.offset, "length": lost.len});
    value["lost"] = recovery::lost_ranges(set)?.into_iter().map(entry).collect();
    Ok(value)
}

fn is_unconfirmed(disk: &Value) -> bool {
    disk.can_stop() && disk["power"] == "standby" && !disk.flag("confirmed")
}

fn disk_row((slot, disk): (usize, &Value)) -> [String; 10] {
    let method = if disk.can_stop() {
        disk.text("control")
    } else {
        "none"
    };
    [
        slot.to_string(),
        summary::disk_name(disk),
        summary::power(disk),
        format!("{method}{}", if is_unconfirmed(disk) { "?" } else { "" }),
        duration(disk.number("active_s")),
        duration(disk.number("standby_s")),
        duration(disk.number("waking_s")),
        disk.number("cycles").to_string(),
        disk.number("cycles_today").to_string(),
        disk.text("woke_for").into(),
    ]
}

fn lines(set: &Set) -> Vec<String> {
    let mut lines = summary::lines(set);
    let members = format!(
        "{} of {} in {}, tolerance {}",
        set.top_gear(),
        HumanBytes(set.number("member_bytes")),
        set::links(set.name()).display(),
        set["tolerance"]
    );
    lines.extend([summary::row("members", &members), String::new()]);
    let headings = [
        ">SLOT", "DISK", "POWER", "STOP", ">ACTIVE", ">STANDBY", ">WAKING", ">CYCLES", ">TODAY",
        "WOKE FOR",
    ];
    lines.extend(table::lines(
        headings,
        set.disks().iter().enumerate().map(disk_row),
    ));
    if set
        .disks()
        .iter()
        .any(|disk| !disk.can_stop() && disk["power"] == "standby")
    {
        lines.push(
            "none: the disk has no power control, so in standby it is only left idle.".into(),
        );
    }
    if set.disks().iter().any(is_unconfirmed) {
        lines.push("?: the disk was told to stop, and has not confirmed it.".into());
    }
    lines.extend(recovery::advice(set));
    lines
}

#[test]
fn a_set_reads_at_a_glance_in_80_columns() {
    console::set_colors_enabled(false);
    let lines = lines(&Set::sample());
    assert!(lines.iter().all(|line| line.len() <= 80), "{lines:#?}");
    for expected in [
        "nas: healthy, gear 2 of 2,4",
        "energy 25.0 W now, 32.0 W if always on, 1.40 kWh saved (modelled)",
        "2 sdaa standby scsi? 3h 8d 20m 1234 3 journal",
    ] {
        let matches = |line: &String| line.split_whitespace().eq(expected.split(' '));
        assert!(lines.iter().any(matches), "{expected} in {lines:#?}");
    }
}
