// SPDX-License-Identifier: GPL-2.0

//! Opens and closes devices through the module.

use crate::{label, status};
use anyhow::{bail, ensure, Context, Result};
use paraid_block::{block::Device, claim, disk::Void, dm, foreign, runtime::Turn, udev};
use paraid_control::call;
use paraid_engine::compr::superblock::{Name, Superblock};
use std::{fs, io::ErrorKind, path::Path, path::PathBuf};

const LINKS: &str = "/dev/compr";

pub(crate) fn link(name: &str) -> PathBuf {
    Path::new(LINKS).join(name)
}

/// The name and the kernel's name of each open device, in the order in which they were opened.
pub fn open_devices() -> Result<Vec<(String, String)>> {
    let list = call(&["compr", "list"])?;
    let pairs = list.lines().filter_map(|line| line.split_once(' '));
    Ok(pairs
        .map(|(name, node)| (name.into(), node.into()))
        .collect())
}

/// Opens a compr device under its stored name, and says whether there was one to open.
///
/// `free` are the devices among which it may have a clone.
pub fn open_found(device: &Device, free: &[Device]) -> Result<bool> {
    let find = |device: &Device| {
        let is_unclaimed = !device.is_member() && device.usage().is_none();
        is_unclaimed.then(|| label::find(&device.path())).flatten()
    };
    let Some(superblock) = find(device) else {
        return Ok(false);
    };
    let name = superblock.name.as_str();
    if let Some(why) = reason_to_leave(device)? {
        eprintln!("pdadm: warning: {device} has a label of compr device {name}, but {why}.");
        return Ok(false);
    }
    let mut twin = status::disk_of(&superblock.uuid)?;
    for other in free.iter().filter(|&other| other != device) {
        let is_same = || find(other).is_some_and(|it| it.uuid == superblock.uuid);
        if twin.is_none() && is_same() && reason_to_leave(other)?.is_none() {
            twin = Some(other.to_string());
        }
    }
    if let Some(twin) = twin {
        bail!(
            "{device} and {twin} both hold compr device {name}, so one is a copy: \
             choose with pdadm compr open NAME DEVICE"
        );
    }
    start(superblock.name, device, &superblock, false).map(|()| true)
}

/// Why a search does not open a device that has a label.
fn reason_to_leave(device: &Device) -> Result<Option<String>> {
    // A mirror's member starts as its array does, and writing to it would split the mirror.
    Ok(match foreign::kinds(&device.path())? {
        Some(kinds) => Some(Void::Taken(kinds).to_string()),
        None => dm::is_snapshot(device).then(|| "is a snapshot: name it to open it".into()),
    })
}

pub(crate) fn open(name: Name, path: &Path, salvage: bool, force: bool) -> Result<()> {
    let device = Device::at(path)?;
    let _turn = Turn::take()?;
    let node = open_devices()?
        .into_iter()
        .find(|(open, _)| open == name.as_str());
    // udev may have been first.
    if let Some((_, node)) =
        node.filter(|(_, node)| device.holders().contains(&Device(node.clone())))
    {
        return add_link(name, &node);
    }
    drop(claim::open(&device, false)?);
    let taken = foreign::kinds(path)?;
    let superblock = label::read(path).with_context(|| match &taken {
        Some(kinds) => format!("cannot open {device}, which holds {kinds}"),
        None => format!("cannot open {device}"),
    })?;
    if let Some(kind) = taken.filter(|_| !force) {
        bail!(
            "{device} also holds a signature ({kind}), which opening it would damage: \
             open the array that it is part of, or use --force if that signature is stale"
        );
    }
    start(name, &device, &superblock, salvage)
}

pub(crate) fn ensure_unused(name: Name) -> Result<()> {
    let name = name.as_str();
    let taken = open_devices()?.iter().any(|(open, _)| open == name);
    ensure!(
        !taken,
        "a compr device named {name} is open: choose another name"
    );
    Ok(())
}

pub(crate) fn start(name: Name, device: &Device, found: &Superblock, salvage: bool) -> Result<()> {
    let mode = if salvage { "salvage" } else { "strict" };
    let node = call(&["compr", "open", name.as_str(), &device.number(), mode]);
    let node = node.with_context(|| format!("cannot open {device}"))?;
    // Only now, as the module leaves the signature out when it rewrites a damaged superblock.
    if let Err(error) = label::sign(&device.path(), found) {
        eprintln!("pdadm: warning: {error:#}");
    }
    add_link(name, node.trim())
}

fn add_link(name: Name, node: &str) -> Result<()> {
    paraid_block::link::make(&[(link(name.as_str()), Device(node.into()))])
}

/// Closes the device, and removes its link.
pub fn close(name: &str) -> Result<()> {
    let name = Name::new(name)?;
    let name = name.as_str();
    let request = || call(&["compr", "close", name]);
    let is_open =
        || Ok::<_, anyhow::Error>(open_devices()?.into_iter().find(|(open, _)| open == name));
    let mut closed = request();
    if let Some((_, node)) = is_open()?.filter(|_| closed.is_err()) {
        if let Some(usage) = Device(node).usage() {
            bail!("cannot close {name}: {usage}: unmount it, or stop what uses it");
        }
        // udev opens a device for a moment after it has been written.
        udev::settle();
        closed = request();
    }
    // It may be opening again, and then the link is the new device's.
    let _turn = Turn::take();
    if is_open()?.is_none() {
        match fs::remove_file(link(name)) {
            Err(error) if error.kind() != ErrorKind::NotFound => return Err(error.into()),
            _ => {}
        }
    }
    closed
        .map(drop)
        .with_context(|| format!("cannot close {name}"))
}
