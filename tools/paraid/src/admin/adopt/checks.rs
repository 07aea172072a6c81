// SPDX-License-Identifier: GPL-2.0

//! Decides, without a write, whether a running array can be adopted and how.

use super::Options;
use crate::admin::{convert::adoption, create};
use crate::block::storage::{sector_bytes, Opened};
use crate::block::{claim, label, Device};
use crate::md::{relocation::Origin, Array, Level};
use crate::set::volume;
use crate::system::sysfs;
use anyhow::{bail, ensure, Context, Result};
use paraid_engine::layout::Geometry;
use paraid_engine::superblock::Conversion;

/// Gives the set's devices in slot order, its shape and its level.
pub fn plan(options: &Options, array: &Array) -> Result<(Vec<Device>, Geometry, Level)> {
    let level = check_state(array)?;
    let disks = disks_of(array)?;
    let paths: Vec<_> = disks.iter().map(Device::path).collect();
    let slots = create::resolve(paths.iter().chain(&options.replica_devices))?;
    let slots: Vec<_> = slots
        .into_iter()
        .collect::<Option<_>>()
        .context("a replica device cannot be missing: name one that is attached")?;
    let replica_devices = &slots[disks.len()..];
    let geometry = lay_out(options, array, level, &disks, replica_devices)?;
    let opened = disks
        .iter()
        .map(Opened::shared)
        .collect::<Result<Vec<_>>>()?;
    for disk in &opened {
        ensure!(
            Origin::Disk.read(disk)?.is_some(),
            "md's superblock on {disk} is damaged: see mdadm --examine"
        );
    }
    adoption::check(&opened, &geometry)?;
    for device in replica_devices {
        check_replica_device(options, device, array)?;
    }
    Ok((slots, geometry, level))
}

fn check_state(array: &Array) -> Result<Level> {
    let Array(device) = array;
    let level = array.read("level").parse()?;
    let version = array.read("metadata_version");
    ensure!(
        version == "1.2",
        "{device} has metadata {version}, and only 1.2 leaves room for a set's: move it to a set on \
         other disks, with mdadm --replace"
    );
    ensure!(
        ["", "none"].contains(&&*array.read("reshape_position")),
        "a reshape of {device} is under way: let it end, with mdadm --wait {device}"
    );
    ensure!(
        !array.is_degraded() && !array.is_broken(),
        "{device} is degraded: let md rebuild it first, onto a disk that you add with mdadm --add"
    );
    if let Some(activity) = array.activity() {
        bail!("{device} is busy with a {activity}: let it end, with mdadm --wait {device}");
    }
    ensure!(
        array.read("bitmap/location") != "file",
        "{device} has its bitmap in a file: remove it, with mdadm --grow {device} --bitmap=none"
    );
    if let Some(usage) = device.with_partitions().iter().find_map(Device::usage) {
        bail!("{usage}: unmount it, or stop what uses it");
    }
    claim::ensure_closed(device)?;
    Ok(level)
}

/// The array's disks by role, and then its spares.
fn disks_of(array: &Array) -> Result<Vec<Device>> {
    let names = sysfs::names(array.0.attribute("slaves"));
    let mut disks: Vec<_> = names.into_iter().map(Device).collect();
    for disk in &disks {
        let device = &array.0;
        ensure!(
            !disk.whole().is_member(),
            "{device} is on a set already, through {disk}: see pdadm status"
        );
        ensure!(
            array.trusts(disk),
            "{disk} has failed: take it out, with mdadm {device} --remove {disk}"
        );
        claim::ensure_usable(disk)?;
    }
    let role = |disk: &Device| array.read(&format!("dev-{}/slot", disk.0)).parse();
    disks.sort_by_key(|disk| role(disk).unwrap_or(usize::MAX));
    Ok(disks)
}

fn lay_out(
    options: &Options,
    array: &Array,
    level: Level,
    disks: &[Device],
    replica_devices: &[Device],
) -> Result<Geometry> {
    let (count, redundancy) = (replica_devices.len(), array.redundancy() as usize);
    // As for a new set, a wide mirror's lowest gear may bear less than the mirror.
    let tolerance = match level {
        Level::Raid1 if count > 0 => redundancy.min((count - 1).max(1)),
        _ => redundancy,
    };
    if tolerance < redundancy {
        log::warn!(
            "the mirror outlives {redundancy} lost disks, but below top gear only {tolerance}: \
             each further replica device adds one."
        );
    }
    ensure!(
        count > 0 || !options.gears.contains(&0),
        "gear 0 is too low without --replica-device: to stop every disk when idle, set park_after_s"
    );
    let top = [disks.len()];
    let gears = match &options.gears[..] {
        [] => &top,
        [0, gears @ ..] | gears => gears,
    };
    let least = |devices: &[Device]| devices.iter().map(Device::size_bytes).min().unwrap_or(0);
    let plain = Geometry::plan(disks.len(), gears, tolerance, least(disks))?;
    let devices = (count, least(replica_devices));
    Ok(plain
        .adopted(least(disks), devices, options.journal)?
        .with_enough_devices()?)
}

fn check_replica_device(options: &Options, device: &Device, array: &Array) -> Result<()> {
    volume::ensure_not_beneath(device)?;
    let _claim = claim::open(device, false)?;
    // The members have the largest sectors of the set, and a file system may not mount on larger.
    ensure!(
        sector_bytes(device) <= sector_bytes(&array.0),
        "{device} has larger sectors than {}: use another device, or format it for {} bytes",
        array.0,
        sector_bytes(&array.0)
    );
    let is_from_earlier_run = label::read(&device.path()).is_ok_and(|label| {
        let (found, void) = (&label.superblock, label.void(&device.path()));
        void.is_ok_and(|void| void.is_none_or(|void| label.outlasts(&void)))
            && found.name == options.name
            && found.conversion == Some(Conversion::Adopting)
            && found.slot >= found.geometry.disks()
    });
    if !options.force && !is_from_earlier_run {
        create::ensure_blank(device, None)?;
    }
    Ok(())
}
