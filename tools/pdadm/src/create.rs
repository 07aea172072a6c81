// SPDX-License-Identifier: GPL-2.0

//! Formats a new set. Every check comes before the first write.

use crate::{assemble, block::Device, claim, disk, sysfs, units};
use anyhow::{bail, ensure, Context, Result};
use indicatif::HumanBytes;
use paraid_engine::layout::{superblock_offsets, Geometry, BLOCK, MAX_DISKS, NATIVE_OFFSET};
use paraid_engine::request::Consent;
use paraid_engine::superblock::{Name, Superblock};
use paraid_engine::Error;
use pdadm::raidtab;
use std::{fs::File, io::Read, os::unix::fs::FileExt, path::PathBuf};

const MIB: u64 = 1 << 20;
/// Stands for a disk that will come later, as it does for mdadm.
pub const MISSING: &str = "missing";

#[derive(clap::Args)]
pub struct Request {
    /// The set's name: letters, digits, '-' and '_'
    #[arg(value_parser = Name::new)]
    pub name: Name,
    /// The md level that will run on the members: 0, 1, 4, 5, 6 or 10
    #[arg(long, value_parser = raidtab::level)]
    pub level: u8,
    /// How many disks spin in each gear, ascending, such as 2,3,5
    #[arg(long, required = true, value_delimiter = ',')]
    pub gears: Vec<usize>,
    /// How many disks may be lost, if more than the level implies (a wide mirror)
    #[arg(long, value_name = "DISKS")]
    pub tolerance: Option<usize>,
    /// Give up only this share of each disk, such as 10%, and replicate what is popular
    #[arg(long, value_name = "SHARE", value_parser = units::replica_size)]
    pub replica_size: Option<u16>,
    /// Keep replicas and journals on this SSD, which adds gear 0. Give it once for each
    #[arg(long, value_name = "DEVICE", conflicts_with = "replica_size")]
    pub replica_device: Vec<PathBuf>,
    /// Overwrite disks that hold a signature
    #[arg(long)]
    pub force: bool,
    /// Show the plan and write nothing
    #[arg(long)]
    pub dry_run: bool,
    /// The disks, those that stay awake first. The word `missing` leaves a slot for later
    #[arg(required = true)]
    pub disks: Vec<PathBuf>,
}

/// A set that has passed every check of its own.
pub struct Plan<'a> {
    request: &'a Request,
    slots: Vec<Option<Device>>,
    pub geometry: Geometry,
}

impl<'a> Plan<'a> {
    /// `later_bytes` is the size of the smallest disk that is to fill a missing slot, if known.
    pub fn new(request: &'a Request, later_bytes: Option<u64>) -> Result<Self> {
        let least = raidtab::redundancy(request.level)?;
        let tolerance = request.tolerance.unwrap_or(least);
        ensure!(
            tolerance >= least,
            "the tolerance is too low for RAID-{}: use at least {least}",
            request.level
        );
        let slots = resolve(request.disks.iter().chain(&request.replica_device))?;
        ensure!(
            slots.iter().filter(|slot| slot.is_none()).count() <= least,
            "too many disks are missing: RAID-{} can start without {least}",
            request.level
        );
        let geometry = lay_out(request, tolerance, &slots, later_bytes)?;
        Ok(Self {
            request,
            slots,
            geometry,
        })
    }

    pub fn carry_out(&self) -> Result<()> {
        let Request {
            name,
            level,
            force,
            dry_run,
            ..
        } = *self.request;
        let prepared = (!dry_run).then(assemble::prepare).transpose()?;
        let devices: Vec<_> = self.slots.iter().flatten().cloned().collect();
        let mut files = Vec::new();
        for device in &devices {
            files.push(claim::open(device, !dry_run)?);
            if !force {
                ensure_blank(device, None)?;
            }
            claim::warn_of_sharing(device, &devices);
        }
        self.show();
        let Some((turn, running)) = prepared else {
            return Ok(());
        };
        ensure!(
            running.iter().all(|set| set.name() != name.as_str()),
            "a set named {} is running: choose another name",
            name.as_str()
        );
        let mut uuid = [0; 16];
        File::open("/dev/urandom")?.read_exact(&mut uuid)?;
        let (present, missing): (Vec<_>, Vec<_>) =
            (0..self.slots.len()).partition(|&slot| self.slots[slot].is_some());
        for ((slot, device), file) in present.into_iter().zip(&devices).zip(files) {
            let mut superblock = Superblock::new(uuid, name, level, self.geometry, slot);
            superblock.failed = missing.iter().map(|slot| 1 << slot).sum();
            superblock.incomplete = superblock.failed;
            format(device, &file, &superblock).with_context(|| format!("formatting {device}"))?;
            drop(file);
            claim::forget_partitions(device);
        }
        assemble::start(&turn, name, Consent::Strict, &devices)
    }

