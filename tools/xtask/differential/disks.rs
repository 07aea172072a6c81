// SPDX-License-Identifier: GPL-2.0

//! Disks that can die, come back and have bad sectors, made with device-mapper on one real disk.
//!
//! ```text
//! disk 0, disk 1, ... -> [dead | unreadable | unwritable] -> supply -> the real disk
//! ```

use std::fs;
use std::ops::Range;

use crate::mapping::{Mapping, Target};
use crate::plan::Refuses;
use crate::transcript::run_quietly;
use crate::Result;

/// The room for each disk, and the size of paraid's.
pub const DISK_BYTES: usize = 24 << 20;
/// Enough for every slot, and for a new disk at every step that could want one.
const MAX_DISKS: usize = 32;
const ALL_BYTES: usize = MAX_DISKS * DISK_BYTES;

#[derive(Default)]
pub struct Faults {
    pub pulled: bool,
    /// In bytes.
    pub bad: Vec<(Range<usize>, Refuses)>,
}

pub struct Disks {
    name: &'static str,
    real: String,
    /// Everything passes through this, so that one change cuts all disks off at one instant.
    supply: Mapping,
    dead: Mapping,
    unreadable: Mapping,
    unwritable: Mapping,
    /// Kept from seed to seed.
    disks: Vec<Mapping>,
    used: usize,
    disk_bytes: usize,
}

impl Disks {
    pub fn new(name: &'static str, real: &str) -> Result<Self> {
        let table = [Target::linear(ALL_BYTES, real, 0)];
        let supply = Mapping::new(format!("{name}-supply"), &table)?;
        let flakey = |kind, features| {
            let table = [Target::failing(ALL_BYTES, &supply.path, features)];
            Mapping::new(format!("{name}-{kind}"), &table)
        };
        let unwritable = flakey("unwritable", "1 error_writes")?;
        // Otherwise it would fail every flush of a disk that has one such sector.
        let cache = unwritable.path.replace("/dev", "/sys/block") + "/queue/write_cache";
        fs::write(cache, "write through")?;
        Ok(Self {
            name,
            real: real.into(),
            dead: flakey("dead", "")?,
            unreadable: flakey("unreadable", "1 error_reads")?,
            unwritable,
            supply,
            disks: Vec::new(),
            used: 0,
            disk_bytes: 0,
        })
    }

    /// Blanks everything, and starts to hand out disks of this size.
    pub fn renew(&mut self, disk_bytes: usize) -> Result {
        (self.used, self.disk_bytes) = (0, disk_bytes);
        run_quietly(&format!("blkdiscard --force {}", self.real)).map(drop)
    }

    /// Gives the number of a blank disk.
    pub fn take(&mut self) -> Result<usize> {
        let (disk, sound) = (self.used, Faults::default());
        self.used += 1;
        if disk < self.disks.len() {
            self.set_faults(disk, &sound)?;
        } else {
            let name = format!("{}-{disk}", self.name);
            self.disks
                .push(Mapping::new(name, &self.table(disk, &sound))?);
        }
        Ok(disk)
    }

    pub fn path(&self, disk: usize) -> &str {
        &self.disks[disk].path
    }

    pub fn set_faults(&self, disk: usize, faults: &Faults) -> Result {
        self.disks[disk].load(&self.table(disk, faults))
    }

    fn table(&self, disk: usize, faults: &Faults) -> Vec<Target> {
        let ends = (faults.bad.iter()).flat_map(|(bytes, _)| [bytes.start, bytes.end]);
        let mut ends: Vec<_> = ends.chain([0, self.disk_bytes]).collect();
        ends.sort();
        ends.dedup();
        let line = |pair: &[usize]| {
            let bad = faults.bad.iter().find(|(it, _)| it.contains(&pair[0]));
            let below = match bad {
                _ if faults.pulled => &self.dead,
                Some((_, Refuses::Reads)) => &self.unreadable,
                Some((_, Refuses::Writes)) => &self.unwritable,
                None => &self.supply,
            };
            Target::linear(pair[1] - pair[0], &below.path, disk * DISK_BYTES + pair[0])
        };
        ends.windows(2).map(line).collect()
    }

    pub fn set_power(&self, on: bool) -> Result {
        self.supply.load(&[match on {
            true => Target::linear(ALL_BYTES, &self.real, 0),
            false => Target::failing(ALL_BYTES, &self.real, ""),
        }])
    }
}
