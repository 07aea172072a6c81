// SPDX-License-Identifier: GPL-2.0

//! Opens and closes devices through the module.

use crate::image::Image;
use anyhow::{bail, ensure, Context, Result};
use paraid_block::{block::Device, claim, disk, runtime::Turn};
use paraid_compr_engine::superblock::{Name, Superblock};
use paraid_control::call;
use std::{fs, io::ErrorKind, os::unix::fs::symlink, path::Path, path::PathBuf};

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

/// The stored name, if this is the disk of a compr device.
///
/// The last superblock does not count, for it outlives `wipefs` and most `mkfs`.
pub fn identify(device: &Path) -> Option<String> {
    match Superblock::read(&Image::inspect(device, false).ok()?) {
        Ok((superblock, [true, _])) => Some(superblock.name.as_str().into()),
        _ => None,
    }
}

/// Opens a compr device under its stored name, and says whether there was one to open.
pub fn open_found(path: &Path) -> Result<bool> {
    let unclaimed = Device::at(path)
        .ok()
        .filter(|device| device.usage().is_none());
    let Some((device, name)) = unclaimed.and_then(|device| Some((device, identify(path)?))) else {
        return Ok(false);
    };
    // A mirror's member starts as its array does, and writing to it would split the mirror.
    if device.is_member() || disk::signature(path)?.is_some() {
        return Ok(false);
    }
    start(Name::new(&name)?, &device, false).map(|()| true)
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
    Superblock::read(&Image::inspect(path, false)?)
        .with_context(|| format!("cannot open {device}"))?;
    if let Some(kind) = disk::signature(path)?.filter(|_| !force) {
        bail!(
            "{device} also holds a signature ({kind}), which opening it would damage: \
             open the array that it is part of, or use --force if that signature is stale"
        );
    }
    start(name, &device, salvage)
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

pub(crate) fn start(name: Name, device: &Device, salvage: bool) -> Result<()> {
    let mode = if salvage { "salvage" } else { "strict" };
    let node = call(&["compr", "open", name.as_str(), &device.number(), mode]);
    add_link(
        name,
        node.with_context(|| format!("cannot open {device}"))?
            .trim(),
    )
}

fn add_link(name: Name, node: &str) -> Result<()> {
    // udev makes the same link, so it is put in place in one step.
    let (path, draft) = (
        link(name.as_str()),
        link(&format!(".{}", std::process::id())),
    );
    fs::create_dir_all(LINKS)
        .and_then(|()| symlink(format!("../{node}"), &draft))
        .and_then(|()| fs::rename(&draft, &path))
        .with_context(|| format!("cannot make {}, but /dev/{node} is open", path.display()))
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
        let _ = std::process::Command::new("udevadm")
            .args(["settle", "--timeout=30"])
            .output();
        closed = request();
    }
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
