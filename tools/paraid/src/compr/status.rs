// SPDX-License-Identifier: GPL-2.0

//! What the module says about open devices.

use crate::block::Device;
use crate::control::{self, Control};
use anyhow::{Context, Result};
use paraid_engine::compr::superblock::Name;
use paraid_engine::protocol::compr::reply::{Listed, Status};
use paraid_engine::protocol::compr::request::{Order, Request};
use paraid_engine::protocol::field::Word;
use paraid_engine::protocol::record::Record;
use std::path::{Path, PathBuf};

pub fn link(name: &str) -> PathBuf {
    Path::new("/dev/compr").join(name)
}

/// Each open device with its name, in the order in which they were opened.
pub fn open_devices() -> Result<Vec<(String, Device)>> {
    let entry = |line| {
        let Listed(name, node) = Listed::parse(line).context(control::BAD_REPLY)?;
        Ok((name.as_str().into(), Device(Word(&node).to_string())))
    };
    let list = Control::open()?.call_compr(&Request::List)?;
    list.lines().map(entry).collect()
}

pub fn fetch(name: &str) -> Result<Status> {
    let request = Request::Running(Name::new(name)?, Order::Status);
    Ok(Status::read(&Control::open()?.call_compr(&request)?)?)
}

/// Each open device with its name, or only the one that has this name, if any does.
pub fn fetch_all(only: Option<&str>) -> Result<Vec<(String, Status)>> {
    let names = open_devices()?.into_iter().map(|(name, _)| name);
    names
        .filter(|name| only.is_none_or(|only| only == name))
        .map(|name| fetch(&name).map(|status| (name, status)))
        .collect()
}

/// The path of a device's disk, or its number if it is gone.
pub fn disk_path(status: &Status) -> String {
    let device = Device::with_number(status.disk);
    device.map_or(Word(&status.disk).to_string(), |device| device.to_string())
}

/// The disk of the open device that has this UUID.
pub(super) fn disk_of(uuid: &[u8; 16]) -> Result<Option<String>> {
    let open = open_devices()?;
    let mut all = open.iter().flat_map(|(name, _)| fetch(name));
    Ok(all
        .find(|status| status.uuid.0 == *uuid)
        .as_ref()
        .map(disk_path))
}
