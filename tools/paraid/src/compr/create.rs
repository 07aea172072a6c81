// SPDX-License-Identifier: GPL-2.0

//! Formats a block device.

use super::{image::Image, label, running};
use crate::block::{claim, Device};
use crate::set::volume;
use crate::system::{runtime::AssemblyLock, sysfs};
use anyhow::{bail, Context, Result};
use paraid_engine::compr::geometry::Geometry;
use paraid_engine::compr::settings::Settings;
use paraid_engine::compr::superblock::{Name, Superblock};
use paraid_engine::compr::{store, Error};
use std::{fs::File, io::Read, path::PathBuf};

pub struct Options {
    pub name: Name,
    pub disk: PathBuf,
    pub ublock_bytes: u64,
    /// By default, the most that can never run out of space.
    pub logical_bytes: Option<u64>,
    /// Whether to overwrite a disk that holds a signature.
    pub force: bool,
}

impl Options {
    /// Gives the geometry, without the module and without holding anything.
    pub fn check(&self) -> Result<Geometry> {
        let (device, geometry) = self.lay_out()?;
        self.open(&device).map(|_| geometry)
    }

    /// Checks the disk and the name, and keeps everything else from using them.
    pub fn claim(&self) -> Result<Claimed> {
        let (device, geometry) = self.lay_out()?;
        let lock = AssemblyLock::take()?;
        let file = self.open(&device)?;
        running::ensure_unused(self.name)?;
        Ok(Claimed {
            name: self.name,
            geometry,
            device,
            file,
            lock,
        })
    }

    fn lay_out(&self) -> Result<(Device, Geometry)> {
        let device = Device::at(&self.disk)?;
        let (disk_bytes, stripe_bytes) = (device.size_bytes(), stripe_bytes(&device));
        let geometry = Geometry::plan_striped(
            disk_bytes,
            self.ublock_bytes,
            self.logical_bytes,
            stripe_bytes,
        )
        .with_context(|| format!("cannot lay out {device}"))?;
        Ok((device, geometry))
    }

    fn open(&self, device: &Device) -> Result<File> {
        volume::ensure_not_beneath(device)?;
        let file = claim::open(device, false)?;
        if !self.force {
            ensure_blank(device)?;
        }
        Ok(file)
    }
}

/// A disk that is held, and has not been written.
pub struct Claimed {
    name: Name,
    pub geometry: Geometry,
    device: Device,
    file: File,
    lock: AssemblyLock,
}

impl Claimed {
    /// Formats the disk, and opens the device.
    pub fn create(self, settings: Settings) -> Result<()> {
        let Self {
            name,
            geometry,
            device,
            file,
            lock: _lock,
        } = self;
        // Only now is it opened for writing, which makes udev probe it again.
        drop(file);
        let file = claim::open(&device, true)?;
        let mut uuid = [0; 16];
        File::open("/dev/urandom")?.read_exact(&mut uuid)?;
        let superblock = Superblock {
            uuid,
            name,
            geometry,
        };
        format(file, device.size_bytes(), &superblock, settings)
            .with_context(|| format!("formatting {device}"))?;
        label::sign(&device.path(), &superblock)?;
        claim::forget_partitions(&device);
        running::start(name, &device, &superblock, false)
    }
}

/// The data in one stripe, or 0 if the device is no RAID of several chunks that starts on one.
fn stripe_bytes(device: &Device) -> u64 {
    let limit = |name| sysfs::number(device.whole().attribute("queue").join(name));
    let (chunk, stripe) = (limit("minimum_io_size"), limit("optimal_io_size"));
    let start = sysfs::number(device.attribute("start")) * 512;
    let is_raid = chunk > limit("physical_block_size") && stripe > chunk && stripe % chunk == 0;
    if is_raid && start.is_multiple_of(stripe) {
        stripe
    } else {
        0
    }
}

fn ensure_blank(device: &Device) -> Result<()> {
    claim::ensure_blank(device, None)?;
    let name = match label::read(&device.path()) {
        Ok(superblock) => format!(" {}", superblock.name.as_str()),
        Err(error) => match error.downcast_ref() {
            Some(Error::NotCompr) => return Ok(()),
            Some(Error::Io) => bail!("cannot read {device}: check the disk"),
            Some(_) => String::new(),
            None => return Err(error),
        },
    };
    bail!("{device} holds a signature (compr device{name}): use --force to overwrite it")
}

fn format(file: File, disk_bytes: u64, superblock: &Superblock, settings: Settings) -> Result<()> {
    claim::clear_ends(&file, disk_bytes)?;
    Ok(store::open::format(
        &Image::new(file)?,
        superblock,
        settings,
    )?)
}
