// SPDX-License-Identifier: GPL-2.0

//! Checks a compr device.

use super::{Finding, Kind};
use paraid_engine::compr::fill::Fill;
use paraid_engine::protocol::compr::reply::Status;

/// The most serious come first.
pub fn findings(name: &str, status: &Status) -> Vec<Finding> {
    let (usage, errors) = (&status.usage, status.counters.read_errors);
    let percent = usage.used_bytes * 100 / usage.capacity_bytes.max(1);
    let space = match usage.fill() {
        Fill::Low => None,
        Fill::Full => Some("It is full: writes that need more room fail.".into()),
        _ => Some(format!("It is {percent}% full, and writes fail at 100%.")),
    };
    let risks = [
        (
            (usage.read_only).then(|| "Its disk has failed, so it is read-only.".into()),
            "Mend the disk, then close and open the device.".into(),
        ),
        (
            space,
            format!(
                "Delete files and run fstrim, or enlarge its disk and run: pdadm compr grow {name}"
            ),
        ),
        (
            (errors > 0).then(|| format!("{errors} reads have met damaged or unreadable blocks.")),
            "Close it, and run: pdadm compr check DEVICE".into(),
        ),
    ];
    let finding = |(problem, remedy): (Option<String>, String)| {
        Some(Finding {
            kind: Kind::Risk,
            problem: problem?,
            remedy,
        })
    };
    risks.into_iter().filter_map(finding).collect()
}
