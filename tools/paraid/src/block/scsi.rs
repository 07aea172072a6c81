// SPDX-License-Identifier: GPL-2.0

//! SCSI commands to a disk, which also reach SATA and USB disks.

use super::device::Device;
use crate::{sys, system::sysfs};
use paraid_engine::common::scsi::{Sense, Transport};
use paraid_engine::settings::Settings;
use std::fs::File;

pub struct Scsi<'a> {
    pub file: &'a File,
    pub is_ata: bool,
}

impl<'a> Scsi<'a> {
    /// `file` is the whole disk, open. Gives `None` if it takes no SCSI commands.
    pub fn of(disk: &Device, file: &'a File) -> Option<Self> {
        let is_ata = sysfs::text(disk.attribute("device/vendor")) == "ATA";
        let is_scsi = disk.attribute("device/scsi_disk").exists();
        is_scsi.then_some(Self { file, is_ata })
    }
}

impl Transport for Scsi<'_> {
    fn send(&self, cdb: &[u8], reply: &mut [u8]) -> Result<(), Sense> {
        let mut sense = Sense::NONE;
        let timeout_s = Settings::default().wake_timeout_s;
        let is_good = sys::disk::scsi_command(self.file, cdb, reply, &mut sense.0, timeout_s);
        is_good.then_some(()).ok_or(sense)
    }

    fn is_ata(&self) -> bool {
        self.is_ata
    }
}
