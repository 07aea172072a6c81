// SPDX-License-Identifier: GPL-2.0

//! A device-mapper device, through its ioctls.
//!
//! dmsetup is slow to start in an emulated guest, and tables change often.

use std::fs::File;
use std::os::fd::{AsRawFd, RawFd};

use crate::plan::SECTOR_BYTES;
use crate::Result;

// From linux/dm-ioctl.h.
nix::ioctl_readwrite_bad!(dev_create, 0xc138_fd03_u32, u8);
nix::ioctl_readwrite_bad!(dev_resume, 0xc138_fd06_u32, u8);
nix::ioctl_readwrite_bad!(table_load, 0xc138_fd09_u32, u8);
const VERSION: u32 = 4;
const SKIP_LOCKFS: u32 = 1 << 10;
const HEADER_BYTES: usize = 312;
const DEVICE_AT: usize = 40;
const NAME_AT: usize = 48;
const NEXT_AT: usize = 20;
const TYPE_AT: usize = 24;
const PARAMETERS_AT: usize = 40;
const TARGET_BYTES: usize = 128;

type Ioctl = unsafe fn(RawFd, *mut u8) -> nix::Result<i32>;

/// One line of a table. It follows the one before it.
pub struct Target {
    bytes: usize,
    kind: &'static str,
    parameters: String,
}

impl Target {
    pub fn linear(bytes: usize, device: &str, offset: usize) -> Self {
        Self {
            bytes,
            kind: "linear",
            parameters: format!("{device} {}", offset / SECTOR_BYTES),
        }
    }

    /// dm-flakey that is always down. With no `features`, it fails everything.
    pub fn failing(bytes: usize, device: &str, features: &str) -> Self {
        Self {
            bytes,
            kind: "flakey",
            parameters: format!("{device} 0 0 1 {features}"),
        }
    }
}

pub struct Mapping {
    name: String,
    pub path: String,
}

impl Mapping {
    pub fn new(name: String, table: &[Target]) -> Result<Self> {
        let reply = call(dev_create, &name, &[])?;
        let device = u64::from_ne_bytes(reply[DEVICE_AT..NAME_AT].try_into()?);
        let path = format!("/dev/dm-{}", nix::sys::stat::minor(device));
        let mapping = Self { name, path };
        mapping.load(table).map(|()| mapping)
    }

    /// Changes the table, once the requests in flight have ended.
    pub fn load(&self, table: &[Target]) -> Result {
        call(table_load, &self.name, table)?;
        call(dev_resume, &self.name, &[]).map(drop)
    }
}

fn put(message: &mut [u8], at: usize, bytes: &[u8]) {
    message[at..at + bytes.len()].copy_from_slice(bytes);
}

fn call(ioctl: Ioctl, name: &str, table: &[Target]) -> Result<Vec<u8>> {
    let mut message = vec![0; HEADER_BYTES + table.len() * TARGET_BYTES];
    let [size, start, count] = [message.len(), HEADER_BYTES, table.len()].map(|it| it as u32);
    let header = [VERSION, 0, 0, size, start, count, 0, SKIP_LOCKFS].map(u32::to_ne_bytes);
    put(&mut message, 0, header.as_flattened());
    put(&mut message, NAME_AT, name.as_bytes());
    let mut sector = 0;
    for (target, spec) in (table.iter()).zip(message[HEADER_BYTES..].chunks_mut(TARGET_BYTES)) {
        let sectors = (target.bytes / SECTOR_BYTES) as u64;
        put(
            spec,
            0,
            [sector, sectors].map(u64::to_ne_bytes).as_flattened(),
        );
        put(spec, NEXT_AT, &(TARGET_BYTES as u32).to_ne_bytes());
        put(spec, TYPE_AT, target.kind.as_bytes());
        put(spec, PARAMETERS_AT, target.parameters.as_bytes());
        sector += sectors;
    }
    let control = File::open("/dev/mapper/control")?;
    // SAFETY: The kernel touches only the `size` bytes that `message` has.
    unsafe { ioctl(control.as_raw_fd(), message.as_mut_ptr()) }
        .map_err(|error| format!("device-mapper, {name}: {error}"))?;
    Ok(message)
}
