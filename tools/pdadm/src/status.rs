// SPDX-License-Identifier: GPL-2.0

//! Turns the module's status lines into JSON and text.

use crate::{assemble, control};
use anyhow::Result;
use paraid_engine::superblock::Name;
use serde_json::{json, Value};
use std::{fs, thread, time::Duration};

pub fn list<'a>(set: &'a Value, key: &str) -> impl Iterator<Item = &'a Value> {
    set[key].as_array().into_iter().flatten()
}

pub fn text(value: &Value) -> &str {
    value.as_str().unwrap_or("missing")
}

fn fields(line: &str) -> Value {
    let number = |text: &str| text.parse::<u64>().map_or(json!(text), Value::from);
    let typed = |(key, value): (&str, &str)| {
        let value = match key {
            "name" => json!(value),
            "failed" | "shifting" | "syncing" => json!(value == "1"),
            "gears" | "busy_percent" => value.split(',').map(number).collect(),
            _ => number(value),
        };
        (key.to_owned(), value)
    };
    line.split(' ')
        .filter_map(|word| word.split_once('='))
        .map(typed)
        .collect()
}

fn device_path(number: &str) -> Option<String> {
    let link = fs::read_link(format!("/sys/dev/block/{number}")).ok()?;
    Some(format!("/dev/{}", link.file_name()?.to_str()?))
}

pub fn fetch(name: &str) -> Result<Value> {
    let reply = control::call(&["status", name])?;
    let mut lines = reply.lines().map(fields);
    let mut set = lines.next().unwrap_or_default();
    set["settings"] = lines.next().unwrap_or_default();
    let describe = |(slot, disk): (usize, Value)| {
        let device = assemble::links(name).join(slot.to_string());
        (
            json!({"device": device, "kernel_name": disk["member"], "failed": disk["failed"]}),
            json!({
                "path": device_path(text(&disk["dev"])),
                "power": disk["power"],
                "control": disk["control"],
                "busy_percent": disk["busy_percent"],
            }),
        )
    };
    let (members, disks): (Vec<_>, Vec<_>) = lines.enumerate().map(describe).unzip();
    set["members"] = members.into();
    set["disks"] = disks.into();
    Ok(set)
}

/// Returns when the set is neither shifting nor syncing.
pub fn wait(name: Name) -> Result<()> {
    while fetch(name.as_str()).map(|set| set["shifting"] == true || set["syncing"] == true)? {
        thread::sleep(Duration::from_millis(100));
    }
    Ok(())
}

pub fn show(name: Option<Name>, as_json: bool) -> Result<()> {
    let names = match name {
        Some(name) => vec![name.as_str().to_owned()],
        None => control::running_sets()?,
    };
    let sets: Vec<_> = names
        .iter()
        .map(|name| fetch(name))
        .collect::<Result<_>>()?;
    match (as_json, name) {
        (true, Some(_)) => println!("{:#}", sets[0]),
        (true, None) => println!("{:#}", Value::from(sets)),
        (false, _) => sets.iter().for_each(print),
    }
    Ok(())
}

fn print(set: &Value) {
    let kib = |key: &str| set[key].as_u64().unwrap_or(0) >> 10;
    let mode = if set["held"] == 0 { "auto" } else { "held" };
    println!(
        "{}: gear {} of {} ({mode}), target {}",
        text(&set["name"]),
        set["gear"],
        set["gears"],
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
    for (member, disk) in list(set, "members").zip(list(set, "disks")) {
        let state = if member["failed"] == true {
            "FAILED"
        } else {
            text(&disk["power"])
        };
        println!(
            "  {} on {}: {state} (power control: {})",
            text(&member["device"]),
            text(&disk["path"]),
            text(&disk["control"])
        );
    }
}
