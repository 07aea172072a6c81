// SPDX-License-Identifier: GPL-2.0

//! Devices of the device mapper: LVM, LUKS and the like.

use super::device::Device;
use crate::system::{program, sysfs};
use anyhow::Result;

/// Nothing for a device of another kind.
pub fn name(device: &Device) -> Option<String> {
    Some(sysfs::text(device.attribute("dm/name"))).filter(|name| !name.is_empty())
}

pub fn table(name: &str) -> Result<String> {
    program::run("dmsetup", &["table", "--", name])
}

/// The kernel refuses if the device is open.
pub fn remove(name: &str) -> Result<()> {
    // At shutdown there is no udev to wait for.
    program::run(
        "dmsetup",
        &["remove", "--noudevsync", "--retry", "--", name],
    )
    .map(drop)
}

/// Whether the device is a snapshot, or lies on one. A thin snapshot looks like its origin.
pub fn is_snapshot(device: &Device) -> bool {
    let table = name(device).and_then(|name| table(&name).ok());
    let is_snapshot_target = |line: &str| line.split(' ').nth(2) == Some("snapshot");
    let mut below = sysfs::names(device.whole().attribute("slaves")).into_iter();
    table.is_some_and(|table| table.lines().any(is_snapshot_target))
        || below.any(|name| is_snapshot(&Device(name)))
}
