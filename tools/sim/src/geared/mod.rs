// SPDX-License-Identifier: GPL-2.0

//! The `paraid` policy: the module's own engine, between the models of md and of the disks.

mod contents;
mod machine;
mod owner;
mod platform;
mod volume;

use crate::units::{DAY, MILLISECOND};
use crate::world::{Outcome, World};
use crate::{disk::Disk, raid::Piece, setup::Setup, trace::Trace};
use anyhow::{anyhow, ensure, Result};
use contents::Contents;
use machine::{Gates, Machine};
use paraid_engine::address::MemberOffset;
use paraid_engine::common::task::Lock;
use paraid_engine::gate::Gate;
use paraid_engine::layout::Geometry;
use paraid_engine::request::MemberRange;
use paraid_engine::set::{control, Set, Task, Tasks};
use paraid_engine::superblock::{Name, Superblock, VolumeLabel};
use paraid_engine::Error;
use platform::Simulated;
use std::ops::Range;

/// Gives up on an array that has served nothing for this long while requests wait.
const STUCK_NS: u64 = DAY;

/// The superblock of a set that starts in top gear, with fresh replicas or an empty hot zone.
fn superblock(geometry: Geometry, setup: &Setup) -> Result<Superblock, Error> {
    let new = Superblock::new(
        [0; 16],
        Name::new("sim")?,
        setup.raid.level as u8,
        geometry,
        0,
    );
    Ok(Superblock {
        blank: true,
        settings: setup.settings,
        volume: setup.volume.then(VolumeLabel::default),
        ..new
    })
}

/// Pins ranges of the array, with their parity as `pdadm pin` does.
async fn pin(set: &mut Task<'_, &Simulated<'_>>, setup: &Setup) -> Result<()> {
    if setup.pins.is_empty() {
        return Ok(());
    }
    let geometry = set.geometry();
    let refusal = format!(
        "cannot pin that in a hot zone of {} MiB",
        geometry.hot_bytes() >> 20
    );
    let bytes = setup.pins.iter().fold(0u64, |sum, range| {
        sum.saturating_add(range.end - range.start)
    });
    ensure!(
        bytes / geometry.disks() as u64 <= geometry.hot_bytes(),
        "{refusal}: pin less, or raise --replica-size"
    );
    let inside = |range: &Range<u64>| {
        range.end < 1 << 56 && setup.raid.member_bytes(range.end) <= geometry.member_bytes()
    };
    ensure!(
        setup.pins.iter().all(inside),
        "a pinned range ends past the array: pin less, or raise --disk-size"
    );
    let mut pieces: Vec<Piece> = setup
        .pins
        .iter()
        .flat_map(|range| setup.raid.footprint(range.clone()))
        .collect();
    pieces.sort_unstable_by_key(|piece| (piece.member, piece.offset));
    pieces.dedup();
    set.pin(pieces.iter().map(
        |&Piece {
             member,
             offset,
             len,
         }| MemberRange {
            member,
            offset: MemberOffset(offset),
            len,
        },
    ))
    .await
    .map_err(|error| anyhow!("{refusal}: {error}"))
}

pub fn replay(trace: &Trace, setup: &Setup, geometry: Geometry) -> Result<Outcome> {
    let explain = |error: Error| anyhow!("{error}");
    let gates = (0..geometry.disks()).map(|_| Gate::new(&geometry));
    let gates = gates.chain(setup.volume.then(Gate::for_volume));
    let gates = Gates {
        all: gates.collect::<Result<_, _>>().map_err(explain)?,
        members: geometry.disks(),
        volume_slot: setup.volume.then_some(geometry.volume_slot()),
    };
    let mut world = World::new(trace, setup.raid, setup.profile);
    world
        .disks
        .resize_with(geometry.slots(), || Disk::new(setup.replica_profile));
    let simulated = Simulated {
        machine: Machine::new(world, &gates, geometry.host_slots()).into(),
        gates: &gates,
        geometry,
        stripe_bytes: setup.raid.stripe_bytes(),
        chunk_bytes: setup.raid.chunk_bytes,
        contents: Contents::new(geometry).into(),
        has_begun: false.into(),
        shifts: Default::default(),
        has_failed: false.into(),
    };
    let state = superblock(geometry, setup).map_err(explain)?;
    let set = Lock::new(Set::new(&simulated, &state).map_err(explain)?);
    let mut tasks = Set::tasks(&set).map_err(explain)?;
    let start = async |task: &mut Task<_>| {
        task.start(false).await.map_err(explain)?;
        if setup.volume {
            task.start_volume([0; 16], false).await.map_err(explain)?;
        }
        pin(task, setup).await
    };
    control(&set, start, || _ = tasks.turn())?;
    simulated.has_begun.set(true);
    loop {
        let wait_ms = tasks.turn();
        ensure!(
            !simulated.has_failed.get(),
            "a simulated disk failed: wake_timeout_s must be over the profile's spin_up_s"
        );
        let mut machine = simulated.machine.borrow_mut();
        if machine.world.is_over() {
            let outcome = machine.world.finish()?;
            drop(machine);
            return Ok(Outcome {
                shifts: simulated.shifts.take(),
                shift_count: set.lock().status().shifts,
                ..outcome
            });
        }
        let now_ns = machine.world.now_ns;
        ensure!(
            machine.stalled_ns() < STUCK_NS,
            "the set served no request for a day: are its settings sound?"
        );
        if wait_ms > 0 {
            let deadline_ns = now_ns + u64::from(wait_ms) * MILLISECOND;
            machine.run_while(deadline_ns, |machine| {
                !machine.has_news && !machine.world.is_over()
            });
        }
        machine.has_news = false;
    }
}
