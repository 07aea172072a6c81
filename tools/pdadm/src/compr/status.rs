// SPDX-License-Identifier: GPL-2.0

//! `pdadm compr status`

use crate::{json::of_record, quantity::human};
use anyhow::Result;
use paraid::compr::status::{disk_path, fetch, link, open_devices};
use paraid_engine::compr::superblock::Name;
use paraid_engine::protocol::compr::reply::Status;
use serde_json::Value;

/// The figures that follow from a status. A share of nothing is `None`.
struct Derived {
    ratio: Option<f64>,
    free_bytes: u64,
    ucache_hit_rate: Option<f64>,
    ccache_hit_rate: Option<f64>,
}

impl Derived {
    fn of(
        Status {
            usage, counters, ..
        }: &Status,
    ) -> Self {
        let share = |part: u64, whole: u64| (whole > 0).then(|| part as f64 / whole as f64);
        let hit_rate = |hits, misses| share(hits, hits + misses);
        Self {
            ratio: share(usage.used_bytes, usage.data_bytes),
            free_bytes: usage.capacity_bytes.saturating_sub(usage.used_bytes),
            ucache_hit_rate: hit_rate(counters.ucache_hits, counters.ucache_misses),
            ccache_hit_rate: hit_rate(counters.ccache_hits, counters.ccache_misses),
        }
    }
}

fn to_json(name: &str, status: &Status) -> Result<Value> {
    let (mut object, settings) = (of_record(status)?, of_record(&status.settings)?);
    object.retain(|key, _| !settings.contains_key(key));
    let (mut value, derived) = (Value::from(object), Derived::of(status));
    value["settings"] = settings.into();
    value["name"] = name.into();
    value["device"] = link(name).to_string_lossy().into();
    value["disk"] = disk_path(status).into();
    value["read_only"] = status.usage.read_only.into();
    value["overcommitted"] = status.usage.overcommitted.into();
    value["ratio"] = derived.ratio.into();
    value["free_bytes"] = derived.free_bytes.into();
    value["ucache_hit_rate"] = derived.ucache_hit_rate.into();
    value["ccache_hit_rate"] = derived.ccache_hit_rate.into();
    Ok(value)
}

fn describe(name: &str, status: &Status) -> String {
    let Status {
        settings,
        usage,
        counters,
        ..
    } = status;
    let derived = Derived::of(status);
    let rate = |share: Option<f64>| share.map_or("-".into(), |it| format!("{:.0}%", it * 100.0));
    let note = if usage.overcommitted {
        " (overcommitted)"
    } else {
        ""
    };
    let mut lines = vec![
        format!("{} on {}", link(name).display(), disk_path(status)),
        format!(
            "size       {}{note}, in ublocks of {}",
            human(usage.logical_bytes),
            human(usage.ublock_bytes)
        ),
        format!("algorithm  {}", settings.algorithm.name()),
        format!(
            "space      {} of data in {} ({}), {} free",
            human(usage.data_bytes),
            human(usage.used_bytes),
            rate(derived.ratio),
            human(derived.free_bytes)
        ),
        format!(
            "ucache     {}, hits {}",
            human(settings.ucache_bytes.into()),
            rate(derived.ucache_hit_rate)
        ),
        format!(
            "ccache     {}, hits {}",
            human(settings.ccache_bytes.into()),
            rate(derived.ccache_hit_rate)
        ),
        format!(
            "dirty      {}, held for up to {} s or {}% of the ccache",
            human(usage.dirty_bytes),
            settings.dirty_age_s,
            settings.dirty_percent
        ),
        format!(
            "written    {}, and {} to the disk",
            human(counters.written_bytes),
            human(status.disk_written_bytes)
        ),
        format!(
            "read       {}, and {} from the disk",
            human(counters.read_bytes),
            human(status.disk_read_bytes)
        ),
    ];
    if counters.read_errors != 0 {
        let errors = counters.read_errors;
        lines.push(format!(
            "DAMAGED    {errors} reads failed: close it, and run `pdadm compr check`"
        ));
    }
    if usage.read_only {
        lines.push("READ-ONLY  its disk failed: mend it, then close and open the device".into());
    }
    lines.join("\n  ")
}

pub fn show(name: Option<Name>, json: bool) -> Result<()> {
    let names = match name {
        Some(name) => vec![name.as_str().to_owned()],
        None => open_devices()?.into_iter().map(|(name, _)| name).collect(),
    };
    let statuses = names
        .iter()
        .map(|name| fetch(name))
        .collect::<Result<Vec<_>>>()?;
    let all = names.iter().zip(&statuses);
    match (json, name) {
        (true, Some(_)) => println!("{:#}", to_json(&names[0], &statuses[0])?),
        (true, None) => {
            let objects = all.map(|(name, status)| to_json(name, status));
            println!("{:#}", objects.collect::<Result<Value>>()?)
        }
        (false, _) if names.is_empty() => println!("No compr device is open."),
        (false, _) => all.for_each(|(name, status)| println!("{}", describe(name, status))),
    }
    Ok(())
}

#[test]
fn figures_follow_from_the_reply() {
    use paraid_engine::protocol::record::Record;
    use serde_json::json;
    let reply = include_str!("../../../../rust/engine/tests/protocol/compr-status.txt");
    let read = Status::read(reply).unwrap();
    let status = to_json("a", &read).unwrap();
    assert_eq!(
        (&status["uuid"], &status["settings"]["algorithm"]),
        (&json!("00120000000000000000000000000000"), &json!("lz4"))
    );
    assert_eq!(
        (&status["ratio"], &status["free_bytes"]),
        (&json!(0.25), &json!(2048))
    );
    assert_eq!(
        (&status["ucache_hit_rate"], &status["ccache_hit_rate"]),
        (&json!(0.75), &Value::Null)
    );
    let text = describe("a", &read);
    assert!(text.contains("4.0 KiB of data in 1.0 KiB (25%)") && text.contains("READ-ONLY"));
}
