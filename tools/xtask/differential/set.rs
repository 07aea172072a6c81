// SPDX-License-Identifier: GPL-2.0

//! The paraid set, through pdadm.

use std::ops::Range;
use std::path::Path;

use serde_json::Value;

use crate::plan::Layout;
use crate::transcript::{run, run_quietly, wait_until};
use crate::Result;

const NAME: &str = "nas";

pub fn member(slot: usize) -> String {
    format!("/dev/paraid/{NAME}/{slot}")
}

pub fn is_running() -> bool {
    Path::new(&member(0)).exists()
}

pub fn create(layout: &Layout, disks: &[String]) -> Result {
    let gears: Vec<_> = layout.gears.iter().map(usize::to_string).collect();
    run(&format!(
        "pdadm create {NAME} --level {} --tolerance {} --gears {} {} {}",
        layout.shape.level as u8,
        layout.shape.redundancy(),
        gears.join(","),
        if layout.hot_zone {
            "--replica-size 50%"
        } else {
            ""
        },
        disks.join(" ")
    ))?;
    run(&format!(
        "pdadm set {NAME} cycles_per_day=1000 sync_kib_per_s=1G"
    ))?;
    run(&format!("pdadm shift {NAME} top")).map(drop)
}

pub fn assemble(option: &str, disks: &[String]) -> bool {
    run(&format!(
        "pdadm assemble {NAME} {option} {}",
        disks.join(" ")
    ))
    .is_ok()
}

pub fn stop() -> Result {
    if is_running() {
        run(&format!("pdadm stop {NAME}"))?;
    }
    Ok(())
}

/// Says whether the set agreed.
pub fn shift(gear: usize, wait: bool) -> bool {
    let wait = if wait { "--wait" } else { "" };
    is_running() && run(&format!("pdadm shift {NAME} {gear} {wait}")).is_ok()
}

/// Returns when every disk is awake or has failed.
pub fn wake() -> Result {
    // A set that has lost its journal cannot shift.
    if !is_running() || run(&format!("pdadm shift {NAME} top")).is_err() {
        return Ok(());
    }
    wait_until(|| Ok(Status::fetch()?.0["shifting"] == false))
}

pub fn fail(slot: usize) -> Result {
    run(&format!("pdadm fail {NAME} {slot}")).map(drop)
}

/// Says whether pdadm advises `--re-add`.
pub fn replace(slot: usize, disk: &str) -> Result<bool> {
    Ok(run(&format!("pdadm replace {NAME} {slot} {disk}"))?.contains("--re-add"))
}

/// The commands that `status` advises, in order.
pub fn advice() -> Result<Vec<String>> {
    let status = run(&format!("pdadm status {NAME}"))?;
    let commands = status.lines().filter_map(|it| it.strip_prefix("Next: "));
    Ok(commands.map(String::from).collect())
}

pub struct Status(Value);

fn number(value: &Value) -> Result<usize> {
    Ok(value.as_u64().ok_or("the status lacks a number")? as usize)
}

impl Status {
    pub fn fetch() -> Result<Self> {
        let text = run_quietly(&format!("pdadm status {NAME} --json"))?;
        Ok(Self(serde_json::from_str(&text)?))
    }

    pub fn bytes(&self, key: &str) -> Result<usize> {
        number(&self.0[key])
    }

    fn list(&self, key: &str) -> &[Value] {
        self.0[key].as_array().map_or(&[], Vec::as_slice)
    }

    pub fn has_failed(&self, slot: usize) -> bool {
        self.0["disks"][slot]["failed"] == true
    }

    /// Whether it is in top gear with an empty journal, so that each disk has all its member's data.
    pub fn is_direct(&self) -> bool {
        self.0["gear"] == self.list("members").len()
            && self.0["target"] == self.0["gear"]
            && self.0["shifting"] == false
            && self.0["journal_used_bytes"] == 0
    }

    /// The ranges of members' bytes that the set names as lost.
    pub fn lost(&self) -> Result<Vec<Range<usize>>> {
        let range = |lost: &Value| {
            let start = number(&lost["offset"])?;
            Ok(start..start + number(&lost["length"])?)
        };
        self.list("lost").iter().map(range).collect()
    }

    pub fn has_unknown_loss(&self) -> bool {
        self.list("disks").iter().any(|it| it["unknown_loss"] == 1)
    }
}
