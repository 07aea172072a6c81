// SPDX-License-Identifier: GPL-2.0

//! Formats a new set. Every check comes before the first write.

use super::assemble;
use crate::block::{claim, label, Device};
use crate::{
    compr,
    md::Level,
    set::{volume, Status},
    system::{runtime::AssemblyLock, sysfs},
};
use anyhow::{bail, ensure, Context, Result};
use paraid_engine::layout::{
    superblock_offsets, Geometry, JournalSize, BLOCK, MAX_DISKS, NATIVE_OFFSET,
};
use paraid_engine::request::Consent;
use paraid_engine::superblock::{Name, Superblock};
use paraid_engine::Error;
use std::{fs::File, io::Read, os::unix::fs::FileExt, path::PathBuf};

const MIB: u64 = 1 << 20;
const BLANK_SAMPLES: u64 = 32;
/// Stands for a disk that will come later, as it does for mdadm.
pub const MISSING: &str = "missing";

pub struct Options {
    pub name: Name,
    pub level: Level,
    pub gears: Vec<usize>,
    /// How many disks may be lost, if more than the level implies.
    pub tolerance: Option<usize>,
    /// Thousandths of the raw space, or 0 for full replicas.
    pub replica_permille: u16,
    pub replica_devices: Vec<PathBuf>,
    pub journal: JournalSize,
    /// The disks are blank, so their replicas need no first copy.
    pub assume_clean: bool,
    /// Whether to overwrite disks that hold a signature.
    pub force: bool,
    /// Any of them may be [`MISSING`].
    pub disks: Vec<PathBuf>,
}

/// A set that has passed every check of its own.
pub struct Plan<'a> {
    pub options: &'a Options,
    slots: Vec<Option<Device>>,
    pub geometry: Geometry,
}

impl<'a> Plan<'a> {
    /// `later_bytes` is the size of the smallest disk that is to fill a missing slot, if known.
    pub fn new(options: &'a Options, later_bytes: Option<u64>) -> Result<Self> {
        let least = options.level.tolerance();
        let tolerance = options.tolerance.unwrap_or(least);
        ensure!(
            tolerance >= least,
            "the tolerance is too low for {}: use at least {least}",
            options.level
        );
        let slots = resolve(options.disks.iter().chain(&options.replica_devices))?;
        ensure!(
            slots.iter().filter(|slot| slot.is_none()).count() <= least,
            "too many disks are missing: {} can start without {least}",
            options.level
        );
        let geometry = lay_out(options, tolerance, &slots, later_bytes)?;
        Ok(Self {
            options,
            slots,
            geometry,
        })
    }

    fn devices(&self) -> Vec<Device> {
        self.slots.iter().flatten().cloned().collect()
    }

    /// The disks that are there, without the replica devices.
    pub fn disks(&self) -> impl Iterator<Item = &Device> {
        self.slots.iter().take(self.geometry.disks()).flatten()
    }

    pub fn mean_disk_bytes(&self) -> u64 {
        self.disks().map(Device::size_bytes).sum::<u64>() / self.disks().count() as u64
    }

    /// The disks that would sleep, but are flash and so are only left idle.
    pub fn flash_sleepers(&self) -> impl Iterator<Item = &Device> {
        let disks = self.slots.iter().take(self.geometry.disks());
        let is_flash =
            |device: &&Device| sysfs::text(device.whole().attribute("queue/rotational")) == "0";
        disks.skip(self.geometry.hosts()).flatten().filter(is_flash)
    }

