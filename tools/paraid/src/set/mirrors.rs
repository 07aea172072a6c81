// SPDX-License-Identifier: GPL-2.0

//! Steers a RAID-1's reads away from sleeping disks. With a hot zone, such a read would wake its disk
//! although an awake member has the same data.

use super::status::{Slot, Status};
use crate::md::{Array, Level, MemberFlag};
use anyhow::Result;

/// With every disk asleep, one member takes all reads, so that the zone holds each only once.
pub(crate) fn sleeping_reader(set: &Status, gear: u64) -> Option<usize> {
    let mut members = set.disks.iter().filter(|disk| disk.member().is_some());
    members.all(|disk| disk.lowest_gear > gear).then_some(0)
}

/// Marks as write-mostly the members that the gear leaves out, and no other.
pub fn steer_reads(set: &Status, arrays: &[Array]) -> Result<()> {
    let gear = set.gear.min(set.target);
    if set.hot_bytes == 0 {
        return Ok(());
    }
    let members = || {
        set.disks
            .iter()
            .filter_map(|disk| Some((disk, disk.member()?)))
    };
    let sleeps = |disk: &Slot| disk.lowest_gear > gear;
    let reader = sleeping_reader(set, gear);
    for array in arrays
        .iter()
        .filter(|array| array.level() == Some(Level::Raid1))
    {
        for (disk, member) in members().filter(|(_, member)| array.trusts(member)) {
            let is_wanted = sleeps(disk) && reader != Some(disk.slot);
            if array.has_flag(&member, MemberFlag::WriteMostly) != is_wanted {
                array.set_write_mostly(&member, is_wanted)?;
            }
        }
    }
    Ok(())
}
