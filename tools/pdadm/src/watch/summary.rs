// SPDX-License-Identifier: GPL-2.0

//! What `status` and `top` both say about a set.

use super::energy::{Energy, JOULES_PER_KWH};
use super::table::{duration, percent};
use crate::md::{self, Array};
use crate::set::{Fields, Set};
use console::style;
use indicatif::HumanBytes;
use serde_json::Value;

/// Each value is its exit status from `mdadm --detail --test`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Health {
    Healthy = 0,
    Degraded = 1,
    Failed = 2,
}

impl Health {
    pub fn of(set: &Set) -> Self {
        let most = set.number("max_losses").max(set.number("tolerance"));
        let of_set = match set.failed_slots().next() {
            None if set.lost_bytes() == 0 => Self::Healthy,
            _ if set.failed_members() <= most && !md::needs_failed_disks(set) => Self::Degraded,
            _ => Self::Failed,
        };
        let of_array = |array: &Array| match array.read("array_state").as_str() {
            "broken" => Self::Failed,
            _ if array.is_degraded() => Self::Degraded,
            _ => Self::Healthy,
        };
        Array::on(set).iter().map(of_array).fold(of_set, Self::max)
    }
}

fn headline(set: &Set) -> String {
    let health = match Health::of(set) {
        Health::Healthy => style("healthy").green(),
        Health::Degraded => style("DEGRADED").yellow(),
        Health::Failed => style("FAILED").red(),
    };
    format!(
        "{}: {health}, gear {} of {}",
        style(set.name()).bold(),
        set["gear"],
        set.gears()
    )
}

fn gear(set: &Set) -> String {
    let mut text = match set.held_gear() {
        _ if set.failed_slots().next().is_some() => "top until the failed disk is replaced".into(),
        _ if set.flag("md_hold") => "top while md needs it".into(),
        _ if set.lost_bytes() > 0 => "top until the lost ranges are written".into(),
        _ if set.flag("stalled") => "top while a sector is bad".into(),
        Some(gear) => format!("held at {gear}"),
        None if set.flag("parked") => "parked".into(),
        None => "follows the load".to_owned(),
    };
    if set.has_barred_gears() {
        text += &format!("; md needs {} or higher", set["least_gear"]);
    }
    if set.flag("shifting") {
        text += &format!("; shifting to {}", set["target"]);
    } else if set.number("shifts") > 0 {
        text += &format!("; last shift: {}", set.text("reason"));
    }
    if set.number("leases") > u64::from(set.flag("md_hold")) {
        text += &format!("; leases: {}", set["leases"]);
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

fn replicas(set: &Set) -> String {
    let (stale, all) = (set.number("stale_bytes"), set.number("replica_bytes"));
    let hot = set.number("hot_bytes");
    let mut text = match stale {
        _ if hot > 0 => {
            format!(
                "hot zone {}, {} pinned",
                fill(set.number("hot_used_bytes"), hot),
                HumanBytes(set.number("pinned_bytes"))
            )
        }
        0 => format!("{}, up to date", HumanBytes(all)),
        _ => format!("{} of {} to refresh", HumanBytes(stale), HumanBytes(all)),
    };
    if set.flag("syncing") && stale > 0 {
        let rate = set["settings"].number("sync_kib_per_s").max(1);
        text += &format!("; {} or more left", duration(stale / 1024 / rate));
    }
    text
}

fn fill(used: u64, all: u64) -> String {
    format!("{}% of {} used", percent(used, all), HumanBytes(all))
}

fn energy(set: &Set) -> String {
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

pub fn lines(set: &Set) -> Vec<String> {
    let mut lines = vec![headline(set), row("gear", &gear(set))];
    lines.extend(
        Array::on(set)
            .iter()
            .map(|found| row("array", &array(found))),
    );
    lines.push(row("replicas", &replicas(set)));
    if set.flag("scrubbing") {
        let (done, repaired) = (set.number("scrub_done_bytes"), set.number("scrub_repaired"));
        lines.push(row(
            "scrub",
            &format!("{} compared, {repaired} repaired", HumanBytes(done)),
        ));
    }
    lines.push(row(
        "journal",
        &fill(
            set.number("journal_used_bytes"),
            set.number("journal_bytes"),
        ),
    ));
    lines.push(row("energy", &energy(set)));
    lines
}

pub fn disk_name(disk: &Value) -> String {
    disk.text("path")
        .strip_prefix("/dev/")
        .unwrap_or("-")
        .into()
}

pub fn power(disk: &Value) -> String {
    let word = style(disk.text("power"));
    match disk.text("power") {
        _ if disk.flag("failed") => style("FAILED").red(),
        "standby" => word.cyan(),
        "waking" => word.yellow(),
        _ => word,
    }
    .to_string()
}
