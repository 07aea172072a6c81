// SPDX-License-Identifier: GPL-2.0

//! The processes of this machine.

use super::device::Device;
use crate::system::sysfs;
use std::{collections::HashMap, fs, iter, path::PathBuf};

const UDEV: [&str; 2] = ["systemd-udevd", "(udev-worker)"];

pub struct Process {
    pub id: u32,
    pub name: String,
    parent: u32,
    /// The devices that it has open.
    open: Vec<PathBuf>,
}

impl Process {
    /// Leaves out udev and what it runs, which probe any device that changes and are gone in a moment.
    pub fn all() -> Vec<Self> {
        udevs_and_others().1
    }

    pub fn all_with_udevs() -> Vec<Self> {
        let ids = sysfs::names("/proc").into_iter().flat_map(|id| id.parse());
        ids.filter_map(Self::of).collect()
    }

    /// Whether udev runs a program or has a disk open, unless that program may be waiting for us.
    pub fn is_udev_probing() -> bool {
        let (udevs, _) = udevs_and_others();
        let is_probing = |process: &Self| {
            !UDEV.contains(&&*process.name) || Device::all().any(|disk| process.has_open(&disk))
        };
        udevs.iter().all(|process| process.id != std::process::id()) && udevs.iter().any(is_probing)
    }

    fn of(id: u32) -> Option<Self> {
        let stat = fs::read(format!("/proc/{id}/stat")).ok()?;
        let stat = String::from_utf8_lossy(&stat);
        // The name may itself hold brackets and spaces.
        let (name, fields) = stat.split_once('(')?.1.rsplit_once(") ")?;
        let fds = fs::read_dir(format!("/proc/{id}/fd")).into_iter();
        // Following a link could touch a file system, so only its text is read.
        let targets = fds
            .flatten()
            .flatten()
            .flat_map(|fd| fs::read_link(fd.path()));
        Some(Self {
            id,
            name: name.into(),
            parent: fields.split(' ').nth(1)?.parse().ok()?,
            open: targets
                .filter(|target| target.starts_with("/dev"))
                .collect(),
        })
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

fn udevs_and_others() -> (Vec<Process>, Vec<Process>) {
    let processes = Process::all_with_udevs();
    let by_id: HashMap<_, _> = processes.iter().map(|it| (it.id, it)).collect();
    let is_udevs = |process: &&Process| {
        // An id that was reused during the listing could make a loop.
        iter::successors(Some(*process), |it| by_id.get(&it.parent).copied())
            .take(by_id.len())
            .any(|it| UDEV.contains(&&*it.name))
    };
    let udevs: Vec<_> = processes.iter().filter(is_udevs).map(|it| it.id).collect();
    processes
        .into_iter()
        .partition(|process| udevs.contains(&process.id))
}
