// SPDX-License-Identifier: GPL-2.0

//! Fills in the reply to `status`.

use super::platform::Kernel;
use crate::engine::gears::layout::NATIVE_OFFSET;
use crate::engine::gears::ledger::Method;
use crate::engine::gears::set::{self, Set, Status};
use crate::engine::gears::slots::has;
use crate::engine::protocol::field::{Bounded, Text, Uuid};
use crate::engine::protocol::gears::status::{
    DiskStatus, Line, Member, Mode, Power, PowerControl, Role, SetStatus, VolumeName, VolumeStatus,
    Windows,
};
use core::fmt::{Error, Write};
use core::sync::atomic::Ordering::SeqCst;

#[inline(never)]
pub(super) fn write(engine: &Set<Kernel>, number: usize, out: &mut dyn Write) -> Result<(), Error> {
    let status = engine.status();
    let drives = engine.platform().drives.iter().enumerate();
    let mut working = drives
        .filter(|(slot, _)| !has(status.state.failed, *slot))
        .filter_map(|(_, drive)| drive.as_ref());
    let power_changing = working.any(|drive| !drive.spindle.is_settled());
    of_set(&status, power_changing)?.write_to(out)?;
    status.state.settings.write_to(out)?;
    (0..engine.geometry().slots())
        .try_for_each(|slot| of_disk(engine, &status, number, slot)?.write_to(out))?;
    of_volume(engine, &status, number).map_or(Ok(()), |volume| volume.write_to(out))
}

fn of_volume(engine: &Set<Kernel>, status: &Status<'_>, number: usize) -> Option<VolumeStatus> {
    let slot = engine.geometry().volume_slot();
    Some(VolumeStatus {
        state: status.volume,
        array: Uuid(status.state.volume?.array),
        device: VolumeName(number),
        slot,
        bytes: engine.volume_bytes(),
        lost_bytes: lost_bytes(engine, slot),
        unknown_loss: has(status.state.unknown_loss, slot),
    })
}

fn lost_bytes(engine: &Set<Kernel>, slot: usize) -> u64 {
    engine
        .lost_ranges(slot)
        .iter()
        .map(|range| range.end - range.start)
        .sum()
}

fn of_set(status: &Status<'_>, power_changing: bool) -> Result<SetStatus, Error> {
    let (state, geometry) = (status.state, &status.state.geometry);
    Ok(SetStatus {
        name: state.name,
        uuid: Uuid(state.uuid),
        mode: state.held.map_or(Mode::Auto, |_| Mode::Held),
        reason: Text::new(status.reason)?,
        gears: Bounded::new(geometry.gears().map(|gear| gear as u8)).ok_or(Error)?,
        windows: Windows(state.windows),
        level: state.level,
        tolerance: state.tolerance() as u64,
        max_losses: Some(state.max_losses() as u64),
        least_gear: Some(status.least_gear as u64),
        gear: status.gear as u64,
        target: status.target as u64,
        held: state.held.unwrap_or(0) as u64,
        shifting: status.shifting || power_changing,
        syncing: status.syncing,
        stalled: status.stalled,
        parked: status.parked,
        shifts: status.shifts,
        leases: status.leases as u64,
        md_hold: status.md_hold,
        scrubbing: status.scrubbing,
        scrub_done_bytes: status.scrub_done_bytes,
        scrub_repaired: status.scrub_repaired,
        member_bytes: geometry.member_bytes(),
        native_offset: NATIVE_OFFSET,
        stale_bytes: status.stale_bytes,
        replica_bytes: status.replica_bytes,
        covered_bytes: Some(status.covered_bytes),
        replica_permille: geometry.hot_permille(),
        hot_bytes: geometry.hot_bytes(),
        hot_used_bytes: status.hot_used_bytes,
        pinned_bytes: status.pinned_bytes,
        journal_used_bytes: status.journal_used_bytes,
        journal_bytes: geometry.journal_bytes(),
        journal_ranges: status.journal_ranges,
        journal_ranges_max: state.settings.journal_ranges,
    })
}

fn of_disk(
    engine: &Set<Kernel>,
    status: &Status<'_>,
    number: usize,
    slot: usize,
) -> Result<DiskStatus, Error> {
    let (state, geometry) = (status.state, engine.geometry());
    let disk: set::DiskStatus<'_> = engine.disk_status(slot).ok_or(Error)?;
    let ledger = disk.ledger;
    let spindle = engine.platform().drive(slot).map(|drive| &drive.spindle);
    let copy = status.copy.filter(|copy| copy.slot == slot);
    let wakes_in = geometry
        .gears()
        .find(|&gear| has(geometry.awake(gear), slot));
    Ok(DiskStatus {
        slot,
        dev: spindle.map_or((0, 0), |spindle| spindle.bdev.devt()),
        member: match slot < geometry.disks() {
            true => Member::Disk { set: number, slot },
            false => Member::None,
        },
        power: match disk.power {
            Power::Standby if spindle.is_some_and(|it| !it.is_settled()) => Power::Active,
            power => power,
        },
        control: match spindle.and_then(|spindle| spindle.control()) {
            None => PowerControl::None,
            Some((_, Method::Ata)) => PowerControl::Ata,
            Some(_) => PowerControl::Scsi,
        },
        method: ledger.method,
        role: match has(geometry.host_slots(), slot) {
            true => Role::Host,
            false => Role::Sleeper,
        },
        woke_for: Text::new(disk.woke_for)?,
        busy_percent: Bounded::new(status.averages.percent(slot)).ok_or(Error)?,
        failed: has(state.failed, slot),
        behind: Some(has(state.failed & state.journalled, slot)),
        holds_journal: Some(has(state.mirrors, slot)),
        lost_bytes: Some(lost_bytes(engine, slot)),
        last_lost_read: engine.last_lost_read(slot).map(|offset| offset.0),
        unknown_loss: Some(has(state.unknown_loss, slot)),
        least_bytes: Some(geometry.least_bytes(slot)),
        lowest_gear: wakes_in.unwrap_or(0) as u64,
        confirmed: spindle.is_some_and(|spindle| spindle.confirmed.load(SeqCst)),
        cycles: ledger.cycles,
        cycles_today: disk.cycles_today,
        outside_wakes: ledger.outside_wakes,
        active_s: ledger.active_ms / 1000,
        standby_s: ledger.standby_ms / 1000,
        waking_s: ledger.waking_ms / 1000,
        successor: copy
            .and(engine.platform().incoming.as_ref())
            .map(|drive| drive.bdev().devt()),
        copy_left_bytes: copy.map(|copy| copy.left_bytes),
        copy_ready: copy.map(|copy| copy.is_ready),
    })
}
