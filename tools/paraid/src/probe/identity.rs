// SPDX-License-Identifier: GPL-2.0

//! What a bug report needs to know of a disk. None of it tells one disk of a model from another.

use crate::{block::Device, system::sysfs};
use std::{fs, path::Path};

#[derive(serde::Serialize)]
pub struct Identity {
    /// The kernel's name, since those in /dev/disk/by-id hold the serial number.
    pub name: String,
    pub model: String,
    pub firmware: String,
    pub size_bytes: u64,
    pub logical_sector_bytes: u64,
    pub physical_sector_bytes: u64,
    pub rotational: bool,
    /// The drivers between the disk and the machine, nearest first.
    pub drivers: Vec<String>,
    /// A bridge's vendor, product and revision.
    pub usb_id: Option<String>,
}

/// A disk's own words may hold anything.
fn printable(path: impl AsRef<Path>) -> String {
    let text = sysfs::text(path);
    text.replace(|c: char| c != ' ' && !c.is_ascii_graphic(), "?")
}

impl Identity {
    pub fn of(disk: &Device) -> Self {
        let folder = fs::canonicalize(disk.attribute("device")).unwrap_or_default();
        let text = |name| printable(disk.attribute(name));
        let number = |name| sysfs::number(disk.attribute(name));
        let driver = |folder: &Path| {
            let link = fs::read_link(folder.join("driver")).ok()?;
            Some(link.file_name()?.to_string_lossy().into_owned())
        };
        let mut drivers: Vec<_> = folder.ancestors().filter_map(driver).collect();
        drivers.dedup();
        let bridge = folder.ancestors().find(|it| it.join("idVendor").exists());
        let usb_id = |bridge: &Path| {
            let parts = ["idVendor", "idProduct", "bcdDevice"];
            parts.map(|part| printable(bridge.join(part))).join(":")
        };
        let model = format!("{} {}", text("device/vendor"), text("device/model"));
        Self {
            name: disk.0.clone(),
            model: model.trim().into(),
            firmware: text("device/rev"),
            size_bytes: disk.size_bytes(),
            logical_sector_bytes: number("queue/logical_block_size"),
            physical_sector_bytes: number("queue/physical_block_size"),
            rotational: number("queue/rotational") != 0,
            drivers,
            usb_id: bridge.map(usb_id),
        }
    }
}
