// SPDX-License-Identifier: GPL-2.0

//! Shows open devices.

use crate::{human, running};
use anyhow::Result;
use paraid_control::{call, device_path};
use paraid_engine::compr::superblock::Name;
use serde_json::{json, Map, Value};

const SETTINGS: [&str; 5] = [
    "algorithm",
    "ucache_bytes",
    "ccache_bytes",
    "dirty_percent",
    "dirty_age_s",
];

/// Turns the module's reply into JSON, with the figures that follow from it.
fn parse(name: &str, reply: &str) -> Value {
    let (mut fields, mut settings) = (Map::new(), Map::new());
    for (key, text) in reply
        .split_whitespace()
        .filter_map(|word| word.split_once('='))
    {
        let value = match key {
            "uuid" => text.into(),
            "disk" => device_path(text).unwrap_or(text.into()).into(),
            "read_only" | "overcommitted" => (text == "1").into(),
            _ => text.parse::<u64>().map_or(text.into(), Value::from),
        };
        let map = if SETTINGS.contains(&key) {
            &mut settings
        } else {
            &mut fields
        };
        map.insert(key.into(), value);
    }
    let mut status = Value::from(fields);
    let number = |key: &str| status[key].as_u64().unwrap_or(0);
    let share = |part: u64, whole: u64| json!((whole > 0).then(|| part as f64 / whole as f64));
    let hit_rate = |hits: &str, misses: &str| share(number(hits), number(hits) + number(misses));
    let derived = [
        ("name", name.into()),
        ("device", running::link(name).to_string_lossy().into()),
        ("settings", settings.into()),
        ("ratio", share(number("used_bytes"), number("data_bytes"))),
        (
            "free_bytes",
            number("capacity_bytes")
                .saturating_sub(number("used_bytes"))
                .into(),
        ),
        ("ucache_hit_rate", hit_rate("ucache_hits", "ucache_misses")),
        ("ccache_hit_rate", hit_rate("ccache_hits", "ccache_misses")),
    ];
    for (key, value) in derived {
        status[key] = value;
    }
    status
}

fn describe(status: &Value) -> String {
    let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
    let size = |value: &Value| human(value.as_u64().unwrap_or(0));
    let rate = |value: &Value| {
        value
            .as_f64()
            .map_or("-".into(), |it| format!("{:.0}%", it * 100.0))
    };
    let settings = &status["settings"];
    let mut lines = vec![
        format!("{} on {}", text(&status["device"]), text(&status["disk"])),
        format!(
            "size       {}{}, in ublocks of {}",
            size(&status["logical_bytes"]),
            if status["overcommitted"] == true {
                " (overcommitted)"
            } else {
                ""
            },
            size(&status["ublock_bytes"]),
        ),
        format!("algorithm  {}", text(&settings["algorithm"])),
        format!(
            "space      {} of data in {} ({}), {} free",
            size(&status["data_bytes"]),
            size(&status["used_bytes"]),
            rate(&status["ratio"]),
            size(&status["free_bytes"]),
        ),
        format!(
            "ucache     {}, hits {}",
            size(&settings["ucache_bytes"]),
            rate(&status["ucache_hit_rate"])
        ),
        format!(
            "ccache     {}, hits {}",
            size(&settings["ccache_bytes"]),
            rate(&status["ccache_hit_rate"])
        ),
        format!(
            "dirty      {}, held for up to {} s or {}% of the ccache",
            size(&status["dirty_bytes"]),
            settings["dirty_age_s"],
            settings["dirty_percent"],
        ),
        format!(
            "written    {}, and {} to the disk",
            size(&status["written_bytes"]),
            size(&status["disk_written_bytes"])
        ),
        format!(
            "read       {}, and {} from the disk",
            size(&status["read_bytes"]),
            size(&status["disk_read_bytes"])
        ),
    ];
    if status["read_errors"] != 0 {
        let errors = &status["read_errors"];
        lines.push(format!(
            "DAMAGED    {errors} reads failed: close it, and run `pdadm compr check`"
        ));
    }
    if status["read_only"] == true {
        lines.push("READ-ONLY  its disk failed: mend it, then close and open the device".into());
    }
    lines.join("\n  ")
}

fn fetch(name: &str) -> Result<Value> {
    Ok(parse(name, &call(&["compr", "status", name])?))
}

/// The disk of the open device that has this UUID.
pub fn disk_of(uuid: &[u8; 16]) -> Result<Option<String>> {
    let uuid = format!("{:032x}", u128::from_be_bytes(*uuid));
    let open = running::open_devices()?;
    let mut all = open.iter().flat_map(|(name, _)| fetch(name));
    let found = all.find(|status| status["uuid"] == uuid);
    Ok(found.and_then(|status| status["disk"].as_str().map(String::from)))
}

pub fn show(name: Option<Name>, json: bool) -> Result<()> {
    let names = match name {
        Some(name) => vec![name.as_str().to_owned()],
        None => running::open_devices()?
            .into_iter()
            .map(|(name, _)| name)
            .collect(),
    };
    let all = names
        .iter()
        .map(|name| fetch(name))
        .collect::<Result<Vec<_>>>()?;
    match (json, name) {
        (true, Some(_)) => println!("{:#}", all[0]),
        (true, None) => println!("{:#}", Value::from(all)),
        (false, _) if all.is_empty() => println!("No compr device is open."),
        (false, _) => all
            .iter()
            .for_each(|status| println!("{}", describe(status))),
    }
    Ok(())
}

#[test]
fn figures_follow_from_the_reply() {
    let reply = "uuid=0012 algorithm=lz4 read_only=1 data_bytes=4096 used_bytes=1024 \
                 capacity_bytes=3072 ucache_hits=3 ucache_misses=1 ccache_hits=0 ccache_misses=0";
    let status = parse("a", reply);
    assert_eq!(
        (&status["uuid"], &status["settings"]["algorithm"]),
        (&json!("0012"), &json!("lz4"))
    );
    assert_eq!(
        (&status["ratio"], &status["free_bytes"]),
        (&json!(0.25), &json!(2048))
    );
    assert_eq!(
        (&status["ucache_hit_rate"], &status["ccache_hit_rate"]),
        (&json!(0.75), &Value::Null)
    );
    let text = describe(&status);
    assert!(text.contains("4.0 KiB of data in 1.0 KiB (25%)") && text.contains("READ-ONLY"));
}
