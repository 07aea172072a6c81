// SPDX-License-Identifier: GPL-2.0

//! Sums up wakes by their causes, each with a remedy.

use super::Wake;
use crate::set::Status;
use serde::Serialize;
use std::cmp::Reverse;
use std::collections::BTreeMap;

#[derive(Serialize)]
pub struct Offender {
    pub reason: String,
    pub process: Option<String>,
    pub wakes: u64,
    /// For each wake, its disks times how long they stayed up.
    pub disk_s: u64,
    pub remedy: String,
}

/// The worst first.
pub fn offenders(set: &Status, wakes: &[Wake]) -> Vec<Offender> {
    let mut by_cause = BTreeMap::new();
    for wake in wakes {
        let offender = by_cause
            .entry((&wake.reason, &wake.process))
            .or_insert_with(|| Offender {
                reason: wake.reason.clone(),
                process: wake.process.clone(),
                wakes: 0,
                disk_s: 0,
                remedy: remedy(set, wake),
            });
        offender.wakes += 1;
        offender.disk_s += wake.up_s * wake.disks.count() as u64;
    }
    let mut all: Vec<_> = by_cause.into_values().collect();
    all.sort_by_key(|offender| Reverse((offender.disk_s, offender.wakes)));
    all
}

/// A wake's reason, in words.
pub fn cause(reason: &str) -> &str {
    match reason {
        "read" => "a read",
        "stream" => "a stream's next part",
        "request" => "a request",
        "load" => "the load",
        "journal" => "the drain of a full journal",
        "drain" => "the scheduled drain",
        "md" => "md's check, rebuild or reshape",
        "outside" => "a command from outside",
        "restart" => "a disk that was found stopped",
        "hint" => "a hint",
        "held" => "pdadm shift",
        "sync" => "pdadm sync",
        "pin" => "pdadm pin",
        "scrub" => "pdadm scrub",
        "volume" => "pdadm volume",
        other => other,
    }
}

fn remedy(set: &Status, wake: &Wake) -> String {
    let name = set.name();
    let is_from_md = wake
        .process
        .as_ref()
        .is_some_and(|process| process.starts_with("md") && process.contains("_raid"));
    match wake.reason.as_str() {
        "read" if is_from_md && set.volume.is_none() => {
            format!("md reads before it writes. Take writes above it: pdadm volume create {name}")
        }
        "read" if set.hot_bytes == 0 => format!("The replicas are not whole yet: pdadm sync {name}"),
        "read" if wake.file.is_some() => "Keep what it reads awake with pdadm pin, or run it while the disks are up.".into(),
        "read" => format!("Bring folders and small files into the hot zone: pdadm sync {name}. Keep scanners off the array."),
        "stream" => "The stream is longer than half of the hot zone: a larger one needs fewer wakes.".into(),
        "request" => format!("Park later, or not at all: pdadm set {name} park_after_s=1h"),
        "load" => format!("Bear longer queues in the low gear: pdadm set {name} queue_ms=10s"),
        "journal" => format!("Give it more room: pdadm regear {name} --journal-size, and pdadm set {name} journal_ranges="),
        "drain" => format!("Drain less often: pdadm set {name} drain_age_s=3d"),
        "md" => "Run md's checks less often, or together with other work: see mdcheck_start.timer.".into(),
        "outside" | "restart" => format!("Find what polls or stops the disks: pdadm doctor {name}"),
        "hint" => "A program or a window asked for them: see pdadm hint.".into(),
        "failure" | "unreadable" | "unwritable" | "lost" => format!("A disk is in trouble: see pdadm status {name}"),
        "memory" => "The system ran short of memory: raise vm.min_free_kbytes.".into(),
        _ => "It was asked for.".into(),
    }
}
