// SPDX-License-Identifier: GPL-2.0

//! Devices laid out as `pdadm compr create` does, and what reaches their disks.

use super::machine::Machine;
use super::rig::*;
use paraid_engine::compr::{geometry::Geometry, settings::Settings};

pub const MIB: u64 = 1 << 20;
pub const UBLOCK: u64 = 16 << 10;

pub fn planned(
    disk_bytes: u64,
    logical_bytes: Option<u64>,
    settings: Settings,
) -> (Machine, Compr) {
    let created = create(
        Geometry::plan(disk_bytes, UBLOCK, logical_bytes).unwrap(),
        settings,
        1,
    );
    forget_traffic(&created.0);
    created
}

pub fn forget_traffic(machine: &Machine) {
    let mut disk = machine.disk();
    (disk.read_bytes, disk.flushes) = (0, 0);
    disk.reads.clear();
    disk.writes.clear();
}

pub fn traffic(machine: &Machine) -> (u64, u64, u64) {
    let disk = machine.disk();
    (disk.read_bytes, disk.written_bytes(), disk.flushes)
}

/// Opens the device anew, with nothing in its caches and nothing to replay.
pub fn reopen_cold(machine: &Machine, device: Compr) -> Compr {
    let settings = device.state().settings();
    device.configure(settings).unwrap();
    drop(device);
    let device = open(machine).unwrap();
    forget_traffic(machine);
    device
}

/// Whether an offset lies outside the segments.
pub fn is_table(geometry: &Geometry, offset: u64) -> bool {
    geometry.segment_of(offset, 0).is_none()
}
