// SPDX-License-Identifier: GPL-2.0

//! A running set, as the module's `status` reply describes it.

use crate::{block::Device, control, control::Control};
use anyhow::{Context, Result};
use serde_json::{json, Value};
use std::{ops::Deref, path::PathBuf};

pub const NONE_RUNNING: &str = "No set is running: pdadm assemble --scan starts those found.";

/// Typed access to a line of the reply. What the module did not say is zero or empty.
pub trait Fields {
    fn number(&self, key: &str) -> u64;
    fn flag(&self, key: &str) -> bool;
    fn text(&self, key: &str) -> &str;
    fn list(&self, key: &str) -> &[Value];

    /// Whether a disk can be stopped, and not just left idle.
    fn can_stop(&self) -> bool {
        self.text("control") != "none" && self.text("method") != "none"
    }
}

impl Fields for Value {
    fn number(&self, key: &str) -> u64 {
        self[key].as_u64().unwrap_or(0)
    }

    fn flag(&self, key: &str) -> bool {
        self[key] == true || self[key] == 1
    }

    fn text(&self, key: &str) -> &str {
        self[key].as_str().unwrap_or("")
    }

    fn list(&self, key: &str) -> &[Value] {
        self[key].as_array().map_or(&[], Vec::as_slice)
    }
}

/// It is also what `status --json` prints.
pub struct Set(pub Value);

impl Deref for Set {
    type Target = Value;

    fn deref(&self) -> &Value {
        &self.0
    }
}

/// The folder of a set's links to its members.
pub fn links(name: &str) -> PathBuf {
    PathBuf::from("/dev/paraid").join(name)
}

fn fields(line: &str) -> Value {
    let number = |text: &str| text.parse::<u64>().map_or(json!(text), Value::from);
    let typed = |(key, value): (&str, &str)| {
        let value = match key {
            "name" | "uuid" => json!(value),
            "failed" | "shifting" | "syncing" => json!(value == "1"),
            "gears" | "busy_percent" => value.split(',').map(number).collect(),
            _ => number(value),
        };
        (key.to_owned(), value)
    };
    line.split(' ')
        .filter_map(|word| word.split_once('='))
        .map(typed)
        .collect()
}

impl Set {
    pub fn fetch(name: &str) -> Result<Self> {
        Self::fetch_through(&Control::open()?, name)
    }

    pub fn fetch_through(control: &Control, name: &str) -> Result<Self> {
        let reply = control.call(&["status", name])?;
        Ok(Self::parse(&reply, control::device_path))
    }

    /// The set named, or else every running one.
    pub fn fetch_all(name: Option<&str>) -> Result<Vec<Self>> {
        match name {
            Some(name) => Ok(vec![Self::fetch(name)?]),
            None => control::running_sets()?
                .iter()
                .map(|name| Self::fetch(name))
                .collect(),
        }
    }

    #[cfg(test)]
    pub fn sample() -> Self {
        Self::parse(include_str!("../tests/sample-status.txt"), |name| {
            Some(format!("/dev/{name}"))
        })
    }

    fn parse(reply: &str, path_of: impl Fn(&str) -> Option<String>) -> Self {
        let lines = |kind| reply.lines().filter(move |line| line.starts_with(kind));
        let mut set = lines("set ").next().map(fields).unwrap_or_default();
        set["settings"] = lines("settings ").next().map(fields).unwrap_or_default();
        let (mut members, mut disks) = (Vec::new(), Vec::new());
        for (slot, mut disk) in lines("disk ").map(fields).enumerate() {
            if disk["member"] != "none" {
                members.push(json!({
                    "device": links(set.text("name")).join(slot.to_string()),
                    "kernel_name": disk["member"],
                    "failed": disk["failed"],
                }));
            }
            disk["path"] = path_of(disk.text("dev")).into();
            disks.push(disk);
        }
        set["members"] = members.into();
        set["disks"] = disks.into();
        Self(set)
    }

    pub fn name(&self) -> &str {
        self.text("name")
    }

    pub fn uuid(&self) -> Result<[u8; 16]> {
        let number = u128::from_str_radix(self.text("uuid"), 16);
        Ok(number.context("the module gave no UUID")?.to_be_bytes())
    }

    pub fn disks(&self) -> &[Value] {
        self.list("disks")
    }

    pub fn disk(&self, slot: usize) -> Result<&Value> {
        let last = self.disks().len().saturating_sub(1);
        let disk = self.disks().get(slot);
        disk.with_context(|| format!("no such slot: {} has slots 0 to {last}", self.name()))
    }

    pub fn slot_of(&self, device: &Device) -> Option<usize> {
        let number = device.number();
        self.disks().iter().position(|disk| disk["dev"] == number)
    }

    /// In slot order. Replica devices have none.
    pub fn members(&self) -> impl Iterator<Item = Device> + '_ {
        let members = self.list("members").iter();
        members.map(|member| Device(member.text("kernel_name").into()))
    }

    pub fn failed_slots(&self) -> impl Iterator<Item = usize> + '_ {
        (0..self.disks().len()).filter(|&slot| self.disks()[slot].flag("failed"))
    }

    pub fn failed_members(&self) -> u64 {
        let members = self.list("members").iter();
        members.filter(|member| member.flag("failed")).count() as u64
    }

    /// The slots whose number of this name is not zero.
    pub fn slots_with<'a>(&'a self, key: &'a str) -> impl Iterator<Item = usize> + 'a {
        (0..self.disks().len()).filter(move |&slot| self.disks()[slot].number(key) > 0)
    }

    pub fn lost_bytes(&self) -> u64 {
        let disks = self.disks().iter();
        disks.map(|disk| disk.number("lost_bytes")).sum()
    }

    /// Whether md's redundancy has outgrown the lowest gear.
    pub fn has_barred_gears(&self) -> bool {
        let lowest = self.list("gears").first().and_then(Value::as_u64);
        lowest.is_some_and(|lowest| lowest < self.number("least_gear"))
    }

    pub fn top_gear(&self) -> u64 {
        self.list("members").len() as u64
    }

    pub fn held_gear(&self) -> Option<u64> {
        (self["mode"] == "held").then(|| self.number("held"))
    }

    /// Such as `2,3,5`.
    pub fn gears(&self) -> String {
        let gears: Vec<_> = self.list("gears").iter().map(Value::to_string).collect();
        gears.join(",")
    }

    /// Whether every member is served by its own disk.
    pub fn is_in_top_gear(&self) -> bool {
        self.number("gear") == self.top_gear() && !self.flag("shifting")
    }
}
