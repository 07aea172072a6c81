// SPDX-License-Identifier: GPL-2.0

//! `pdadm status`.

use super::summary::{self, NONE_RUNNING};
use crate::{json::of_record, quantity::duration, report::report};
use anyhow::Result;
use indicatif::HumanBytes;
use paraid::set::{links, recovery, volume, Energy, Health, Slot, Status};
use paraid::{md::Span, power::JOULES_PER_KWH, table};
use paraid_engine::protocol::field::Word;
use paraid_engine::protocol::gears::status::{Power, PowerControl};
use serde_json::{json, Value};
use std::process::ExitCode;

/// What `mdadm --detail --test` gives when it learns nothing.
const UNKNOWN: u8 = 4;

pub fn run(name: Option<&str>, as_json: bool, check: bool) -> Result<ExitCode> {
    let sets = match Status::fetch_all(name) {
        Err(error) if check => {
            let _: ExitCode = report([error]);
            return Ok(UNKNOWN.into());
        }
        fetched => fetched?,
    };
    match (as_json, name) {
        (true, Some(_)) => println!("{:#}", json(&sets[0])?),
        (true, None) => println!("{:#}", sets.iter().map(json).collect::<Result<Value>>()?),
        (false, _) if sets.is_empty() => eprintln!("{}", NONE_RUNNING),
        (false, _) => {
            let texts: Vec<_> = sets.iter().map(|set| lines(set).join("\n")).collect();
            println!("{}", texts.join("\n\n"));
        }
    }
    let worst = sets.iter().filter(|_| check).map(Health::of).max();
    Ok((worst.unwrap_or(Health::Healthy) as u8).into())
}

fn json(set: &Status) -> Result<Value> {
    let mut value = Value::from(of_record(&set.set)?);
    // Scripts rely on these being booleans, and on the other flags being numbers.
    value["shifting"] = set.shifting.into();
    value["syncing"] = set.syncing.into();
    value["settings"] = of_record(&set.settings)?.into();
    let disk = |disk: &Slot| {
        let mut value = Value::from(of_record(&disk.status)?);
        value["failed"] = disk.failed.into();
        value["path"] = disk.path().into();
        Ok(value)
    };
    value["disks"] = set.disks.iter().map(disk).collect::<Result<_>>()?;
    let member = |disk: &Slot| {
        Some(json!({
            "device": links(set.name()).join(disk.slot.to_string()),
            "kernel_name": disk.member()?.0,
            "failed": disk.failed,
        }))
    };
    value["members"] = set.disks.iter().filter_map(member).collect();
    let energy = Energy::of(set);
    value["modelled_watts"] = energy.watts.into();
    value["modelled_kwh_saved"] = (energy.joules_saved / JOULES_PER_KWH).into();
    let entry = |lost: Span| json!({"slot": lost.slot, "offset": lost.offset, "length": lost.len});
    value["lost"] = recovery::lost_ranges(set)?.into_iter().map(entry).collect();
    value["volume"] = set
        .volume_device()
        .map(|_| json!(volume::link(set.name())))
        .into();
    value["volume_state"] = Word(&set.volume_state()).to_string().into();
    let entry = |lost: Span| json!({"offset": lost.offset, "length": lost.len});
    value["volume_lost"] = recovery::lost_volume_ranges(set)?
        .into_iter()
        .map(entry)
        .collect();
    value["volume_unknown_loss"] = set
        .volume
        .as_ref()
        .is_some_and(|volume| volume.unknown_loss)
        .into();
    Ok(value)
}

fn is_unconfirmed(disk: &Slot) -> bool {
    disk.can_stop() && disk.power == Power::Standby && !disk.confirmed
}

fn disk_row((slot, disk): (usize, &Slot)) -> [String; 10] {
    let method = if disk.can_stop() {
        disk.control
    } else {
        PowerControl::None
    };
    [
        slot.to_string(),
        summary::disk_name(disk),
        summary::power(disk),
        format!(
            "{}{}",
            Word(&method),
            if is_unconfirmed(disk) { "?" } else { "" }
        ),
        duration(disk.active_s),
        duration(disk.standby_s),
        duration(disk.waking_s),
        disk.cycles.to_string(),
        disk.cycles_today.to_string(),
        disk.woke_for.as_str().into(),
    ]
}

fn lines(set: &Status) -> Vec<String> {
    let mut lines = summary::lines(set);
    let members = format!(
        "{} of {} in {}, tolerance {}",
        set.top_gear(),
        HumanBytes(set.member_bytes),
        links(set.name()).display(),
        set.tolerance
    );
    lines.extend([summary::row("members", &members), String::new()]);
    let headings = [
        ">SLOT", "DISK", "POWER", "STOP", ">ACTIVE", ">STANDBY", ">WAKING", ">CYCLES", ">TODAY",
        "WOKE FOR",
    ];
    lines.extend(table::lines(
        headings,
        set.disks.iter().enumerate().map(disk_row),
    ));
    if set
        .disks
        .iter()
        .any(|disk| !disk.can_stop() && disk.power == Power::Standby)
    {
        lines.push(
            "none: the disk has no power control, so in standby it is only left idle.".into(),
        );
    }
    if set.disks.iter().any(is_unconfirmed) {
        lines.push("?: the disk was told to stop, and has not confirmed it.".into());
    }
    lines.extend(recovery::advice(set));
    lines
}

#[test]
fn a_set_reads_at_a_glance_in_80_columns() {
    console::set_colors_enabled(false);
    let lines = lines(&super::sample::sample());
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

#[test]
fn json_keeps_the_type_of_each_kind_of_key() {
    let value = json(&super::sample::sample()).unwrap();
    let (disk, member) = (&value["disks"][2], &value["members"][2]);
    assert_eq!(
        json!([
            value["gears"],
            value["shifting"],
            value["stalled"],
            value["mode"],
            value["settings"]["idle_mw"]
        ]),
        json!([[2, 4], false, 0, "auto", 8000])
    );
    assert_eq!(
        json!([
            disk["failed"],
            disk["confirmed"],
            disk["dev"],
            disk["path"],
            disk["busy_percent"]
        ]),
        json!([false, 0, "65:160", "/dev/sdaa", [0, 0, 0]])
    );
    assert_eq!(
        *member,
        json!({"device": "/dev/paraid/nas/2", "kernel_name": "paraid999d2", "failed": false})
    );
}
