// SPDX-License-Identifier: GPL-2.0

//! The md arrays on a set's members.

use crate::set::{Fields, Set};
use crate::{block::Device, control::Control, sysfs};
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

    /// During a reshape md gives the new value, and the old one in brackets.
    fn numbers(&self, name: &str) -> Vec<u64> {
        let text = self.read(name);
        let words = text.split([' ', '(', ')']);
        words.filter_map(|word| word.parse().ok()).collect()
    }

    pub fn number(&self, name: &str) -> u64 {
        self.numbers(name).first().copied().unwrap_or(0)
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

    /// The fewest members with which it can run, if they are the right ones.
    fn least_members(&self) -> u64 {
        let disks = self.numbers("raid_disks").into_iter().min().unwrap_or(0);
        match self.read("level").as_str() {
            "raid10" => disks.div_ceil(self.redundancy() + 1),
            _ => disks.saturating_sub(self.redundancy()),
        }
    }

    pub fn is_running(&self) -> bool {
        !["", "clear", "inactive"].contains(&&*self.read("array_state"))
    }

    /// Whether it still has all of its data, without the set's failed members.
    pub fn survives(&self, set: &Set) -> bool {
        let failed = set
            .failed_slots()
            .filter_map(|slot| set.members().nth(slot));
        let still_in_sync = failed.filter(|member| self.state_of(member).contains("in_sync"));
        let (unnoticed, degraded) = (still_in_sync.count() as u64, self.number("degraded"));
        // RAID-10 refuses to fail a member that has the last copy of anything.
        let has_every_copy = self.read("level") == "raid10" && unnoticed == 0;
        self.read("array_state") != "broken"
            && (degraded + unnoticed <= self.redundancy() || has_every_copy)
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

/// Tells the module what the arrays on a set can lose, which it then stores.
pub fn report(control: &Control, set: &Set, arrays: &[Array]) -> Result<()> {
    let running = || arrays.iter().filter(|array| array.is_running());
    let losses = |array: &Array| {
        let devices = sysfs::names(array.0.attribute("slaves")).into_iter();
        let outside = devices.filter(|name| set.members().all(|member| member.0 != *name));
        let needed = array.least_members().saturating_sub(outside.count() as u64);
        set.top_gear().saturating_sub(needed)
    };
    let Some(safest) = running().max_by_key(|array| array.redundancy()) else {
        return Ok(());
    };
    let level = safest.read("level").trim_start_matches("raid").parse();
    let numbers = [
        level.unwrap_or(0),
        safest.redundancy(),
        running().map(losses).max().unwrap_or(0),
    ];
    // An array that stopped meanwhile reads as all zeroes.
    if safest.is_running() {
        let numbers = numbers.map(|number| number.min(u8::MAX.into()).to_string());
        control.call(&["array", set.name(), &numbers.join(" ")])?;
    }
    Ok(())
}

/// A set, once it knows its arrays as they are now. That does not wait for the monitor.
pub fn informed_set(name: &str) -> Result<Set> {
    let control = Control::open()?;
    let set = Set::fetch_through(&control, name)?;
    report(&control, &set, &Array::on(&set))?;
    Set::fetch_through(&control, name)
}

/// Whether md may be unable to run without the disks that have failed.
pub fn needs_failed_disks(set: &Set) -> bool {
    let mut arrays = Array::on(set);
    arrays.retain(Array::is_running);
    match arrays.is_empty() {
        true => set.failed_members() > set.number("tolerance"),
        false => set.failed_members() > 0 && !arrays.iter().all(|array| array.survives(set)),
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
