// SPDX-License-Identifier: GPL-2.0

//! Finds what will keep disks awake or put data at risk. It wakes no disk itself.

mod checkup;
pub mod compr;
mod daemons;
pub mod kernel;
pub mod lvm;
mod scans;
mod set;
mod smart;

pub use checkup::{Finding, Kind};

use crate::block::process::Process;
use crate::set::{arrays, Status};
use checkup::Checkup;

/// The most serious come first.
pub fn findings(set: &Status) -> Vec<Finding> {
    let mut checkup = Checkup {
        set,
        processes: &Process::all(),
        findings: Vec::new(),
    };
    checkup.set_itself();
    checkup.lvm_on_volume();
    for array in arrays::on(set) {
        checkup.array(&array);
    }
    let working = set.disks.iter().filter(|disk| !disk.failed);
    let disks: Vec<_> = working
        .filter_map(|disk| Some((disk.slot, disk.device.clone()?)))
        .collect();
    for (slot, device) in &disks {
        checkup.disk(*slot, device);
    }
    let wholes: Vec<_> = disks.iter().map(|(_, device)| device.whole()).collect();
    checkup.smartd(&wholes);
    checkup.hd_idle(&wholes);
    let stopping = disks.iter().filter(|(slot, _)| set.disks[*slot].can_stop());
    let stopping: Vec<_> = stopping.map(|(_, device)| device.whole()).collect();
    if !stopping.is_empty() {
        checkup.lvm(&stopping);
        checkup.scans(&stopping);
    }
    checkup.wear(&disks);
    checkup.findings.sort_by_key(|finding| finding.kind);
    checkup.findings
}
