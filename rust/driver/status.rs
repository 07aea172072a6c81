// SPDX-License-Identifier: GPL-2.0

//! The reply to `status`: lines of `kind key=value...`.

use super::{drive::Drive, Running};
use crate::engine::layout::NATIVE_OFFSET;
use core::fmt::{Result, Write};

pub(super) fn write(set: &Running, out: &mut dyn Write) -> Result {
    let engine = set.worker.engine.lock();
    let status = engine.status();
    let (state, geometry) = (status.state, &status.state.geometry);
    write!(
        out,
        "set name={} level={} tolerance={} gears",
        state.name.as_str(),
        state.level,
        geometry.tolerance()
    )?;
    for (at, gear) in geometry.gears().enumerate() {
        write!(out, "{}{gear}", if at == 0 { '=' } else { ',' })?;
    }
    let shifting = status.gear != status.target || !status.waking.is_empty();
    let fields: [(&str, u64); 12] = [
        ("gear", status.gear as u64),
        ("target", status.target as u64),
        ("held", state.held.unwrap_or(0) as u64),
        ("shifting", shifting.into()),
        ("syncing", status.syncing.into()),
        ("shifts", status.shifts),
        ("member_bytes", geometry.member_bytes()),
        ("native_offset", NATIVE_OFFSET),
        ("stale_bytes", status.stale_bytes),
        ("replica_bytes", status.replica_bytes),
        ("journal_used_bytes", status.journal_used_bytes),
        ("journal_bytes", geometry.journal_bytes()),
    ];
    fields
        .iter()
        .try_for_each(|(key, value)| write!(out, " {key}={value}"))?;
    writeln!(out, "\nsettings {}", state.settings)?;

    for (slot, member) in set.worker.members.iter().enumerate() {
        let drive = member.drive.as_ref();
        let (major, minor) = drive.map_or((0, 0), |drive| drive.bdev.devt());
        let control = drive.and_then(Drive::power).map_or("none", |_| "scsi");
        let power = if slot < status.gear {
            "active"
        } else if status.waking.contains(&slot) {
            "waking"
        } else {
            "standby"
        };
        let failed = (state.failed >> slot) & 1;
        let [short, medium, long] = status.monitor.percent(slot);
        write!(
            out,
            "disk slot={slot} dev={major}:{minor} member=paraid{}d{slot}",
            set.number
        )?;
        writeln!(
            out,
            " failed={failed} power={power} control={control} busy_percent={short},{medium},{long}"
        )?;
    }
    Ok(())
}
