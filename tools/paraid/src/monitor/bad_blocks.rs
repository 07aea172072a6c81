// SPDX-License-Identifier: GPL-2.0

//! Puts the lost ranges that md reads into its bad-block log.
//!
//! With no redundancy left, parity RAID in Linux 7.3 tries a failed read again without end. A logged
//! block gives an error instead. Only the ranges that md meets are logged: the log is small, and
//! md would go on refusing a range that a returning disk has mended.

use crate::md::{Array, Level};
use crate::set::{recovery, Status};
use anyhow::Result;
use std::collections::BTreeSet;

const SECTOR: u64 = 512;

/// The slot and offset of each range that has been logged.
#[derive(Default)]
pub(super) struct BadBlocks(BTreeSet<(usize, u64)>);

impl BadBlocks {
    /// Tells whether an array is in that state, and so needs a close watch.
    pub(super) fn log(&mut self, set: &Status, arrays: &[Array]) -> Result<bool> {
        let is_exposed = |array: &&Array| {
            array.level().is_some_and(Level::has_parity)
                && array.number("degraded") >= array.redundancy()
        };
        let exposed: Vec<_> = arrays.iter().filter(is_exposed).collect();
        if exposed.is_empty() || set.lost_bytes() == 0 {
            self.0.clear();
            return Ok(false);
        }
        for (slot, member) in set.members().enumerate() {
            let Some(read) = set.disks[slot].last_lost_read else {
                continue;
            };
            let Some(lost) = recovery::lost_range_from(set, slot, read)? else {
                continue;
            };
            if self.0.insert((slot, lost.offset)) {
                let sectors = format!("{} {}", lost.offset / SECTOR, lost.len / SECTOR);
                for array in exposed.iter().filter(|array| array.trusts(&member)) {
                    array.write(&format!("dev-{}/bad_blocks", member.0), &sectors)?;
                }
            }
        }
        Ok(true)
    }
}
