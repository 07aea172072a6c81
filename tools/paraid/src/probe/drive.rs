// SPDX-License-Identifier: GPL-2.0

//! A real disk as the subject of trials.

use super::trial::Subject;
use crate::block::{direct::Disk, scsi::Scsi, Device};
use paraid_engine::common::scsi::{Sense, Transport};
use paraid_engine::layout::BLOCK;
use std::hash::{BuildHasher, RandomState};
use std::time::{Duration, Instant};
use std::{fs::File, io, thread};

pub struct Drive<'a> {
    scsi: Scsi<'a>,
    data: Disk,
    opened: Instant,
}

impl<'a> Drive<'a> {
    /// Gives `None` for a disk that takes no SCSI commands.
    pub fn new(disk: &Device, file: &'a File) -> io::Result<Option<Self>> {
        let Some(scsi) = Scsi::of(disk, file) else {
            return Ok(None);
        };
        Ok(Some(Self {
            scsi,
            data: Disk::open(&disk.path(), false)?,
            opened: Instant::now(),
        }))
    }
}

impl Transport for Drive<'_> {
    fn send(&self, cdb: &[u8], reply: &mut [u8]) -> Result<(), Sense> {
        self.scsi.send(cdb, reply)
    }

    fn is_ata(&self) -> bool {
        self.scsi.is_ata()
    }
}

impl Subject for Drive<'_> {
    fn read(&self) -> bool {
        let blocks = (self.data.size_bytes / BLOCK as u64).max(1);
        let read_any = || {
            let block = RandomState::new().hash_one(()) % blocks;
            self.data.read(block * BLOCK as u64).is_ok()
        };
        // One bad sector is no failure to start.
        read_any() || read_any()
    }

    fn now(&self) -> Duration {
        self.opened.elapsed()
    }

    fn sleep(&self, time: Duration) {
        thread::sleep(time);
    }
}
