// SPDX-License-Identifier: GPL-2.0

//! Compares each drive's own count of start-stop cycles with its rating.

use super::checkup::{Checkup, Kind};
use crate::block::Device;
use paraid_engine::protocol::gears::status::Power;
use serde_json::Value;
use std::process::Command;

/// ATA drives do not report a rating, and this is a common one.
const USUAL_RATING: u64 = 50_000;
const WORN_PERCENT: u64 = 80;
const START_STOP_ATTRIBUTE: u64 = 4;

/// The count, and the drive's own rating if it has one, from smartctl's JSON.
fn cycles(report: &Value) -> Option<(u64, Option<u64>)> {
    let scsi = &report["scsi_start_stop_cycle_counter"];
    let mut table = report["ata_smart_attributes"]["table"]
        .as_array()
        .into_iter()
        .flatten();
    let ata = table.find(|attribute| attribute["id"] == START_STOP_ATTRIBUTE);
    let count = ata.map_or(&scsi["accumulated_start_stop_cycles"], |ata| {
        &ata["raw"]["value"]
    });
    let rating = scsi["specified_cycle_count_over_device_lifetime"].as_u64();
    Some((count.as_u64()?, rating.filter(|&rating| rating > 0)))
}

impl Checkup<'_> {
    pub(super) fn wear(&mut self, disks: &[(usize, Device)]) {
        let (set, name) = (self.set, self.set.name());
        let configured = Some(set.settings.rated_cycles.into()).filter(|&rating| rating > 0);
        // Some bridges wake a disk even to say that it sleeps, so sleepers are not asked.
        let (awake, asleep): (Vec<_>, Vec<_>) = disks
            .iter()
            .partition(|(slot, _)| set.disks[*slot].power == Power::Active);
        for (_, device) in awake {
            let mut smartctl = Command::new("smartctl");
            smartctl.args(["--json", "--nocheck=standby", "--attributes"]);
            let Ok(output) = smartctl.arg(device.whole().path()).output() else {
                let problem = "The drives' start-stop counts were not checked.".into();
                return self.find(Kind::Note, problem, "Install smartmontools.");
            };
            let report = serde_json::from_slice(&output.stdout).unwrap_or_default();
            let Some((count, own)) = cycles(&report) else {
                continue;
            };
            let rating = own.or(configured).unwrap_or(USUAL_RATING);
            if count.saturating_mul(100) >= rating.saturating_mul(WORN_PERCENT) {
                self.find(
                    Kind::Risk,
                    format!("{device} has made {count} start-stop cycles, of a rated {rating}."),
                    format!("Plan to replace it, and lower cycles_per_day with pdadm set {name}."),
                );
            }
        }
        if !asleep.is_empty() {
            let problem = "The start-stop counts of sleeping disks were not checked.".into();
            self.find(Kind::Note, problem, "Run this again in top gear.");
        }
    }
}

#[test]
fn counts_come_from_ata_and_scsi_reports() {
    use serde_json::json;
    let table = json!([{"id": 1, "raw": {"value": 9}}, {"id": 4, "raw": {"value": 41_000}}]);
    assert_eq!(
        cycles(&json!({"ata_smart_attributes": {"table": table}})),
        Some((41_000, None))
    );
    let counter = json!({
        "specified_cycle_count_over_device_lifetime": 10_000,
        "accumulated_start_stop_cycles": 70,
    });
    assert_eq!(
        cycles(&json!({"scsi_start_stop_cycle_counter": counter})),
        Some((70, Some(10_000)))
    );
    assert_eq!(cycles(&Value::Null), None);
}