    /// A replica that is wrongly taken to match would corrupt parity, so the owner's word is tested.
    fn looks_blank(&self, files: &[File]) -> Result<bool> {
        let (first, end) = (NATIVE_OFFSET, self.geometry.journal_offset());
        let near_start = (0..)
            .map(|bit| first + (BLOCK << bit) as u64 - BLOCK as u64)
            .take_while(|&offset| offset < end);
        let spread = (0..BLANK_SAMPLES)
            .map(|at| first + end.saturating_sub(first) / BLANK_SAMPLES / MIB * MIB * at);
        let offsets = near_start.chain(spread);
        for (device, file) in self
            .devices()
            .iter()
            .zip(files)
            .filter(|_| !self.geometry.is_hot())
        {
            for offset in offsets.clone() {
                let mut block = [0; BLOCK];
                file.read_exact_at(&mut block, offset)
                    .with_context(|| format!("reading {device}"))?;
                if block != [0; BLOCK] {
                    log::warn!("{device} is not blank at byte {offset}, so the replicas are built in spite of --assume-clean.");
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }

    /// Checks the disks as [`Plan::claim`] does, but needs no module and holds nothing.
    pub fn check(&self) -> Result<()> {
        let (devices, mut files) = (self.devices(), Vec::new());
        for device in &devices {
            volume::ensure_not_beneath(device)?;
            // While it is held, another name for the same disk is refused.
            files.push(claim::open(device, false)?);
            if !self.options.force {
                ensure_blank(device, None)?;
            }
            claim::warn_of_sharing(device, &devices);
        }
        Ok(())
    }

    /// Checks the disks, and keeps everything else from using them.
    pub fn claim(&self) -> Result<Claimed<'_>> {
        let (lock, running) = assemble::prepare()?;
        // udev reads the partition table of a disk that was open for writing again, so a refusal comes first.
        self.check()?;
        let files = self
            .devices()
            .into_iter()
            .map(|device| claim::open(&device, true));
        let files = files.collect::<Result<_>>()?;
        Ok(Claimed {
            plan: self,
            lock,
            running,
            files,
        })
    }
}

/// A plan whose disks are held, and have not been written.
pub struct Claimed<'a> {
    plan: &'a Plan<'a>,
    lock: AssemblyLock,
    running: Vec<Status>,
    files: Vec<File>,
}

impl Claimed<'_> {
    /// Formats the disks, and starts the set.
    pub fn create(self) -> Result<Status> {
        let Self {
            plan,
            lock,
            running,
            files,
        } = self;
        let (Options { name, level, .. }, devices) = (plan.options, plan.devices());
        let (name, level) = (*name, *level as u8);
        ensure_unused(name, &running)?;
        let uuid = new_uuid()?;
        let (present, missing): (Vec<_>, Vec<_>) =
            (0..plan.slots.len()).partition(|&slot| plan.slots[slot].is_some());
        let blank = plan.options.assume_clean && plan.looks_blank(&files)?;
        for ((slot, device), file) in present.into_iter().zip(&devices).zip(files) {
            let mut superblock = Superblock::new(uuid, name, level, plan.geometry, slot);
            superblock.blank = blank;
            superblock.failed = missing.iter().copied().collect();
            superblock.incomplete = superblock.failed;
            format(device, &file, &superblock).with_context(|| format!("formatting {device}"))?;
            drop(file);
            claim::forget_partitions(device);
        }
        assemble::start(&lock, name, Consent::Strict, &devices)
    }
}

pub(super) fn ensure_unused(name: Name, running: &[Status]) -> Result<()> {
    ensure!(
        running.iter().all(|set| set.name() != name.as_str()),
        "a set named {} is running: choose another name",
        name.as_str()
    );
    Ok(())
}

pub(super) fn new_uuid() -> Result<[u8; 16]> {
    let mut uuid = [0; 16];
    File::open("/dev/urandom")?.read_exact(&mut uuid)?;
    Ok(uuid)
}

/// Refuses a disk that holds anything, other than a label of the set `own_uuid`.
pub(super) fn ensure_blank(device: &Device, own_uuid: Option<&[u8; 16]>) -> Result<()> {
    claim::ensure_blank(device, own_uuid)?;
    match compr::identify(&device.path()) {
        Some(name) => {
            bail!("{device} holds a signature (compr device {name}): use --force to overwrite it")
        }
        None => Ok(()),
    }
}

fn lay_out(
    options: &Options,
    tolerance: usize,
    slots: &[Option<Device>],
    later_bytes: Option<u64>,
) -> Result<Geometry> {
    let (disks, replica_devices) = slots.split_at(options.disks.len());
    let gears = options.gears.strip_prefix(&[0]).unwrap_or(&options.gears);
    ensure!(
        !replica_devices.is_empty() || gears == options.gears,
        "gear 0 is too low without --replica-device: to stop every disk when idle, set park_after_s"
    );
    let disk = smallest(disks).ok_or(Error::DiskCount)?;
    let disk_bytes = disk.size_bytes().min(later_bytes.unwrap_or(u64::MAX));
    let plain = match Geometry::plan(disks.len(), gears, tolerance, disk_bytes) {
        Err(error @ Error::DiskTooSmall { .. }) if disk_bytes == disk.size_bytes() => {
            return Err(error).context(disk.to_string())
        }
        Err(Error::GearTooLow { needed }) if needed == disks.len() => bail!(
            "the lowest gear is too low: each write needs {needed} disks awake, which is all of \
             them. To save power, give --gears {needed}, and either stop all disks when idle with \
             `pdadm set {} park_after_s=10m`, or add {needed} SSDs with --replica-device",
            options.name.as_str()
        ),
        planned => planned?,
    };
    let devices = (
        replica_devices.len(),
        smallest(replica_devices).map_or(0, Device::size_bytes),
    );
    Ok(plain
        .with_replicas(options.replica_permille, devices, options.journal)?
        .with_enough_devices()?)
}

fn smallest(slots: &[Option<Device>]) -> Option<&Device> {
    slots
        .iter()
        .flatten()
        .min_by_key(|device| device.size_bytes())
}

pub(super) fn resolve<'a>(paths: impl Iterator<Item = &'a PathBuf>) -> Result<Vec<Option<Device>>> {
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
    // An old md superblock at the end of the member, which is not the disk's end, must go too.
    file.write_all_at(&vec![0; MIB as usize], native_end - MIB)?;
    file.sync_data()?;
    label::sign(&device.path(), &superblock.uuid)?;
    let mut block = [0; BLOCK];
    superblock.encode(&mut block, crc32c::crc32c);
    for offset in superblock_offsets(size_bytes) {
        file.write_all_at(&block, offset)?;
    }
    Ok(file.sync_all()?)
}
