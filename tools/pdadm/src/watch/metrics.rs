// SPDX-License-Identifier: GPL-2.0

//! `pdadm metrics`: Prometheus's text format.

use crate::compr::watched::Watched;
use anyhow::Result;
use paraid::set::{Energy, Health, Slot, Status};
use paraid::system::kernels::{self, Kernel};
use paraid_engine::protocol::compr::reply as compr;
use paraid_engine::protocol::field::Word;
use paraid_engine::protocol::gears::status::Power;
use std::collections::BTreeMap;

/// A metric's name, its help and its value.
type Metric<T> = (&'static str, &'static str, fn(&T) -> u64);

const OF_SET: [Metric<Status>; 17] = [
    ("gear", "Disks that spin in the present gear.", |set| {
        set.gear
    }),
    (
        "target_gear",
        "The gear that the set is shifting to.",
        |set| set.target,
    ),
    ("shifts_total", "Shifts since assembly.", |set| set.shifts),
    ("syncing", "Whether replicas are being refreshed.", |set| {
        set.syncing.into()
    }),
    ("md_hold", "Whether md's state holds top gear.", |set| {
        set.md_hold.into()
    }),
    ("leases", "Hints in force.", |set| set.leases),
    ("member_bytes", "The size of each member.", |set| {
        set.member_bytes
    }),
    ("replica_bytes", "Data that has replicas.", |set| {
        set.replica_bytes
    }),
    (
        "stale_bytes",
        "Data whose replicas are out of date.",
        |set| set.stale_bytes,
    ),
    (
        "covered_bytes",
        "Data that can be read while its disk sleeps.",
        |set| set.covered_bytes.unwrap_or(0),
    ),
    ("journal_bytes", "The size of the journal.", |set| {
        set.journal_bytes
    }),
    ("journal_used_bytes", "Journal space in use.", |set| {
        set.journal_used_bytes
    }),
    ("hot_bytes", "The size of the hot zone.", |set| {
        set.hot_bytes
    }),
    ("hot_used_bytes", "Hot zone space in use.", |set| {
        set.hot_used_bytes
    }),
    ("pinned_bytes", "Hot zone space that is pinned.", |set| {
        set.pinned_bytes
    }),
    ("scrubbing", "Whether a scrub is running.", |set| {
        set.scrubbing.into()
    }),
    ("scrub_repairs", "Repairs made by the last scrub.", |set| {
        set.scrub_repaired
    }),
];
const OF_DISK: [Metric<Slot>; 5] = [
    ("disk_failed", "Whether the disk has failed.", |disk| {
        disk.failed.into()
    }),
    (
        "disk_lost_bytes",
        "Data of the disk's member that is lost until it is written again.",
        |disk| disk.lost_bytes.unwrap_or(0),
    ),
    ("disk_cycles_total", "Start-stop cycles.", |disk| {
        disk.cycles.into()
    }),
    (
        "disk_cycles_today",
        "Cycles charged to today's budget.",
        |disk| disk.cycles_today.into(),
    ),
    (
        "disk_outside_wakes_total",
        "Times that something else woke the disk.",
        |disk| disk.outside_wakes.into(),
    ),
];
const OF_COMPR: [Metric<compr::Status>; 11] = [
    (
        "compr_logical_bytes",
        "The size that its users see.",
        |it| it.usage.logical_bytes,
    ),
    (
        "compr_capacity_bytes",
        "The room for compressed data.",
        |it| it.usage.capacity_bytes,
    ),
    ("compr_used_bytes", "Stored data after compression.", |it| {
        it.usage.used_bytes
    }),
    (
        "compr_data_bytes",
        "Stored data before compression.",
        |it| it.usage.data_bytes,
    ),
    (
        "compr_fill",
        "0 with room, 1 from 80% full, 2 from 95%, 3 if writes fail.",
        |it| it.usage.fill() as u64,
    ),
    ("compr_read_only", "Whether its disk has failed.", |it| {
        it.usage.read_only.into()
    }),
    (
        "compr_read_errors_total",
        "Blocks that could not be read.",
        |it| it.counters.read_errors,
    ),
    ("compr_read_bytes_total", "Read by its users.", |it| {
        it.counters.read_bytes
    }),
    ("compr_written_bytes_total", "Written by its users.", |it| {
        it.counters.written_bytes
    }),
    ("compr_disk_read_bytes_total", "Read from its disk.", |it| {
        it.disk_read_bytes
    }),
    (
        "compr_disk_written_bytes_total",
        "Written to its disk.",
        |it| it.disk_written_bytes,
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

    fn add_set(&mut self, set: &Status) {
        let labels = label("set", set.name());
        for (name, help, value) in OF_SET {
            self.add(name, help, &labels, value(set) as f64);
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
        for (slot, disk) in set.disks.iter().enumerate() {
            let labels = format!(
                "{labels},slot=\"{slot}\",{}",
                label("device", &disk.path().unwrap_or_default())
            );
            for (name, help, value) in OF_DISK {
                self.add(name, help, &labels, value(disk) as f64);
            }
            for (state, seconds) in [
                (Power::Active, disk.active_s),
                (Power::Standby, disk.standby_s),
                (Power::Waking, disk.waking_s),
            ] {
                let labels = format!("{labels},{}", label("state", &Word(&state).to_string()));
                let now = f64::from(disk.power == state);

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
                    seconds as f64,
                );
            }
            for (window, percent) in ["short", "medium", "long"]
                .iter()
                .zip(disk.busy_percent.iter())
            {
                let labels = format!("{labels},{}", label("window", window));
                let ratio = f64::from(*percent) / 100.0;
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

fn text(Watched { sets, devices }: &Watched, default: Option<&Kernel>) -> String {
    let mut families = Families::default();
    if let Some(kernel) = default {
        families.add(
            "default_kernel_has_module",
            "Whether the kernel that the next boot starts has the module.",
            &label("release", &kernel.release),
            kernel.has_module.into(),
        );
    }
    sets.iter().for_each(|set| families.add_set(set));
    for (device, status) in devices {
        for (name, help, value) in OF_COMPR {
            families.add(name, help, &label("compr", device), value(status) as f64);
        }
    }
    families.0.into_values().collect()
}

pub fn run(name: Option<&str>) -> Result<()> {
    print!(
        "{}",
        text(&Watched::fetch(name)?, kernels::installed().first())
    );
    Ok(())
}

#[test]
fn sets_share_their_families_and_labels_are_escaped() {
    let mut other = super::sample::sample();
    other.set.name = paraid_engine::superblock::Name::new("other").unwrap();
    other.disks[0].device = Some(paraid::block::Device("\"a\\\n".into()));
    let text = text(
        &Watched {
            sets: vec![super::sample::sample(), other],
            devices: vec![],
        },
        None,
    );
    for expected in [
        "# TYPE paraid_gear gauge\nparaid_gear{set=\"nas\"} 2\nparaid_gear{set=\"other\"} 2\n",
        "# TYPE paraid_disk_cycles_total counter\n",
        r#"paraid_disk_busy_ratio{set="other",slot="0",device="/dev/\"a\\\n",window="short"} 0.5"#,
        r#"_seconds_total{set="nas",slot="2",device="/dev/sdaa",state="standby"} 720000"#,
    ] {
        assert!(text.contains(expected), "{expected} in {text}");
    }
}
