// SPDX-License-Identifier: GPL-2.0

//! What `status`, `top` and `doctor` say about a set.

use crate::quantity::{duration, percent};
use console::style;
use indicatif::HumanBytes;
use paraid::set::{arrays, volume::link, Energy, Health, Slot, Status};
use paraid::{md::Array, power::JOULES_PER_KWH};
use paraid_engine::protocol::field::Word;
use paraid_engine::protocol::gears::status::{Condition, Power};

pub const NONE_RUNNING: &str = "No set is running: pdadm assemble --scan starts those found.";

fn headline(set: &Status) -> String {
    let health = match Health::of(set) {
        Health::Healthy => style("healthy").green(),
        Health::Degraded => style("DEGRADED").yellow(),
        Health::Failed => style("FAILED").red(),
    };
    format!(
        "{}: {health}, gear {} of {}",
        style(set.name()).bold(),
        set.gear,
        set.gear_list()
    )
}

fn gear(set: &Status) -> String {
    let mut text = match set.held_gear() {
        _ if set.failed_slots().next().is_some() => "top until the failed disk is replaced".into(),
        _ if set.md_hold => "top while md needs it".into(),
        _ if set.volume.is_some() && set.volume_device().is_none() => {
            "top until the volume starts".into()
        }
        _ if set.volume_state() == Condition::Stalled => "top until the volume is drained".into(),
        _ if set.lost_bytes() + set.volume_lost_bytes() > 0 => {
            "top until the lost ranges are written".into()
        }
        _ if set.stalled => "top while a sector is bad".into(),
        Some(gear) => format!("held at {gear}"),
        None if set.parked => "parked".into(),
        None => "follows the load".to_owned(),
    };
    if let Some(least) = set.least_safe_gear() {
        text += &format!("; md needs {least} or higher");
    }
    if set.shifting {
        text += &format!("; shifting to {}", set.target);
    } else if set.shifts > 0 {
        text += &format!("; last shift: {}", set.reason.as_str());
    }
    if set.leases > u64::from(set.md_hold) {
        text += &format!("; leases: {}", set.leases);
    }
    text
}

fn array(array: &Array) -> String {
    let mut text = format!("{}, {}", array.0, array.read("level"));
    if array.is_degraded() {
        text += ", degraded";
    }
    if let Some((action, (done, total))) = array.activity().zip(array.progress()) {
        text += &format!(", {action} at {}%", percent(done, total));
        if let Some(seconds) =
            (total.saturating_sub(done) / 2).checked_div(array.number("sync_speed"))
        {
            text += &format!(", {} left", duration(seconds));
        }
    }
    text
}

fn volume(set: &Status) -> Option<String> {
    let path = link(set.name()).display().to_string();
    Some(match set.volume_state() {
        Condition::Absent => return None,
        Condition::Stopped => "stopped".into(),
        Condition::Behind => "stopped, with writes in the journal".into(),
        Condition::Converting => "half made or half removed: its start removes it".into(),
        Condition::Direct => path,
        Condition::Journalled => path + ", writing to the journal",
        Condition::Draining => path + ", draining",
        Condition::Stalled => path + ", cannot be drained",
    })
}

fn replicas(set: &Status) -> String {
    let (stale, all) = (set.stale_bytes, set.replica_bytes);
    let hot = set.hot_bytes;
    let mut text = match stale {
        _ if hot > 0 => {
            format!(
                "hot zone {}, {} pinned",
                fill(set.hot_used_bytes, hot),
                HumanBytes(set.pinned_bytes)
            )
        }
        0 => format!("{}, up to date", HumanBytes(all)),
        _ => format!(
            "{}% covered, {} of {} to refresh",
            u128::from(all - stale.min(all)) * 100 / u128::from(all.max(1)),
            HumanBytes(stale),
            HumanBytes(all)
        ),
    };
    if set.syncing && stale > 0 {
        let rate = u64::from(set.settings.sync_kib_per_s).max(1);
        text += &format!("; {} or more left", duration(stale / 1024 / rate));
    }
    text
}

fn fill(used: u64, all: u64) -> String {
    format!("{}% of {} used", percent(used, all), HumanBytes(all))
}

fn energy(set: &Status) -> String {
    let energy = Energy::of(set);
    format!(
        "{:.1} W now, {:.1} W if always on, {:.2} kWh saved (modelled)",
        energy.watts,
        energy.always_on_watts,
        energy.joules_saved / JOULES_PER_KWH
    )
}

pub fn row(label: &str, text: &str) -> String {
    format!("  {label:9} {text}")
}

pub fn lines(set: &Status) -> Vec<String> {
    let mut lines = vec![headline(set), row("gear", &gear(set))];
    lines.extend(
        arrays::on(set)
            .iter()
            .map(|found| row("array", &array(found))),
    );
    lines.extend(volume(set).map(|text| row("volume", &text)));
    lines.push(row("replicas", &replicas(set)));
    for disk in &set.disks {
        if let Some(left_bytes) = disk.copy_left_bytes {
            lines.push(row(
                "copy",
                &format!(
                    "slot {} to its successor, {} left",
                    disk.slot,
                    HumanBytes(left_bytes)
                ),
            ));
        }
    }
    if set.scrubbing {
        let (done, repaired) = (set.scrub_done_bytes, set.scrub_repaired);
        lines.push(row(
            "scrub",
            &format!("{} compared, {repaired} repaired", HumanBytes(done)),
        ));
    }
    lines.push(row(
        "journal",
        &fill(set.journal_used_bytes, set.journal_bytes),
    ));
    lines.push(row("energy", &energy(set)));
    lines
}

pub fn disk_name(disk: &Slot) -> String {
    let path = disk.path().unwrap_or_default();
    path.strip_prefix("/dev/").unwrap_or("-").into()
}

pub fn power(disk: &Slot) -> String {
    let word = style(Word(&disk.power));
    match disk.power {
        _ if disk.failed => style("FAILED").red().to_string(),
        Power::Standby => word.cyan().to_string(),
        Power::Waking => word.yellow().to_string(),
        Power::Active => word.to_string(),
    }
}
