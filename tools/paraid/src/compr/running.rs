// SPDX-License-Identifier: GPL-2.0

//! Opens, configures and closes devices through the module.

use super::label;
use super::status::{self, open_devices};
use crate::block::{claim, dm, foreign, link, udev, Device};
use crate::{block::label::Void, control::Control, system::runtime::AssemblyLock, units};
use anyhow::{bail, ensure, Context, Result};
use paraid_engine::compr::settings::Settings;
use paraid_engine::compr::superblock::{Name, Superblock};
use paraid_engine::protocol::compr::request::{Order, Replay, Request};
use std::path::{Path, PathBuf};
use std::{fs, io::ErrorKind};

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
        log::warn!("{device} has a label of compr device {name}, but {why}.");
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

pub fn open(name: Name, path: &Path, salvage: bool, force: bool) -> Result<()> {
    let device = Device::at(path)?;
    let _lock = AssemblyLock::take()?;
    let node = open_devices()?
        .into_iter()
        .find(|(open, _)| open == name.as_str());
    // udev may have opened it already.
    if let Some((_, node)) = node.filter(|(_, node)| device.holders().contains(node)) {
        return add_link(name, node);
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
    let replay = if salvage {
        Replay::Salvage
    } else {
        Replay::Strict
    };
    let node = Control::open()?.call_compr(&Request::Open(name, device.number()?, replay));
    let node = node.with_context(|| format!("cannot open {device}"))?;
    // Sign after the open: the module drops the signature when it rewrites a damaged superblock.
    if let Err(error) = label::sign(&device.path(), found) {
        log::warn!("{error:#}");
    }
    add_link(name, Device(node.trim().into()))
}

fn add_link(name: Name, node: Device) -> Result<()> {
    link::make(&[(status::link(name.as_str()), node)])
}

/// Each setting is `KEY=VALUE`, and may have a unit.
pub fn configure(name: Name, settings: &[String]) -> Result<()> {
    let plain = units::compr_settings(settings);
    let words = plain.split_ascii_whitespace();
    Settings::default().updated(words.clone())?;
    Control::open()?
        .call_compr(&Request::Running(name, Order::Set(words)))
        .map(drop)
}

/// Takes up the disk's present size. The default logical size is the most that cannot run out of
/// space, unless the present one is more.
pub fn grow(name: Name, logical_bytes: Option<u64>) -> Result<()> {
    let request = Request::Running(name, Order::Grow(logical_bytes));
    let grown = Control::open()?.call_compr(&request);
    grown.with_context(|| format!("cannot grow {}", name.as_str()))?;
    // The last superblock may have moved, and its marker must follow.
    let disk = PathBuf::from(status::disk_path(&status::fetch(name.as_str())?));
    if let Err(error) = label::read(&disk).and_then(|found| label::sign(&disk, &found)) {
        log::warn!("{error:#}");
    }
    Ok(())
}

/// Closes the device, and removes its link.
pub fn close(name: &str) -> Result<()> {
    let (control, close) = (
        Control::open()?,
        Request::Running(Name::new(name)?, Order::Close),
    );
    let request = || control.call_compr(&close);
    let is_open =
        || Ok::<_, anyhow::Error>(open_devices()?.into_iter().find(|(open, _)| open == name));
    let mut closed = request();
    if let Some((_, node)) = is_open()?.filter(|_| closed.is_err()) {
        if let Some(usage) = node.usage() {
            bail!("cannot close {name}: {usage}: unmount it, or stop what uses it");
        }
        // udev opens a device for a moment after it has been written.
        udev::settle();
        closed = request();
    }
    // Another pdadm may be opening it again. The link is then the new one, and must stay.
    let _lock = AssemblyLock::take();
    if is_open()?.is_none() {
        match fs::remove_file(status::link(name)) {
            Err(error) if error.kind() != ErrorKind::NotFound => return Err(error.into()),
            _ => {}
        }
    }
    closed
        .map(drop)
        .with_context(|| format!("cannot close {name}"))
}
