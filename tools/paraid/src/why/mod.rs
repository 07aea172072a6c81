// SPDX-License-Identifier: GPL-2.0

//! Why a set's disks woke, and what would keep them asleep.

mod files;
mod offenders;

pub use files::note_files;
pub use offenders::{cause, offenders, Offender};

use crate::disks::Disks;
use crate::set::{Set, Status};
use anyhow::Result;
use paraid_engine::protocol::gears::status::{Power, Role};
use serde::Serialize;

#[derive(Clone, Serialize)]
pub struct Wake {
    /// When it began, in seconds since 1970.
    pub time: u64,
    pub disks: Disks,
    /// Those of them that have not stopped since.
    pub still_up: Disks,
    /// How long the last of them stayed up, or has so far.
    pub up_s: u64,
    pub reason: String,
    pub process: Option<String>,
    pub pid: Option<u32>,
    pub file: Option<String>,
}

/// The disks that stay awake because they have stopped as often as they may in a day.
pub fn out_of_cycles(set: &Status) -> Disks {
    set.slots(|disk| {
        let may_stop = disk.role == Role::Sleeper || set.settings.park_after_s > 0;
        may_stop && disk.power == Power::Active && disk.cycles_today >= set.settings.cycle_budget()
    })
}

/// The recent wakes, oldest first. Asking wakes nothing.
pub fn wakes(client: &Set) -> Result<Vec<Wake>> {
    let files = files::noted(client.name());
    let wakes = client.wakes()?.into_iter().map(|wake| Wake {
        time: wake.unix_s,
        disks: Disks(wake.disks),
        still_up: Disks(wake.still_up),
        up_s: wake.up_ms / 1000,
        reason: wake.reason.as_str().into(),
        process: wake
            .process
            .map(|name| String::from_utf8_lossy(name.bytes()).into()),
        pid: wake.pid,
        file: files.get(&(wake.number, wake.unix_s)).cloned(),
    });
    Ok(wakes.collect())
}
