// SPDX-License-Identifier: GPL-2.0

//! The md arrays on a set's members.

use crate::{block::Device, set::Set, sysfs};
use anyhow::{ensure, Context, Result};
use std::{fs, path::PathBuf, process::Command, process::Stdio};

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Array(pub Device);

impl Array {
    pub fn on(set: &Set) -> Vec<Self> {
        let holders = set.members().flat_map(|member| member.holders());
        let mut arrays: Vec<_> = holders.map(Self).collect();
        arrays.sort();
        arrays.dedup();
        arrays.retain(|array| array.attribute("level").exists());
        arrays
    }

    pub fn attribute(&self, name: &str) -> PathBuf {
        self.0.attribute("md").join(name)
    }

    pub fn read(&self, name: &str) -> String {
        sysfs::text(self.attribute(name))
    }

    pub fn number(&self, name: &str) -> u64 {
        sysfs::number(self.attribute(name))
    }

    pub fn write(&self, name: &str, value: &str) -> Result<()> {
        fs::write(self.attribute(name), value)
            .with_context(|| format!("{} refused {name}={value}", self.0))
    }

    /// `resync`, `recover`, `reshape`, `check` or `repair`, while one runs.
    pub fn activity(&self) -> Option<String> {
        Some(self.read("sync_action")).filter(|action| !["", "idle", "frozen"].contains(&&**action))
    }

    /// The sectors done and to do in all.
    pub fn progress(&self) -> Option<(u64, u64)> {
        let text = self.read("sync_completed");
        let (done, total) = text.split_once(" / ")?;
        done.parse().ok().zip(total.parse().ok())
    }

    pub fn is_degraded(&self) -> bool {
        self.number("degraded") > 0
    }

    /// How many lost members the whole array always survives.
    pub fn redundancy(&self) -> u64 {
        let layout = self.number("layout");
        match self.read("level").as_str() {
            "raid1" => self.number("raid_disks").saturating_sub(1),
            "raid4" | "raid5" => 1,
            "raid6" => 2,
            // The two low bytes count near and far copies.
            "raid10" => ((layout & 0xFF) * ((layout >> 8) & 0xFF)).saturating_sub(1),
            _ => 0,
        }
    }

    /// md's flags for a member, such as `in_sync`. Empty if the array does not hold it.
    pub fn state_of(&self, member: &Device) -> String {
        self.read(&format!("dev-{}/state", member.0))
    }

    /// Whether the array holds this member and believes that it works.
    pub fn trusts(&self, member: &Device) -> bool {
        let state = self.state_of(member);
        !state.is_empty() && !state.contains("faulty")
    }

    pub fn fail(&self, member: &Device) -> Result<()> {
        self.write(&format!("dev-{}/state", member.0), "faulty")
    }
}

/// Runs mdadm. If it fails, its words are the error.
pub fn mdadm(arguments: &[&str]) -> Result<()> {
    let mut command = Command::new("mdadm");
    let output = command.args(arguments).stdin(Stdio::null()).output();
    let output = output.context("cannot run mdadm: install it")?;
    let words = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "{}", words.trim());
    Ok(())
}
