// SPDX-License-Identifier: GPL-2.0

//! Parses control requests, one to a line, and gives each to a running set.

#![no_main]

use paraid_engine::hint::Hint;
use paraid_engine::protocol::gears::request::{Order, Request, VolumeOrder, TOP};
use paraid_engine::{layout::JournalSize, set::Task, Error};
use paraid_fuzz::{assemble, Disks, SAMPLES};

async fn obey(set: &mut Task<'_, Disks>, order: Order<'_>) -> Result<(), Error> {
    let top = set.geometry().disks();
    let gear = |gear| if gear == TOP { top } else { gear };
    match order {
        Order::Status | Order::Stop => {}
        // These would move the array to another slot.
        Order::Add(_) | Order::Attach(_) | Order::Detach(_) if set.volume_bytes() > 0 => {}
        // There is no incoming disk.
        Order::Add(_) => set.add_disk(|_| {}).await?,
        Order::Attach(_) => set.attach_device(|_| {}).await?,
        Order::Detach(slot) if slot + 1 == set.geometry().slots() => {
            set.detach_device(slot, |_| {}).await?
        }
        Order::Detach(_) => {}
        Order::Grow => set.grow().await?,
        Order::Wakes => assert!(set.wakes().all(|wake| wake.disks.count() > 0)),
        Order::Want(ranges) => set.want(ranges)?,
        Order::Unwant => set.unwant().await?,
        Order::Volume(VolumeOrder::Create(array)) => set.create_volume(array.uuid.0).await?,
        Order::Volume(VolumeOrder::Start { array, forced }) => {
            set.start_volume(array.uuid.0, forced).await?
        }
        Order::Volume(VolumeOrder::Stop) => set.stop_volume().await?,
        Order::Volume(VolumeOrder::Remove { forced: false }) => set.remove_volume(false).await?,
        Order::Volume(VolumeOrder::Remove { forced: true }) => set.forget_volume().await?,
        Order::Shift(held) => set.hold(held.map(gear)).await?,
        Order::Set(words) => {
            let settings = set.status().state.settings.updated(words);
            set.configure(settings.or(Err(Error::Malformed))?).await;
        }
        Order::Sync => set.sync(),
        Order::Fill => set.fill(),
        Order::Scrub => set.scrub()?,
        Order::Fail(slot) => set.retire(slot).await?,
        Order::FollowMd(report) => set.follow_md(report).await,
        Order::Lost { member, .. } => assert!(set.lost_ranges(member).is_empty()),
        Order::Replace { slot, consent, .. } => {
            set.prepare_replacement(slot, set.geometry().disk_bytes())
                .await?;
            set.replace(slot, None, consent, |_| {}).await?;
        }
        Order::Power(slot, method) => set.choose_method(slot, method).await?,
        Order::Lease {
            hint: Hint::Gear(wanted),
            in_s,
            for_s,
        } => set.lease(1, Hint::Gear(gear(wanted)), in_s, for_s)?,
        Order::Lease { hint, in_s, for_s } => set.lease(1, hint, in_s, for_s)?,
        Order::Release => set.release(1),
        Order::Window(index, window) => set.schedule(index, window).await?,
        Order::Regear {
            gear_mask,
            permille,
            journal_mib,
        } => {
            set.regear(gear_mask, permille, journal_mib.map(JournalSize::from_mib))
                .await?
        }
        Order::Rotate => set.rotate().await?,
        Order::Pin(ranges) => set.pin(ranges).await?,
        Order::Unpin(ranges) => set.unpin(ranges).await?,
        Order::UnpinAll => set.unpin_all().await?,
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
    let obeyed = assemble(sample.image.clone(), sample.slots, |set| {
        for order in orders {
            // A refusal is a right answer.
            let _ = set.control(async |task| obey(task, order).await);
            set.run(2);
        }
        set.stop();
    });
    obeyed.unwrap();
});
