// SPDX-License-Identifier: GPL-2.0

//! The array that is simulated.

use crate::raid::Raid;
use anyhow::{anyhow, ensure, Result};
use paraid::power::Profile;
use paraid_engine::{layout::Geometry, settings::Settings};
use std::ops::Range;

const MIB: u64 = 1 << 20;
/// Unless told otherwise, the replica devices together are this share of the disks.
const DEVICE_PERMILLE: u16 = 100;
const MAX_DISK_MIB: u64 = 1 << 30;

#[derive(Clone)]
pub struct Setup {
    pub raid: Raid,
    pub gears: Vec<usize>,
    pub profile: Profile,
    pub settings: Settings,
    pub idle_timeout_s: u32,
    /// `None` for the smallest disks that hold the trace.
    pub disk_bytes: Option<u64>,
    /// The share of the raw space that is given up. `None` for full replicas.
    pub replica_permille: Option<u16>,
    pub replica_devices: usize,
    pub replica_profile: Profile,
    /// Whether requests go through a volume.
    pub volume: bool,
    /// Ranges of the array to keep in the hot zone.
    pub pins: Vec<Range<u64>>,
}

impl Setup {
    /// Full replicas on `es3` disks, with default settings.
    pub fn new(raid: Raid, gears: &[usize]) -> Self {
        Self {
            raid,
            gears: gears.to_vec(),
            profile: Profile::ES3,
            settings: Settings::default(),
            idle_timeout_s: 600,
            disk_bytes: None,
            replica_permille: None,
            replica_devices: 0,
            replica_profile: Profile::SSD,
            volume: false,
            pins: Vec::new(),
        }
    }

    pub fn parks(&self) -> bool {
        self.settings.park_after_s > 0
    }

    fn plan(&self, disk_bytes: u64) -> Result<Geometry> {
        let full = Geometry::plan(
            self.raid.disks,
            &self.gears,
            self.raid.tolerance(),
            disk_bytes,
        );
        let planned = full.and_then(|full| match (self.replica_devices, self.replica_permille) {
            (0, None) => Ok(full),
            (0, Some(permille)) => full.with_hot_zone(permille),
            (count, permille) => {
                let raw_mib = disk_bytes / MIB * self.raid.disks as u64;
                let share_mib = raw_mib * u64::from(permille.unwrap_or(DEVICE_PERMILLE)) / 1000;
                full.with_replica_devices(count, share_mib / count as u64 * MIB)?
                    .with_enough_devices()
            }
        });
        planned.map_err(|error| anyhow!("{error}"))
    }

    fn holds(&self, disk_mib: u64, member_bytes: u64) -> bool {
        self.plan(disk_mib * MIB)
            .is_ok_and(|geometry| geometry.member_bytes() >= member_bytes)
    }

    /// The set that holds an array of this size.
    pub fn geometry(&self, array_bytes: u64) -> Result<Geometry> {
        let needed = self.raid.member_bytes(array_bytes);
        let mut enough = needed.div_ceil(MIB);
        while enough < MAX_DISK_MIB && !self.holds(enough, needed) {
            enough *= 2;
        }
        let largest = self.plan(self.disk_bytes.unwrap_or(enough * MIB))?;
        ensure!(
            largest.member_bytes() >= needed,
            "the trace needs members of {} MiB, and these disks give {}: raise --disk-size, or leave it out",
            needed.div_ceil(MIB),
            largest.member_bytes() / MIB
        );
        if self.disk_bytes.is_some() {
            return Ok(largest);
        }
        let mut too_small = 0;
        while too_small + 1 < enough {
            let middle = (too_small + enough) / 2;
            if self.holds(middle, needed) {
                enough = middle
            } else {
                too_small = middle
            }
        }
        self.plan(enough * MIB)
    }
}
