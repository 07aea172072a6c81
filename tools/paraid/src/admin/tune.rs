// SPDX-License-Identifier: GPL-2.0

//! Changes how a running set behaves.

use crate::set::wait::{self, Progress};
use crate::set::{arrays, mirrors, Set, Status};
use crate::{pin::warm, units};
use anyhow::Result;
use paraid_engine::ledger::Method;
use paraid_engine::protocol::gears::request::{add_gear, Order, TOP};

/// Holds a gear, which may be [`TOP`], or with none follows the load. Waits if it has `progress`.
pub fn shift(name: &str, gear: Option<usize>, progress: Option<Progress>) -> Result<()> {
    let client = Set::open(name)?;
    let set = arrays::report_now(&client)?;
    client.call(Order::Shift(gear))?;
    // A module that does not know this order builds every replica anyway.
    if gear.is_some() && progress.is_some() && set.covered_bytes.is_some() {
        client.call(Order::Fill)?;
    }
    let waited = match (gear, progress) {
        (_, None) => return Ok(()),
        (None, Some(progress)) => wait::until_settled(&client, progress).map(drop),
        (Some(TOP), Some(progress)) => wait::until_gear(&client, set.top_gear(), progress),
        (Some(gear), Some(progress)) => wait::until_gear(&client, gear as u64, progress),
    };
    // The monitor does this too, but perhaps not before the caller's next read.
    let set = waited.and_then(|()| client.status())?;
    mirrors::steer_reads(&set, &arrays::on(&set))
}

/// Each setting is `KEY=VALUE`, and may have a unit.
pub fn configure(name: &str, settings: &[String]) -> Result<()> {
    let plain = units::set_settings(settings)?;
    Set::open(name)?
        .call(Order::Set(plain.split_ascii_whitespace()))
        .map(drop)
}

pub fn choose_power_method(name: &str, slot: usize, method: Method) -> Result<()> {
    let client = Set::open(name)?;
    client.status()?.disk(slot)?;
    client.call(Order::Power(slot, method)).map(drop)
}

/// Gives an order that makes the set copy data, and returns when that is done.
fn settle_after(order: Order, name: &str, progress: Progress) -> Result<Status> {
    let client = Set::open(name)?;
    client.call(order)?;
    wait::until_settled(&client, progress)
}

pub fn sync(name: &str, progress: Progress) -> Result<Status> {
    let client = Set::open(name)?;
    // Before the scan's lease, so that the wake is put down to the sync.
    client.call(Order::Sync)?;
    progress("Finding metadata and small files", 0);
    warm::scan(&client)?;
    // Top gear is no longer needed for the scan, and the sync holds it by itself.
    client.call(Order::Release)?;
    wait::until_settled(&client, progress)
}

pub fn rotate(name: &str, progress: Progress) -> Result<Status> {
    settle_after(Order::Rotate, name, progress)
}

pub fn scrub(name: &str, progress: Progress) -> Result<Status> {
    let client = Set::open(name)?;
    client.call(Order::Scrub)?;
    wait::until_scrubbed(&client, progress)
}

/// What is not given stays as it is. Gives the status before and after.
pub fn regear(
    name: &str,
    gears: &[usize],
    replica_permille: Option<u16>,
    journal_mib: Option<u32>,
    progress: Progress,
) -> Result<[Status; 2]> {
    let before = Set::open(name)?.status()?;
    let gear_mask = match gears {
        [] => before
            .gears
            .iter()
            .map(|&gear| gear.into())
            .try_fold(0, add_gear),
        _ => gears.iter().copied().try_fold(0, add_gear),
    }?;
    let permille = replica_permille.unwrap_or(before.replica_permille);
    let lowest = before.gears.first().map(|&gear| usize::from(gear));
    let is_full_anew = permille == 0
        && (journal_mib.is_some() || gears.first().is_some_and(|&gear| Some(gear) != lowest));
    if permille != before.replica_permille || (is_full_anew && before.hot_bytes == 0) {
        super::grow::ensure_members_may_grow(&before)?;
    }
    let after = settle_after(
        Order::Regear {
            gear_mask,
            permille,
            journal_mib,
        },
        name,
        progress,
    )?;
    Ok([before, after])
}
