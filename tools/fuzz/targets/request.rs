// SPDX-License-Identifier: GPL-2.0

//! Parses control requests, one to a line, and gives each to a running set.

#![no_main]

use paraid_engine::hint::Hint;
use paraid_engine::protocol::gears::request::{Order, Request, TOP};
use paraid_engine::{set::Set, Error};
use paraid_fuzz::{assemble, run, Disks, SAMPLES};

fn obey(set: &mut Set<Disks>, order: Order<'_>) -> Result<(), Error> {
    let top = set.geometry().disks();
    let gear = |gear| if gear == TOP { top } else { gear };
    match order {
        Order::Status | Order::Stop => {}
        Order::Shift(held) => set.hold(held.map(gear))?,
        Order::Set(words) => {
            let settings = set.status().state.settings.updated(words);
            set.configure(settings.or(Err(Error::Malformed))?);
        }
        Order::Sync => set.sync(),
        Order::Scrub => set.scrub()?,
        Order::Fail(slot) => set.retire(slot)?,
        Order::FollowMd(report) => set.follow_md(report),
        Order::Lost { member, .. } => assert!(set.lost_ranges(member).is_empty()),
        Order::Replace { slot, consent, .. } => {
            set.prepare_replacement(slot, set.geometry().disk_bytes())?;
            set.replace(slot, None, consent, |_| {})?;
        }
        Order::Power(slot, method) => set.choose_method(slot, method)?,
        Order::Lease {
            hint: Hint::Gear(wanted),
            in_s,
            for_s,
        } => set.lease(1, Hint::Gear(gear(wanted)), in_s, for_s)?,
        Order::Lease { hint, in_s, for_s } => set.lease(1, hint, in_s, for_s)?,
        Order::Release => set.release(1),
        Order::Window(index, window) => set.schedule(index, window)?,
        Order::Regear {
            gear_mask,
            permille,
        } => set.regear(gear_mask, permille)?,
        Order::Rotate => set.rotate()?,
        Order::Pin(ranges) => set.pin(ranges)?,
        Order::Unpin(ranges) => set.unpin(ranges)?,
        Order::UnpinAll => set.unpin_all()?,
        Order::Resident(mut ranges) => {
            ranges.try_for_each(|range| set.is_resident(range).map(drop))?
        }
    }
    Ok(())
}

libfuzzer_sys::fuzz_target!(|text: &str| {
    let mut orders = text
        .lines()
        .filter_map(|line| match Request::parse(line) {
            Ok(Request::Running(_, order)) => Some(order),
            _ => None,
        })
        .take(16)
        .peekable();
    if orders.peek().is_none() {
        return;
    }
    let sample = &SAMPLES[text.len() % SAMPLES.len()];
    let mut set = assemble(sample.image.clone(), sample.slots).unwrap();
    for order in orders {
        // A refusal is a right answer.
        let _ = obey(&mut set, order);
        run(&mut set, 2);
    }
    set.stop();
});
