// SPDX-License-Identifier: GPL-2.0

//! The processes of this machine.

use super::device::Device;
use crate::system::sysfs;
use std::{fs, path::PathBuf};

pub struct Process {
    pub id: u32,
    pub name: String,
    /// The devices that it has open.
    open: Vec<PathBuf>,
}

impl Process {
    pub fn all() -> Vec<Self> {
        let describe = |id: u32| {
            let fds = fs::read_dir(format!("/proc/{id}/fd"))
                .into_iter()
                .flatten()
                .flatten();
            // Following a link could touch a file system, so only its text is read.
            let targets = fds.flat_map(|fd| fs::read_link(fd.path()));
            Self {
                id,
                name: sysfs::text(format!("/proc/{id}/comm")),
                open: targets
                    .filter(|target| target.starts_with("/dev"))
                    .collect(),
            }
        };
        sysfs::names("/proc")
            .iter()
            .flat_map(|id| id.parse())
            .map(describe)
            .collect()
    }

    pub fn arguments(&self) -> Vec<String> {
        let line = sysfs::text(format!("/proc/{}/cmdline", self.id));
        line.split_terminator('\0')
            .skip(1)
            .map(String::from)
            .collect()
    }

    pub fn has_open(&self, disk: &Device) -> bool {
        self.open.contains(&disk.path())
    }
}
