// SPDX-License-Identifier: GPL-2.0

//! Starts and stops sets, and keeps their links in /dev/paraid.

use crate::{control, disk, status};
use anyhow::{ensure, Result};
use paraid_engine::superblock::Name;
use std::{fs, os::unix::fs::symlink, path::PathBuf};

pub fn links(name: &str) -> PathBuf {
    PathBuf::from("/dev/paraid").join(name)
}

pub fn start(name: Name, degraded: bool, mut disks: Vec<PathBuf>) -> Result<()> {
    if disks.is_empty() {
        disks = find(name)?;
    }
    let numbers: Vec<_> = disks
        .iter()
        .map(|path| disk::number(path))
        .collect::<Result<_>>()?;
    let mode = if degraded { "degraded" } else { "strict" };
    control::call(&["assemble", name.as_str(), mode, &numbers.join(" ")])?;
    let folder = remove_links(name)?;
    fs::create_dir_all(&folder)?;
    let set = status::fetch(name.as_str())?;
    for (slot, member) in status::list(&set, "members").enumerate() {
        symlink(
            format!("../../{}", status::text(&member["kernel_name"])),
            folder.join(slot.to_string()),
        )?;
    }
    Ok(())
}

pub fn stop(name: Name) -> Result<()> {
    control::call(&["stop", name.as_str()])?;
    remove_links(name).map(drop)
}

fn remove_links(name: Name) -> Result<PathBuf> {
    let folder = links(name.as_str());
    if folder.exists() {
        fs::remove_dir_all(&folder)?;
    }
    Ok(folder)
}

fn find(name: Name) -> Result<Vec<PathBuf>> {
    let mut disks = Vec::new();
    for entry in fs::read_dir("/sys/class/block")? {
        let entry = entry?;
        // A held disk may be another set's sleeper.
        let held = fs::read_dir(entry.path().join("holders"))
            .is_ok_and(|mut holders| holders.next().is_some());
        let path = PathBuf::from("/dev").join(entry.file_name());
        if !held && disk::superblock(&path).is_ok_and(|found| found.name == name) {
            disks.push(path);
        }
    }
    ensure!(
        !disks.is_empty(),
        "found no free disk of set {}: name its disks",
        name.as_str()
    );
    Ok(disks)
}
