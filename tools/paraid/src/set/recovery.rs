// SPDX-License-Identifier: GPL-2.0

//! What a set has lost, and the steps that bring back the most.

use super::status::{links, Status};
use super::{arrays, client::Set};
use crate::control;
use crate::md::{Array, Span};
use anyhow::{Context, Result};
use indicatif::HumanBytes;
use paraid_engine::protocol::gears::reply::LostRange;
use paraid_engine::protocol::gears::{request::Order, status::Condition};

/// The ranges of the members that give read errors until they are written.
pub fn lost_ranges(set: &Status) -> Result<Vec<Span>> {
    lost_ranges_of(set, set.slots(|disk| disk.lost_bytes > Some(0)).slots())
}

/// The same for the volume.
pub fn lost_volume_ranges(set: &Status) -> Result<Vec<Span>> {
    let damaged = set.volume.iter().filter(|volume| volume.lost_bytes > 0);
    lost_ranges_of(set, damaged.map(|volume| volume.slot))
}

fn lost_ranges_of(set: &Status, slots: impl Iterator<Item = usize>) -> Result<Vec<Span>> {
    let mut ranges = Vec::new();
    for slot in slots {
        let (client, mut next) = (Set::open(set.name())?, Some(0));
        while let Some(from) = next.take() {
            for LostRange { offset, len } in lost_ranges_from(&client, slot, from)? {
                ranges.push(Span { slot, offset, len });
                next = Some(offset + len);
            }
        }
    }
    Ok(ranges)
}

/// The first lost range of a member that ends after `from`.
pub(crate) fn lost_range_from(set: &Status, slot: usize, from: u64) -> Result<Option<LostRange>> {
    let ranges = lost_ranges_from(&Set::open(set.name())?, slot, from)?;
    Ok(ranges.first().copied())
}

/// As many of them as one reply holds.
fn lost_ranges_from(client: &Set, member: usize, from: u64) -> Result<Vec<LostRange>> {
    let reply = client.call(Order::Lost { member, from })?;
    let parse = |line| LostRange::parse(line).context(control::BAD_REPLY);
    reply.lines().map(parse).collect()
}

/// The command that starts md again after more members failed than it could bear. mdadm gives up at
/// a member that it cannot read, so the slots in `without` are left out.
pub fn forced_md_assembly(set: &Status, array: Option<&Array>, without: &[usize]) -> String {
    let array = array.map_or("ARRAY".into(), |array| array.0.to_string());
    let slots = (0..set.members().count()).filter(|slot| !without.contains(slot));
    let slots: Vec<_> = slots.map(|slot| slot.to_string()).collect();
    let members = match &slots[..] {
        [only] => only.clone(),
        _ if without.is_empty() => "*".into(),
        _ => format!("{{{}}}", slots.join(",")),
    };
    let links = links(set.name());
    format!(
        "mdadm --assemble --force --run {array} {}/{members}",
        links.display()
    )
}

/// Lines for the administrator. No step in them destroys anything.
pub fn advice(set: &Status) -> Vec<String> {
    let (name, arrays) = (set.name(), arrays::on(set));
    let mut lines = losses(set);
    if !arrays::needs_failed_disks(set) {
        if set.lost_bytes() > 0 && set.failed_members() > 0 {
            lines.push(
                "An old disk that comes back may have those ranges: try it before a new one."
                    .into(),
            );
        } else if set.lost_bytes() > 0 {
            let repair = |array: &Array| format!("Next: mdadm --action=repair {}", array.0);
            lines.extend(arrays.iter().map(repair));
        }
        let replace = |slot| format!("Next: pdadm replace {name} {slot} DISK");
        lines.extend(in_order_of_return(set).map(replace));
        return lines;
    }
    lines
        .push("md needs the failed disks. Put no new disk in their place: bring them back.".into());
    // It holds the array. If it has stalled, that step is there already.
    if set.volume_device().is_some() && set.volume_state() != Condition::Stalled {
        lines.push(stop_volume(name));
    }
    lines.extend(
        arrays
            .iter()
            .map(|array| format!("Next: mdadm --stop {}", array.0)),
    );
    let replace = |slot| format!("Next: pdadm replace {name} {slot} OLD_DISK");
    lines.extend(in_order_of_return(set).map(replace));
    lines.push(format!(
        "Next: {}",
        forced_md_assembly(set, arrays.first(), &[])
    ));
    lines.push(format!(
        "If a disk is gone for good: pdadm stop {name}, and pdadm assemble {name} --force"
    ));
    lines
}

/// The failed slots. Those that hold the journal come first, as the others catch up from it.
fn in_order_of_return(set: &Status) -> impl Iterator<Item = usize> {
    let mut slots: Vec<_> = set.failed_slots().collect();
    slots.sort_by_key(|&slot| set.disks[slot].holds_journal != Some(true));
    slots.into_iter()
}

fn losses(set: &Status) -> Vec<String> {
    let listed = set.disks.iter().filter_map(|disk| {
        let (slot, bytes) = (
            disk.slot,
            HumanBytes(disk.lost_bytes.filter(|&bytes| bytes > 0)?),
        );
        Some(format!(
            "Slot {slot} has lost {bytes}, which gives read errors: see status --json."
        ))
    });
    listed
        .chain(unknown_losses(set))
        .chain(volume_losses(set))
        .collect()
}

pub fn volume_losses(set: &Status) -> Vec<String> {
    let (name, lost_bytes) = (set.name(), set.volume_lost_bytes());
    let mut lines = Vec::new();
    if lost_bytes > 0 {
        lines.push(format!(
            "The volume has lost {}, which gives read errors: see status --json.",
            HumanBytes(lost_bytes)
        ));
    }
    if set
        .volume
        .as_ref()
        .is_some_and(|volume| volume.unknown_loss)
    {
        lines.push("The volume lacks writes whose ranges are unknown: run fsck.".into());
    }
    if set.volume_state() == Condition::Stalled {
        lines.push("The volume's writes cannot be drained, and the journal keeps them.".into());
        lines.push(stop_volume(name));
    }
    lines
}

fn stop_volume(name: &str) -> String {
    format!("Next: unmount it, and pdadm volume stop {name}")
}

pub fn unknown_losses(set: &Status) -> impl Iterator<Item = String> {
    set.unknown_losses().map(|slot| {
        format!("Slot {slot} may lack writes made while it slept. Their ranges are unknown.")
    })
}