    fn show(&self) {
        let present = self.slots.iter().take(self.geometry.disks()).flatten();
        let mean_disk_bytes =
            present.clone().map(Device::size_bytes).sum::<u64>() / present.count() as u64;
        let (disks, member_bytes) = (&self.request.disks, self.geometry.member_bytes());
        println!(
            "Each member holds {}: md gets {:.0}% of the raw space.",
            HumanBytes(member_bytes),
            100.0 * member_bytes as f64 / mean_disk_bytes as f64
        );
        if self.geometry.is_hot() {
            println!(
                "The hot zone holds {}. A read of other data wakes its disk.",
                HumanBytes(self.geometry.hot_bytes())
            );
        }
        for gear in self.geometry.gears().filter(|&gear| gear < disks.len()) {
            let sleepers: Vec<_> = disks[gear..]
                .iter()
                .map(|path| path.to_string_lossy())
                .collect();
            println!("Gear {gear} lets these sleep: {}", sleepers.join(" "));
        }
        let sleepers = self
            .slots
            .iter()
            .take(disks.len())
            .skip(self.geometry.hosts());
        for device in sleepers.flatten() {
            if sysfs::text(device.whole().attribute("queue/rotational")) == "0" {
                println!("{device} is flash, and is only left idle: see pdadm power.");
            }
        }
    }
}

/// Refuses a disk that holds anything, other than a label of the set `own_uuid`.
pub fn ensure_blank(device: &Device, own_uuid: Option<&[u8; 16]>) -> Result<()> {
    claim::ensure_blank(device, own_uuid)?;
    match paraid_compr::identify(&device.path()) {
        Some(name) => {
            bail!("{device} holds a signature (compr device {name}): use --force to overwrite it")
        }
        None => Ok(()),
    }
}

fn lay_out(
    request: &Request,
    tolerance: usize,
    slots: &[Option<Device>],
    later_bytes: Option<u64>,
) -> Result<Geometry> {
    let (disks, replica_devices) = slots.split_at(request.disks.len());
    let gears = request.gears.strip_prefix(&[0]).unwrap_or(&request.gears);
    ensure!(
        !replica_devices.is_empty() || gears == request.gears,
        "gear 0 is too low without --replica-device: to stop every disk when idle, set park_after_s"
    );
    let disk = smallest(disks).ok_or(Error::DiskCount)?;
    let disk_bytes = disk.size_bytes().min(later_bytes.unwrap_or(u64::MAX));
    let plain = match Geometry::plan(disks.len(), gears, tolerance, disk_bytes) {
        Err(error @ Error::DiskTooSmall { .. }) if disk_bytes == disk.size_bytes() => {
            return Err(error).context(disk.to_string())
        }
        planned => planned?,
    };
    Ok(match request.replica_size {
        _ if !replica_devices.is_empty() => {
            let bytes = smallest(replica_devices).map_or(0, Device::size_bytes);
            plain.with_replica_devices(replica_devices.len(), bytes)?
        }
        None | Some(0) => plain,
        Some(permille) => plain.with_hot_zone(permille)?,
    })
}

fn smallest(slots: &[Option<Device>]) -> Option<&Device> {
    slots
        .iter()
        .flatten()
        .min_by_key(|device| device.size_bytes())
}

fn resolve<'a>(paths: impl Iterator<Item = &'a PathBuf>) -> Result<Vec<Option<Device>>> {
    let mut slots: Vec<Option<Device>> = Vec::new();
    for path in paths {
        ensure!(slots.len() < MAX_DISKS, Error::DiskCount);
        let device = (path.as_os_str() != MISSING)
            .then(|| Device::at(path))
            .transpose()?;
        for (new, old) in device
            .iter()
            .flat_map(|new| slots.iter().flatten().map(move |old| (new, old)))
        {
            ensure!(
                new != old && new.whole() != *old && old.whole() != *new,
                "{} is named twice (also as {old}): name each disk once",
                path.display()
            );
        }
        slots.push(device);
    }
    Ok(slots)
}

fn format(device: &Device, file: &File, superblock: &Superblock) -> Result<()> {
    let size_bytes = device.size_bytes();
    // A replica device may be smaller than a member.
    let native_end = size_bytes.min(NATIVE_OFFSET + superblock.geometry.member_bytes());
    claim::clear_ends(file, size_bytes)?;
    // The member ends elsewhere, and md's old superblock may lie there.
    file.write_all_at(&vec![0; MIB as usize], native_end - MIB)?;
    file.sync_data()?;
    disk::sign(&device.path(), &superblock.uuid)?;
    let mut block = [0; BLOCK];
    superblock.encode(&mut block, crc32c::crc32c);
    for offset in superblock_offsets(size_bytes) {
        file.write_all_at(&block, offset)?;
    }
    Ok(file.sync_all()?)
}
