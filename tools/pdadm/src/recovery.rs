// SPDX-License-Identifier: GPL-2.0

//! What a set has lost, and the steps that bring back the most.

use crate::control;
use crate::md::{self, Array};
use crate::set::{self, Fields, Set};
use anyhow::{Context, Result};
use indicatif::HumanBytes;

/// A range of a member, in bytes, that gives read errors until it is written.
pub struct Lost {
    pub slot: usize,
    pub offset: u64,
    pub len: u64,
}

pub fn lost_ranges(set: &Set) -> Result<Vec<Lost>> {
    let mut ranges = Vec::new();
    for slot in set.slots_with("lost_bytes") {
        let mut from = Some(0);
        while let Some(offset) = from.take() {
            let reply = control::call(&["lost", set.name(), &format!("{slot} {offset}")])?;
            for line in reply.lines() {
                let (offset, len) = line.split_once(' ').context("a malformed reply")?;
                let (offset, len) = (offset.parse()?, len.parse()?);
                ranges.push(Lost { slot, offset, len });
                from = Some(offset + len);
            }
        }
    }
    Ok(ranges)
}

/// The command that starts md again after more members failed than it could bear. mdadm gives up at
/// a member that it cannot read, so `without` those.
pub fn forced_md_assembly(set: &Set, array: Option<&Array>, without: &[usize]) -> String {
    let array = array.map_or("ARRAY".into(), |array| array.0.to_string());
    let slots = (0..set.members().count()).filter(|slot| !without.contains(slot));
    let slots: Vec<_> = slots.map(|slot| slot.to_string()).collect();
    let members = match &slots[..] {
        [only] => only.clone(),
        _ if without.is_empty() => "*".into(),
        _ => format!("{{{}}}", slots.join(",")),
    };
    let links = set::links(set.name());
    format!(
        "mdadm --assemble --force --run {array} {}/{members}",
        links.display()
    )
}

/// Lines for the administrator. No step in them destroys anything.
pub fn advice(set: &Set) -> Vec<String> {
    let (name, arrays) = (set.name(), Array::on(set));
    let mut lines = losses(set);
    if !md::needs_failed_disks(set) {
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
fn in_order_of_return(set: &Set) -> impl Iterator<Item = usize> {
    let mut slots: Vec<_> = set.failed_slots().collect();
    slots.sort_by_key(|&slot| !set.disks()[slot].flag("holds_journal"));
    slots.into_iter()
}

fn losses(set: &Set) -> Vec<String> {
    let listed = set.slots_with("lost_bytes").map(|slot| {
        let bytes = HumanBytes(set.disks()[slot].number("lost_bytes"));
        format!("Slot {slot} has lost {bytes}, which gives read errors: see status --json.")
    });
    listed.chain(unknown_losses(set)).collect()
}

pub fn unknown_losses(set: &Set) -> impl Iterator<Item = String> + '_ {
    set.slots_with("unknown_loss").map(|slot| {
        format!("Slot {slot} may lack writes made while it slept. Their ranges are unknown.")
    })
}
