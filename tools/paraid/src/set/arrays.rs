// SPDX-License-Identifier: GPL-2.0

//! The md arrays on a set's members.

use super::{client::Set, status::Status};
use crate::md::{Array, Level, MemberFlag};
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
    let still_in_sync = failed.filter(|member| array.has_flag(member, MemberFlag::InSync));
    let (unnoticed, degraded) = (still_in_sync.count() as u64, array.number("degraded"));
    // RAID-10 refuses to fail a member that has the last copy of anything.
    let has_every_copy = array.level() == Some(Level::Raid10) && unnoticed == 0;
    !array.is_broken() && (degraded + unnoticed <= array.redundancy() || has_every_copy)
}

/// What the arrays on a set can lose, if one runs and the module takes such a report.
fn describe(set: &Status, arrays: &[Array]) -> Option<Report> {
    // After an upgrade the older module stays loaded, and would refuse the request.
    set.max_losses?;
    let running = || arrays.iter().filter(|array| array.is_running());
    let losses = |array: &Array| {
        let devices = sysfs::names(array.0.attribute("slaves")).into_iter();
        let outside = devices.filter(|name| set.members().all(|member| member.0 != *name));
        let needed = array.least_members().saturating_sub(outside.count() as u64);
        set.top_gear().saturating_sub(needed)
    };
    let safest = running().max_by_key(|array| array.redundancy())?;
    let byte = |number: u64| number.try_into().unwrap_or(u8::MAX);
    let report = Report {
        level: safest.level().map_or(0, |level| level as u8),
        redundancy: byte(safest.redundancy()),
        max_losses: byte(running().map(losses).max().unwrap_or(0)),
    };
    // An array that stopped meanwhile reads as all zeroes.
    safest.is_running().then_some(report)
}

/// Tells the module what the arrays on a set can lose, which it then stores.
pub fn report(client: &Set, set: &Status, arrays: &[Array]) -> Result<()> {
    if let Some(report) = describe(set, arrays) {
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::block::Device;
    use std::fs;

    const REPLY: &str = include_str!("../../../../rust/engine/tests/protocol/status.txt");

    /// Describes a running RAID-5 of four disks to the module that gave this reply.
    fn described_to(reply: &str) -> Option<Report> {
        let folder = tempfile::tempdir().unwrap();
        // A name that is an absolute path takes the place of sysfs.
        let array = Array(Device(folder.path().to_str().unwrap().into()));
        fs::create_dir(folder.path().join("md")).unwrap();
        for (name, value) in [
            ("array_state", "clean"),
            ("level", "raid5"),
            ("raid_disks", "4"),
        ] {
            array.write(name, value).unwrap();
        }
        describe(&Status::parse(reply, |_| None).unwrap(), &[array])
    }

    #[test]
    fn only_a_module_that_follows_md_gets_a_report() {
        let expected = Report {
            level: 5,
            redundancy: 1,
            max_losses: 1,
        };
        assert_eq!(described_to(REPLY), Some(expected));
        assert_eq!(described_to(&REPLY.replace(" max_losses=1", "")), None);
    }
}
