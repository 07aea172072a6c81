// SPDX-License-Identifier: GPL-2.0

//! The reply to `status`: lines of `kind key=value...`.

use super::platform::Kernel;
use crate::engine::gears::layout::NATIVE_OFFSET;
use crate::engine::gears::ledger::Method;
use crate::engine::gears::set::{DiskStatus, Power, Set, Status};
use crate::engine::gears::slots::has;
use core::fmt::{Result, Write};
use core::sync::atomic::Ordering::SeqCst;

pub(super) fn write(engine: &Set<Kernel>, number: usize, out: &mut dyn Write) -> Result {
    let status = engine.status();
    let drives = engine.platform().members.iter().enumerate();
    let mut working = drives
        .filter(|(slot, _)| !has(status.state.failed, *slot))
        .filter_map(|(_, member)| member.drive.as_ref());
    write_set(
        &status,
        working.any(|drive| !drive.spindle.has_obeyed()),
        out,
    )?;
    writeln!(out, "\nsettings {}", status.state.settings)?;
    (0..engine.geometry().slots())
        .try_for_each(|slot| write_disk(engine, &status, number, slot, out))
}

fn write_numbers(fields: &[(&str, u64)], out: &mut dyn Write) -> Result {
    fields
        .iter()
        .try_for_each(|(key, value)| write!(out, " {key}={value}"))
}

fn write_set(status: &Status<'_>, spindles_move: bool, out: &mut dyn Write) -> Result {
    let (state, geometry) = (status.state, &status.state.geometry);
    write!(out, "set name={} uuid=", state.name.as_str())?;
    state
        .uuid
        .iter()
        .try_for_each(|byte| write!(out, "{byte:02x}"))?;
    let mode = if state.held.is_some() { "held" } else { "auto" };
    write!(out, " mode={mode} reason={} gears", status.reason)?;
    for (at, gear) in geometry.gears().enumerate() {
        write!(out, "{}{gear}", if at == 0 { '=' } else { ',' })?;
    }
    out.write_str(" windows")?;
    if state.windows.iter().all(|window| window.minutes == 0) {
        out.write_str("=none")?;
    } else {
        for (at, window) in state.windows.iter().enumerate() {
            write!(
                out,
                "{}{}/{}/{}/{}",
                if at == 0 { '=' } else { ',' },
                window.start_minute,
                window.minutes,
                window.gear,
                window.weekdays
            )?;
        }
    }
    let fields: [(&str, u64); 29] = [
        ("level", state.level.into()),
        ("tolerance", state.tolerance() as u64),
        ("max_losses", state.max_losses() as u64),
        ("least_gear", status.least_gear as u64),
        ("gear", status.gear as u64),
        ("target", status.target as u64),
        ("held", state.held.unwrap_or(0) as u64),
        ("shifting", (status.shifting || spindles_move).into()),
        ("syncing", status.syncing.into()),
        ("stalled", status.stalled.into()),
        ("parked", status.parked.into()),
        ("shifts", status.shifts),
        ("leases", status.leases as u64),
        ("md_hold", status.md_hold.into()),
        ("scrubbing", status.scrubbing.into()),
        ("scrub_done_bytes", status.scrub_done_bytes),
        ("scrub_repaired", status.scrub_repaired),
        ("member_bytes", geometry.member_bytes()),
        ("native_offset", NATIVE_OFFSET),
        ("stale_bytes", status.stale_bytes),
        ("replica_bytes", status.replica_bytes),
        ("replica_permille", geometry.hot_permille().into()),
        ("hot_bytes", geometry.hot_bytes()),
        ("hot_used_bytes", status.hot_used_bytes),
        ("pinned_bytes", status.pinned_bytes),
        ("journal_used_bytes", status.journal_used_bytes),
        ("journal_bytes", geometry.journal_bytes()),
        ("journal_ranges", status.journal_ranges.into()),
        ("journal_ranges_max", state.settings.journal_ranges.into()),
    ];
    write_numbers(&fields, out)
}

fn write_disk(
    engine: &Set<Kernel>,
    status: &Status<'_>,
    number: usize,
    slot: usize,
    out: &mut dyn Write,
) -> Result {
    let geometry = engine.geometry();
    let disk: DiskStatus<'_> = engine.disk_status(slot).ok_or(core::fmt::Error)?;
    let spindle = engine.platform().drive(slot).map(|drive| &drive.spindle);
    let (major, minor) = spindle.map_or((0, 0), |spindle| spindle.bdev.devt());
    write!(out, "disk slot={slot} dev={major}:{minor} member=")?;
    if slot < geometry.disks() {
        write!(out, "paraid{number}d{slot}")?;
    } else {
        out.write_str("none")?;
    }
    let power = match disk.power {
        Power::Waking => "waking",
        Power::Standby if spindle.is_none_or(|spindle| spindle.has_obeyed()) => "standby",
        Power::Standby | Power::Active => "active",
    };
    let control = match spindle.and_then(|spindle| spindle.control()) {
        None => "none",
        Some((_, Method::Ata)) => "ata",
        Some(_) => "scsi",
    };
    let role = if has(geometry.host_slots(), slot) {
        "host"
    } else {
        "sleeper"
    };
    let wakes_in = geometry
        .gears()
        .find(|&gear| has(geometry.awake(gear), slot));
    let [short, medium, long] = status.monitor.percent(slot);
    let ledger = disk.ledger;
    write!(
        out,
        " power={power} control={control} method={} role={role}",
        ledger.method.name()
    )?;
    write!(
        out,
        " woke_for={} busy_percent={short},{medium},{long}",
        disk.woke_for
    )?;
    let (state, lost) = (status.state, engine.lost_ranges(slot).iter());
    let fields: [(&str, u64); 14] = [
        ("failed", has(state.failed, slot).into()),
        ("behind", has(state.failed & state.journalled, slot).into()),
        ("holds_journal", has(state.mirrors, slot).into()),
        (
            "lost_bytes",
            lost.map(|range| range.end - range.start).sum(),
        ),
        ("unknown_loss", has(state.unknown_loss, slot).into()),
        ("least_bytes", geometry.least_bytes(slot)),
        ("lowest_gear", wakes_in.unwrap_or(0) as u64),
        (
            "confirmed",
            spindle
                .is_some_and(|spindle| spindle.confirmed.load(SeqCst))
                .into(),
        ),
        ("cycles", ledger.cycles.into()),
        ("cycles_today", disk.cycles_today.into()),
        ("outside_wakes", ledger.outside_wakes.into()),
        ("active_s", ledger.active_ms / 1000),
        ("standby_s", ledger.standby_ms / 1000),
        ("waking_s", ledger.waking_ms / 1000),
    ];
    write_numbers(&fields, out)?;
    writeln!(out)
}
