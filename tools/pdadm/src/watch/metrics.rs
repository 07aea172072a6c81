// SPDX-License-Identifier: GPL-2.0

//! `pdadm metrics`: Prometheus's text format.

use super::{energy::Energy, summary::Health};
use crate::set::{Fields, Set};
use anyhow::Result;
use std::collections::BTreeMap;

/// Each is a key of the status reply, the metric's name and its help.
const OF_SET: [(&str, &str, &str); 16] = [
    ("gear", "gear", "Disks that spin in the present gear."),
    (
        "target",
        "target_gear",
        "The gear that the set is shifting to.",
    ),
    ("shifts", "shifts_total", "Shifts since assembly."),
    (
        "syncing",
        "syncing",
        "Whether replicas are being refreshed.",
    ),
    ("md_hold", "md_hold", "Whether md's state holds top gear."),
    ("leases", "leases", "Hints in force."),
    ("member_bytes", "member_bytes", "The size of each member."),
    ("replica_bytes", "replica_bytes", "Data that has replicas."),
    (
        "stale_bytes",
        "stale_bytes",
        "Data whose replicas are out of date.",
    ),
    ("journal_bytes", "journal_bytes", "The size of the journal."),
    (
        "journal_used_bytes",
        "journal_used_bytes",
        "Journal space in use.",
    ),
    ("hot_bytes", "hot_bytes", "The size of the hot zone."),
    ("hot_used_bytes", "hot_used_bytes", "Hot zone space in use."),
    (
        "pinned_bytes",
        "pinned_bytes",
        "Hot zone space that is pinned.",
    ),
    ("scrubbing", "scrubbing", "Whether a scrub is running."),
    (
        "scrub_repaired",
        "scrub_repairs",
        "Repairs made by the last scrub.",
    ),
];
const OF_DISK: [(&str, &str, &str); 5] = [
    ("failed", "disk_failed", "Whether the disk has failed."),
    (
        "lost_bytes",
        "disk_lost_bytes",
        "Data of the disk's member that is lost until it is written again.",
    ),
    ("cycles", "disk_cycles_total", "Start-stop cycles."),
    (
        "cycles_today",
        "disk_cycles_today",
        "Cycles charged to today's budget.",
    ),
    (
        "outside_wakes",
        "disk_outside_wakes_total",
        "Times that something else woke the disk.",
    ),
];

/// The lines of each metric, which the format wants together.
#[derive(Default)]
struct Families(BTreeMap<&'static str, String>);

impl Families {
    fn add(&mut self, name: &'static str, help: &str, labels: &str, value: f64) {
        let kind = if name.ends_with("_total") {
            "counter"
        } else {
            "gauge"
        };
        let head = || format!("# HELP paraid_{name} {help}\n# TYPE paraid_{name} {kind}\n");
        *self.0.entry(name).or_insert_with(head) += &format!("paraid_{name}{{{labels}}} {value}\n");
    }

    fn add_set(&mut self, set: &Set) {
        let labels = label("set", set.name());
        let number =
            |line: &serde_json::Value, key| line.number(key).max(line.flag(key).into()) as f64;
        for (key, name, help) in OF_SET {
            self.add(name, help, &labels, number(set, key));
        }
        let energy = Energy::of(set);
        for (name, help, value) in [
            (
                "health",
                "0 if healthy, 1 if degraded, 2 if failed.",
                f64::from(Health::of(set) as u8),
            ),
            (
                "modelled_power_watts",
                "The disks' power, modelled from their states.",
                energy.watts,
            ),
            (
                "modelled_saved_joules",
                "Energy saved by standby, modelled.",
                energy.joules_saved,
            ),
        ] {
            self.add(name, help, &labels, value);
        }
        for (slot, disk) in set.disks().iter().enumerate() {
            let labels = format!(
                "{labels},slot=\"{slot}\",{}",
                label("device", disk.text("path"))
            );
            for (key, name, help) in OF_DISK {
                self.add(name, help, &labels, number(disk, key));
            }
            for state in ["active", "standby", "waking"] {
                let labels = format!("{labels},{}", label("state", state));
                let now = f64::from(disk["power"] == state);
                let seconds = disk.number(&format!("{state}_s")) as f64;
                self.add(
                    "disk_power_state",
                    "Whether the disk is in this state.",
                    &labels,
                    now,
                );
                self.add(
                    "disk_state_seconds_total",
                    "Time spent in this state.",
                    &labels,
                    seconds,
                );
            }
            for (window, percent) in ["short", "medium", "long"]
                .iter()
                .zip(disk.list("busy_percent"))
            {
                let labels = format!("{labels},{}", label("window", window));
                let ratio = percent.as_f64().unwrap_or(0.0) / 100.0;
                self.add(
                    "disk_busy_ratio",
                    "The moving average of busy time.",
                    &labels,
                    ratio,
                );
            }
        }
    }
}

fn label(name: &str, value: &str) -> String {
    let escaped = value
        .replace('\\', r"\\")
        .replace('"', "\\\"")
        .replace('\n', r"\n");
    format!("{name}=\"{escaped}\"")
}

fn text(sets: &[Set]) -> String {
    let mut families = Families::default();
    sets.iter().for_each(|set| families.add_set(set));
    families.0.into_values().collect()
}

pub fn run(name: Option<&str>) -> Result<()> {
    print!("{}", text(&Set::fetch_all(name)?));
    Ok(())
}

#[test]
fn sets_share_their_families_and_labels_are_escaped() {
    let mut other = Set::sample();
    other.0["name"] = "other".into();
    other.0["disks"][0]["path"] = "/dev/\"a\\\n".into();
    let text = text(&[Set::sample(), other]);
    for expected in [
        "# TYPE paraid_gear gauge\nparaid_gear{set=\"nas\"} 2\nparaid_gear{set=\"other\"} 2\n",
        "# TYPE paraid_disk_cycles_total counter\n",
        r#"paraid_disk_busy_ratio{set="other",slot="0",device="/dev/\"a\\\n",window="short"} 0.5"#,
        r#"_seconds_total{set="nas",slot="2",device="/dev/sdaa",state="standby"} 720000"#,
    ] {
        assert!(text.contains(expected), "{expected} in {text}");
    }
}
