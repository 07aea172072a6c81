// SPDX-License-Identifier: GPL-2.0

//! What each sector of one member may hold, judged only from the requests and their answers.

use crate::disk::SECTOR;
use std::collections::HashMap;
use std::ops::Range;

/// Times count requests and answers. `NEVER` is later than all of them.
pub const NEVER: u64 = u64::MAX;

#[derive(Clone, Copy, Debug)]
struct Version {
    value: u8,
    began: u64,
    ended: u64,
    /// A read has shown that another write of the same time won.
    lost: bool,
}

const fn settled(value: u8) -> Version {
    Version {
        value,
        began: 0,
        ended: 0,
        lost: false,
    }
}

#[derive(Clone, Default)]
pub struct Oracle {
    /// For each sector, every value that a crash could leave.
    sectors: HashMap<u64, Vec<Version>>,
    /// The sectors with more than one.
    unsettled: Vec<u64>,
    /// The set has said that its contents are unknown, so an unwritten sector holds anything until it is read.
    unknown: bool,
}

impl Oracle {
    pub fn unknown() -> Self {
        Self {
            unknown: true,
            ..Self::default()
        }
    }

    pub fn began_write(&mut self, sectors: Range<u64>, value: u8, began: u64) {
        for sector in sectors {
            let before = || match self.unknown {
                true => (0..=255).map(settled).collect(),
                false => vec![settled(0)],
            };
            let versions = self.sectors.entry(sector).or_insert_with(before);
            versions.push(Version {
                value,
                began,
                ended: NEVER,
                lost: false,
            });
            self.unsettled.push(sector);
        }
    }

    pub fn ended_write(&mut self, sectors: Range<u64>, began: u64, ended: u64, durable: bool) {
        for sector in sectors {
            let versions = self.sectors.get_mut(&sector).unwrap();
            versions
                .iter_mut()
                .find(|version| version.began == began)
                .unwrap()
                .ended = ended;
            if durable {
                versions.retain(|older| older.ended > began);
            }
        }
    }

    /// Takes back a discard that was dropped.
    pub fn dropped_write(&mut self, sectors: Range<u64>, began: u64) {
        for sector in sectors {
            let versions = self.sectors.get_mut(&sector).unwrap();
            versions.retain(|version| version.began != began);
        }
    }

    /// Every sector that has been written, or seen.
    pub fn known_sectors(&self) -> Vec<u64> {
        let mut sectors: Vec<_> = self.sectors.keys().copied().collect();
        sectors.sort_unstable();
        sectors
    }

    /// A flush that began at this time has completed.
    pub fn flushed(&mut self, began: u64) {
        self.unsettled.sort_unstable();
        self.unsettled.dedup();
        self.unsettled.retain(|sector| {
            let versions = self.sectors.get_mut(sector).unwrap();
            let covered = versions.iter().filter(|version| version.ended < began);
            let newest = covered.map(|version| version.began).max().unwrap_or(0);
            versions.retain(|version| version.ended >= newest);
            versions.len() > 1
        });
    }

    pub fn crashed(&mut self) {
        for sector in self.unsettled.iter() {
            let versions = self.sectors.get_mut(sector).unwrap();
            versions
                .iter_mut()
                .for_each(|version| *version = settled(version.value));
        }
    }

    /// Checks a read that no write overlapped. Whatever it shows must then stay.
    pub fn check(&mut self, sectors: Range<u64>, data: &[u8]) {
        for (sector, bytes) in sectors.zip(data.chunks(SECTOR)) {
            let value = bytes[0];
            assert!(bytes == [value; SECTOR], "sector {sector} is torn");
            let Some(versions) = self.sectors.get_mut(&sector) else {
                assert!(
                    self.unknown || value == 0,
                    "unwritten sector {sector} holds {value}"
                );
                if self.unknown {
                    self.sectors.insert(sector, vec![settled(value)]);
                }
                continue;
            };
            let ended = versions.iter().filter(|version| version.ended != NEVER);
            let newest = ended.map(|version| version.began).max().unwrap_or(0);
            let current = |version: &Version| version.ended >= newest && !version.lost;
            assert!(
                versions
                    .iter()
                    .any(|version| current(version) && version.value == value),
                "sector {sector} holds {value}, not one of {versions:?}"
            );
            // What recovery chose is on the platter, and no later crash may choose again. A write
            // that failed may show from the cache, and proves no such thing.
            let mut shown = versions.iter().filter(|version| version.value == value);
            if newest == 0 && shown.all(|version| version.ended == 0) {
                versions.retain(|version| version.value == value || version.ended != 0);
            }
            for version in versions.iter_mut().filter(|version| version.value != value) {
                version.lost |= version.ended >= newest;
            }
        }
    }
}
