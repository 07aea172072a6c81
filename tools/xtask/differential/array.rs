// SPDX-License-Identifier: GPL-2.0

//! One md array, through mdadm and sysfs.

use std::fs;

use crate::contents::read_block;
use crate::plan::{Layout, Level, Shape, CHUNK_BYTES, DATA_BYTES, DATA_OFFSET, SECTOR_BYTES};
use crate::transcript::{run, wait_until};
use crate::Result;

const SUPERBLOCK_MAGIC: [u8; 4] = 0xa92b_4efc_u32.to_le_bytes();

pub fn has_superblock(device: &str) -> bool {
    read_block(device, 1).is_ok_and(|block| block.starts_with(&SUPERBLOCK_MAGIC))
}

pub struct Array {
    pub path: &'static str,
}

impl Array {
    fn attribute(&self, name: &str) -> String {
        format!("{}/md/{name}", self.path.replace("/dev", "/sys/block"))
    }

    /// Empty if there is no such attribute.
    fn read(&self, name: &str) -> String {
        let text = fs::read_to_string(self.attribute(name)).unwrap_or_default();
        text.trim().into()
    }

    /// md refuses what does not suit its state, such as to fail its last device. That is its say.
    fn request(&self, name: &str, value: &str) {
        let _ = fs::write(self.attribute(name), value);
    }

    fn of_device(device: &str, name: &str) -> String {
        let node = fs::canonicalize(device).unwrap_or_default();
        let node = node.file_name().unwrap_or_default().to_string_lossy();
        format!("dev-{node}/{name}")
    }

    pub fn create(&self, layout: &Layout, devices: &[String]) -> Result {
        let devices: Vec<_> = layout.order.iter().map(|&it| &*devices[it]).collect();
        let chunk = match layout.shape.level {
            Level::Raid1 => String::new(),
            _ => format!("--chunk {}K", CHUNK_BYTES >> 10),
        };
        let bitmap = match layout.bitmap {
            true => "internal --bitmap-chunk 64K",
            false => "none",
        };
        run(&format!(
            "mdadm --create {} --quiet --run --assume-clean --metadata 1.2 --level {} \
             --raid-devices {} --spare-devices {} --data-offset {}K --size {}K {chunk} \
             --bitmap {bitmap} {}",
            self.path,
            layout.shape.level as u8,
            layout.shape.devices,
            layout.spares(),
            DATA_OFFSET >> 10,
            DATA_BYTES >> 10,
            devices.join(" ")
        ))
        .map(drop)
    }

    /// Says whether it started.
    pub fn assemble(&self, devices: &[String], force: bool) -> Result<bool> {
        let force = if force { "--force" } else { "" };
        let (path, devices) = (self.path, devices.join(" "));
        let started = run(&format!("mdadm --assemble --run {force} {path} {devices}")).is_ok();
        if !started {
            self.stop()?;
        }
        Ok(started)
    }

    pub fn stop(&self) -> Result {
        if !["", "clear"].contains(&&*self.read("array_state")) {
            run(&format!("mdadm --quiet --stop {}", self.path))?;
        }
        Ok(())
    }

    /// `None` unless it runs.
    pub fn shape(&self) -> Option<Shape> {
        if ["", "clear", "inactive"].contains(&&*self.read("array_state")) {
            return None;
        }
        let levels = [Level::Raid1, Level::Raid5, Level::Raid6, Level::Raid10];
        let name = self.read("level");
        Some(Shape {
            level: (levels.into_iter()).find(|&it| name == format!("raid{}", it as u8))?,
            devices: self.read("raid_disks").split(' ').next()?.parse().ok()?,
        })
    }

    pub fn is_broken(&self) -> bool {
        // Only a clean array shows it.
        self.request("array_state", "clean");
        self.read("array_state") == "broken"
    }

    fn has_flag(&self, device: &str, flag: &str) -> bool {
        let state = self.read(&Self::of_device(device, "state"));
        state.split(',').any(|it| it == flag)
    }

    /// Whether it holds the device, if only as a spare, and has not failed it.
    pub fn trusts(&self, device: &str) -> bool {
        self.has_flag(device, "in_sync") || self.has_flag(device, "spare")
    }

    /// The place of a device that is in sync.
    pub fn role(&self, device: &str) -> Option<usize> {
        let role = self.read(&Self::of_device(device, "slot")).parse().ok();
        role.filter(|_| self.has_flag(device, "in_sync"))
    }

    /// Where the device's data starts, in bytes.
    pub fn data_offset(&self, device: &str) -> Result<usize> {
        let sectors = self.read(&Self::of_device(device, "offset"));
        Ok(sectors.parse::<usize>()? * SECTOR_BYTES)
    }

    pub fn has_bad_blocks(&self, device: &str) -> bool {
        !self.read(&Self::of_device(device, "bad_blocks")).is_empty()
    }

    pub fn fail(&self, device: &str) {
        self.request(&Self::of_device(device, "state"), "faulty");
    }

    pub fn remove(&self, device: &str) -> Result {
        wait_until(|| {
            self.request(&Self::of_device(device, "state"), "remove");
            Ok(self.read(&Self::of_device(device, "state")).is_empty())
        })
    }

    /// Adds a device in the way that copies least, and says whether that was `--re-add`.
    pub fn add(&self, device: &str, may_re_add: bool) -> Result<bool> {
        let add = |verb| run(&format!("mdadm {} {verb} {device}", self.path));
        if may_re_add && add("--re-add").is_ok() {
            return Ok(true);
        }
        add("--add").map(|_| false)
    }

    pub fn grow(&self, shape: Shape) -> Result {
        let level = match self.shape() {
            Some(old) if old.level != shape.level => "--level 6 --layout preserve",
            _ => "",
        };
        let (path, devices) = (self.path, shape.devices);
        run(&format!(
            "mdadm --grow {path} {level} --raid-devices {devices}"
        ))?;
        wait_until(|| Ok(self.read("reshape_position") == "none"))?;
        self.finish_recovery()
    }

    /// Keeps a spare from taking the place of whichever device happens to fail first.
    pub fn freeze_recovery(&self) {
        self.request("sync_action", "frozen");
    }

    pub fn finish_recovery(&self) -> Result {
        if self.read("sync_action") == "frozen" {
            self.request("sync_action", "idle");
        }
        wait_until(|| Ok(["", "idle"].contains(&&*self.read("sync_action"))))
    }

    /// Reads every sector of every device.
    pub fn check(&self) -> Result {
        self.request("sync_action", "check");
        wait_until(|| Ok(["", "idle"].contains(&&*self.read("sync_action"))))
    }
}
