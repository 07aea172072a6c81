// SPDX-License-Identifier: GPL-2.0

//! Sums up wakes by their causes, each with a remedy.

use super::Wake;
use crate::set::Status;
use paraid_engine::reason::Reason;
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

/// A wake's reason, in words. One that only a newer module knows stands for itself.
pub fn cause(word: &str) -> &str {
    match Reason::from_word(word) {
        Some(Reason::Read) => "a read",
        Some(Reason::Stream) => "a stream's next part",
        Some(Reason::Request) => "a request",
        Some(Reason::Load) => "the load",
        Some(Reason::Journal) => "the drain of a full journal",
        Some(Reason::Drain) => "the scheduled drain",
        Some(Reason::Md) => "md's check, rebuild or reshape",
        Some(Reason::Outside) => "a command from outside",
        Some(Reason::Restart) => "a disk that was found stopped",
        Some(Reason::Hint) => "a hint",
        Some(Reason::Held) => "pdadm shift",
        Some(Reason::Sync) => "pdadm sync",
        Some(Reason::Pin) => "pdadm pin",
        Some(Reason::Scrub) => "pdadm scrub",
        Some(Reason::Volume) => "pdadm volume",
        _ => word,
    }
}

fn remedy(set: &Status, wake: &Wake) -> String {
    let name = set.name();
    let is_from_md = wake
        .process
        .as_ref()
        .is_some_and(|process| process.starts_with("md") && process.contains("_raid"));
    match Reason::from_word(&wake.reason).unwrap_or_default() {
        Reason::Read if is_from_md && set.volume.is_none() => {
            format!("md reads before it writes. Take writes above it: pdadm volume create {name}")
        }
        Reason::Read if set.hot_bytes == 0 => format!("The replicas are not whole yet: pdadm sync {name}"),
        Reason::Read if wake.file.is_some() => "Keep what it reads awake with pdadm pin, or run it while the disks are up.".into(),
        Reason::Read => format!("Bring folders and small files into the hot zone: pdadm sync {name}. Keep scanners off the array."),
        Reason::Stream => "The stream is longer than half of the hot zone: a larger one needs fewer wakes.".into(),
        Reason::Request => format!("Park later, or not at all: pdadm set {name} park_after_s=1h"),
        Reason::Load => format!("Bear longer queues in the low gear: pdadm set {name} queue_ms=10s"),
        Reason::Journal => format!("Give it more room: pdadm regear {name} --journal-size, and pdadm set {name} journal_ranges="),
        Reason::Drain => format!("Drain less often: pdadm set {name} drain_age_s=3d"),
        Reason::Md => "Run md's checks less often, or together with other work: see mdcheck_start.timer.".into(),
        Reason::Outside | Reason::Restart => format!("Find what polls or stops the disks: pdadm doctor {name}"),
        Reason::Hint => "A program or a window asked for them: see pdadm hint.".into(),
        Reason::Failure | Reason::Unreadable | Reason::Unwritable | Reason::Lost => format!("A disk is in trouble: see pdadm status {name}"),
        Reason::Memory => "The system ran short of memory: raise vm.min_free_kbytes.".into(),
        _ => "It was asked for.".into(),
    }
}
