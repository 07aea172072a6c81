// SPDX-License-Identifier: GPL-2.0

//! The md arrays on a set's members.

use super::{client::Set, status::Status};
use crate::md::{Array, Level};
use crate::system::sysfs;
use anyhow::Result;
use paraid_engine::md::Report;
use paraid_engine::protocol::gears::request::Order;

pub fn on(set: &Status) -> Vec<Array> {
    let holders = set.members().flat_map(|member| member.holders());
    let mut arrays: Vec<_> = holders.map(Array).collect();
    arrays.sort();
    arrays.dedup();
    arrays.retain(|array| array.attribute("level").exists());
    arrays
}

/// Whether an array still has all of its data, without the set's failed members.
fn survives(array: &Array, set: &Status) -> bool {
    let failed = set
        .failed_slots()
        .filter_map(|slot| set.members().nth(slot));
    let still_in_sync = failed.filter(|member| array.state_of(member).contains("in_sync"));
    let (unnoticed, degraded) = (still_in_sync.count() as u64, array.number("degraded"));
    // RAID-10 refuses to fail a member that has the last copy of anything.
    let has_every_copy = array.level() == Some(Level::Raid10) && unnoticed == 0;
    array.read("array_state") != "broken"
        && (degraded + unnoticed <= array.redundancy() || has_every_copy)
}

/// Tells the module what the arrays on a set can lose, which it then stores.
pub fn report(client: &Set, set: &Status, arrays: &[Array]) -> Result<()> {
    let running = || arrays.iter().filter(|array| array.is_running());
    let losses = |array: &Array| {
        let devices = sysfs::names(array.0.attribute("slaves")).into_iter();
        let outside = devices.filter(|name| set.members().all(|member| member.0 != *name));
        let needed = array.least_members().saturating_sub(outside.count() as u64);
        set.top_gear().saturating_sub(needed)
    };
    let Some(safest) = running().max_by_key(|array| array.redundancy()) else {
        return Ok(());
    };
    let byte = |number: u64| number.try_into().unwrap_or(u8::MAX);
    let report = Report {
        level: safest.level().map_or(0, |level| level as u8),
        redundancy: byte(safest.redundancy()),
        max_losses: byte(running().map(losses).max().unwrap_or(0)),
    };
    // An array that stopped meanwhile reads as all zeroes.
    if safest.is_running() {
        client.call(Order::FollowMd(report))?;
    }
    Ok(())
}

/// Reports the arrays as they are now, without waiting for the monitor, and gives the new status.
pub fn report_now(client: &Set) -> Result<Status> {
    let set = client.status()?;
    report(client, &set, &on(&set))?;
    client.status()
}

/// Whether md may be unable to run without the disks that have failed.
pub fn needs_failed_disks(set: &Status) -> bool {
    let mut arrays = on(set);
    arrays.retain(Array::is_running);
    match arrays.is_empty() {
        true => set.failed_members() > set.tolerance,
        false => set.failed_members() > 0 && !arrays.iter().all(|array| survives(array, set)),
    }
}
