// SPDX-License-Identifier: GPL-2.0

//! Steers a RAID-1's reads away from sleeping disks. With a hot zone, such a read would wake its disk
//! although an awake member has the same data.

use super::status::{Slot, Status};
use crate::md::{Array, Level};
use anyhow::Result;
use paraid_engine::protocol::gears::status::Role;

/// Marks as write-mostly the sleepers that the gear leaves out, and no other sleeper.
pub fn steer_reads(set: &Status, arrays: &[Array]) -> Result<()> {
    steer_for_gear(set, arrays, set.gear.min(set.target))
}

pub fn steer_for_gear(set: &Status, arrays: &[Array], gear: u64) -> Result<()> {
    if set.hot_bytes == 0 {
        return Ok(());
    }
    let members = || {
        set.disks
            .iter()
            .filter_map(|disk| Some((disk, disk.member()?)))
    };
    let sleeps = |disk: &Slot| disk.lowest_gear > gear;
    // With every disk asleep, one member takes all reads, so that the zone holds each only once.
    let reader = members().all(|(disk, _)| sleeps(disk)).then_some(0);
    for array in arrays
        .iter()
        .filter(|array| array.level() == Some(Level::Raid1))
    {
        for (disk, member) in
            members().filter(|(disk, member)| disk.role == Role::Sleeper && array.trusts(member))
        {
            let is_wanted = sleeps(disk) && reader != Some(disk.slot);
            if array.state_of(&member).contains("write_mostly") != is_wanted {
                array.set_state(
                    &member,
                    if is_wanted {
                        "writemostly"
                    } else {
                        "-writemostly"
                    },
                )?;
            }
        }
    }
    Ok(())
}
