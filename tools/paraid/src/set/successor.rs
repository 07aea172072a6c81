// SPDX-License-Identifier: GPL-2.0

//! Follows the copy of a working disk to its successor, and has that take over.

use super::{client::Set, status::Status, wait::Progress};
use crate::block::Device;
use crate::system::runtime;
use anyhow::{ensure, Result};
use paraid_engine::protocol::{field, gears::request::Order};
use paraid_engine::request::Consent;
use std::{thread, time::Duration};

const POLL: Duration = Duration::from_millis(200);

/// See [`Order::Replace`].
pub fn order(client: &Set, slot: usize, device: field::Device) -> Result<()> {
    let consent = Consent::Strict;
    client
        .call(Order::Replace {
            slot,
            device,
            consent,
        })
        .map(drop)
}

/// The slot whose copy is ready, and its successor.
pub fn ready(set: &Status) -> Option<(usize, field::Device)> {
    let disk = set
        .disks
        .iter()
        .find(|disk| disk.copy_ready == Some(true))?;
    Some((disk.slot, disk.successor?))
}

/// Both `pdadm replace` and the monitor do this, as a copy can outlast either.
pub fn take_over_if_ready(client: &Set) -> Result<()> {
    let _lock = runtime::lock(runtime::open(client.name(), "successor")?)?;
    ready(&client.status()?).map_or(Ok(()), |(slot, successor)| order(client, slot, successor))
}

/// Returns when the successor is in the slot.
pub fn see_through(
    client: &Set,
    slot: usize,
    successor: &Device,
    progress: Progress,
) -> Result<()> {
    loop {
        let taken_over = take_over_if_ready(client);
        let set = client.status()?;
        ensure!(
            set.slot_of(successor) != Some(slot) || !set.disk(slot)?.failed,
            "{successor} failed as it took over: put the old disk back, with pdadm replace {} {slot} DISK",
            client.name()
        );
        taken_over?;
        let Some(left_bytes) = set.disk(slot)?.copy_left_bytes else {
            ensure!(
                set.slot_of(successor) == Some(slot),
                "the copy was given up, and the old disk keeps its slot: see the kernel log"
            );
            return Ok(());
        };
        progress("Copying", left_bytes);
        thread::sleep(POLL);
    }
}
