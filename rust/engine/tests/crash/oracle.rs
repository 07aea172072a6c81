// SPDX-License-Identifier: GPL-2.0

//! What each sector of one member may hold, judged only from the requests made.

use std::collections::HashMap;
use std::ops::Range;

/// For each sector, its possible values, oldest first. Unwritten sectors hold zero.
#[derive(Clone, Default)]
pub struct Oracle {
    values: HashMap<u64, Vec<u8>>,
    /// Sectors that were in doubt at a crash and have been neither read nor written since.
    undecided: HashMap<u64, Vec<u8>>,
}

impl Oracle {
    pub fn wrote(&mut self, sector: u64, value: u8) {
        let before = self.undecided.remove(&sector).unwrap_or(vec![0]);
        self.values.entry(sector).or_insert(before).push(value);
    }

    pub fn flushed(&mut self) {
        for values in self.values.values_mut() {
            values.drain(..values.len() - 1);
        }
    }

    pub fn crashed(&mut self) {
        self.undecided.extend(self.values.drain());
    }

    pub fn check(&mut self, sectors: Range<u64>, data: &[u8]) {
        for (sector, bytes) in sectors.zip(data.chunks(super::SECTOR)) {
            let value = bytes[0];
            assert!(bytes == [value; super::SECTOR], "sector {sector} is torn");
            if let Some(allowed) = self.undecided.remove(&sector) {
                assert!(
                    allowed.contains(&value),
                    "sector {sector} recovered as {value}, not {allowed:?}"
                );
                self.values.insert(sector, vec![value]);
            }
            let newest = self
                .values
                .get(&sector)
                .map_or(0, |values| values[values.len() - 1]);
            assert_eq!(value, newest, "sector {sector}");
        }
    }
}
