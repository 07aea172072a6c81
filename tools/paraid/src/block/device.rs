// SPDX-License-Identifier: GPL-2.0

//! Block devices and how they are stacked, learned without I/O to them.

use crate::system::sysfs;
use anyhow::{ensure, Context, Result};
use nix::sys::stat;
use paraid_engine::protocol::field::Field;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::{fmt, fs};

const CLASS: &str = "/sys/class/block";

/// A device, by its name in the kernel.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Device(pub String);

impl Device {
    pub fn all() -> impl Iterator<Item = Self> {
        sysfs::names(CLASS).into_iter().map(Self)
    }

    /// Follows links, such as those in /dev/disk/by-id.
    pub fn at(path: impl AsRef<Path>) -> Result<Self> {
        let shown = path.as_ref().display();
        let found = fs::metadata(&path).with_context(|| format!("cannot find {shown}"))?;
        ensure!(
            found.file_type().is_block_device(),
            "{shown} is not a block device: name a disk or a partition"
        );
        let device = Self::with_rdev(found.rdev());
        device.with_context(|| format!("{shown} is gone: attach it"))
    }

    /// The device of a `dev_t`, if there is one.
    pub fn with_rdev(rdev: u64) -> Option<Self> {
        Self::with_number((stat::major(rdev) as u32, stat::minor(rdev) as u32))
    }

    /// The device with this major and minor number, if there is one.
    pub fn with_number((major, minor): (u32, u32)) -> Option<Self> {
        Self::in_folder(&fs::read_link(format!("/sys/dev/block/{major}:{minor}")).ok()?)
    }

    fn in_folder(folder: &Path) -> Option<Self> {
        Some(Self(folder.file_name()?.to_str()?.into()))
    }

    pub fn attribute(&self, name: &str) -> PathBuf {
        [CLASS, &self.0, name].iter().collect()
    }

    pub fn path(&self) -> PathBuf {
        self.to_string().into()
    }

    /// The major and the minor number.
    pub fn number(&self) -> Result<(u32, u32)> {
        let number = Field::parse(&sysfs::text(self.attribute("dev")));
        number.with_context(|| format!("{self} is gone: attach it"))
    }

    pub fn size_bytes(&self) -> u64 {
        sysfs::number(self.attribute("size")) * 512
    }

    pub fn is_member(&self) -> bool {
        self.0.starts_with("paraid")
    }

    /// The disk that this is a partition of, or else itself.
    pub fn whole(&self) -> Self {
        let parent = || Self::in_folder(&fs::canonicalize(self.attribute("..")).ok()?);
        let is_partition = self.attribute("partition").exists();
        is_partition.then(parent).flatten().unwrap_or(self.clone())
    }

    pub fn partitions(&self) -> Vec<Self> {
        let names = sysfs::names(self.attribute("")).into_iter();
        let inside = names.filter(|name| name.starts_with(&self.0));
        inside.map(Self).collect()
    }

    pub fn with_partitions(&self) -> Vec<Self> {
        [vec![self.clone()], self.partitions()].concat()
    }

    /// The other partitions of its whole disk.
    pub fn siblings(&self) -> impl Iterator<Item = Self> + '_ {
        let partitions = self.whole().partitions().into_iter();
        partitions.filter(move |other| other != self)
    }

    pub fn holders(&self) -> Vec<Self> {
        let names = sysfs::names(self.attribute("holders"));
        names.into_iter().map(Self).collect()
    }

    /// The loop devices that it is behind. They are not among its holders.
    pub fn loops(&self) -> impl Iterator<Item = Self> + '_ {
        let backing = |it: &Self| Self::at(sysfs::text(it.attribute("loop/backing_file")));
        Self::all().filter(move |it| backing(it).is_ok_and(|it| it == *self))
    }

    /// Itself, and everything that is built on it.
    pub fn stack(&self) -> Vec<Self> {
        let above = [self.partitions(), self.holders()].concat();
        [self.clone()]
            .into_iter()
            .chain(above.iter().flat_map(Self::stack))
            .collect()
    }

    /// Where it is mounted first.
    pub fn mount_point(&self) -> Option<String> {
        let (number, path) = (sysfs::text(self.attribute("dev")), self.to_string());
        let mounts = fs::read("/proc/self/mountinfo").ok()?;
        String::from_utf8_lossy(&mounts).lines().find_map(|line| {
            let fields: Vec<_> = line.split(' ').collect();
            let source = fields.iter().rev().nth(1)?;
            let point = fields.get(4)?.replace("\\040", " ");
            (fields[2] == number || *source == path).then_some(point)
        })
    }

    /// Says what uses it, in a clause that begins with its path.
    pub fn usage(&self) -> Option<String> {
        let held = || Some(format!("{self} is in use by {}", self.holders().first()?));
        self.mount_or_swap().or_else(held)
    }

    /// As `usage`, apart from the devices that are built on it.
    pub fn mount_or_swap(&self) -> Option<String> {
        if let Some(point) = self.mount_point() {
            return Some(format!("{self} is mounted on {point}"));
        }
        let swaps = sysfs::text("/proc/swaps");
        let is_swap = swaps
            .split_whitespace()
            .any(|word| word == self.to_string());
        is_swap.then(|| format!("{self} is in use as swap"))
    }
}

impl fmt::Display for Device {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "/dev/{}", self.0.replace('!', "/"))
    }
}
