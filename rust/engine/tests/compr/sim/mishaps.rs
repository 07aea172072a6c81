// SPDX-License-Identifier: GPL-2.0

//! The cleaner's moves that go wrong or race with a growth, and must cost nothing.

use super::crashes::seeds;
use super::growth::{aged, assert_holds};
use super::machine::Machine;
use super::planned::*;
use super::rig::*;
use fastrand::Rng;
use paraid_engine::compr::geometry::{Geometry, Shape, PAGE};
use paraid_engine::compr::platform::{Platform, Thread};
use paraid_engine::compr::store::Store;
use paraid_engine::compr::{Error, Result};
use std::ops::RangeInclusive;

fn copy_of(machine: &Machine) -> Machine {
    let copy = Machine::new(machine.disk().bytes, 1);
    copy.disk().platter = machine.disk().platter.clone();
    copy
}

/// The offset of every cblock.
fn offsets(store: &mut Store<Machine>, machine: &Machine) -> Vec<u64> {
    let (geometry, mut offsets) = (*store.geometry(), vec![]);
    let listed: Result = store.each_stored(machine, |_, mapping| {
        for (_, entry) in mapping?.each() {
            offsets.extend(entry.located(&geometry)?.map(|(place, _)| place.offset));
        }
        Ok(())
    });
    listed.unwrap();
    offsets
}

#[test]
fn replay_keeps_the_old_copy_of_a_cblock_whose_move_is_unreadable() {
    let (original, _device, expected) = aged(Some(16 * MIB), 50);
    for fuse in 0.. {
        let machine = copy_of(&original);
        let device = open(&machine).unwrap();
        machine.disk().fuse = Some(fuse);
        assert!(device.grow(Some(512 * MIB)).is_err(), "nothing was moved");
        machine.disk().reboot(false);
        machine.disk().write_out();
        let before = offsets(&mut Store::load(&machine).unwrap(), &machine);
        let mut store = Store::load(&machine).unwrap();
        store.replay(&machine, false).unwrap();
        let after = offsets(&mut store, &machine);
        if let Some(moved) = after.iter().find(|it| !before.contains(it)) {
            let page = moved.next_multiple_of(PAGE as u64);
            machine.disk().unreadable.insert(page);
            return assert_holds(&open(&machine).unwrap(), &expected);
        }
    }
}

/// Grows the logical size of a device that is `percent` full, whose tables must take segments from the log,
/// while writers keep the cleaner busy. The growth may be refused, but must cost nothing.
fn grow_under_pressure(seed: u64, percent: RangeInclusive<u64>, epoch_pages: u32) {
    println!("seed {seed}");
    let (mut rng, ublock) = (Rng::with_seed(seed), 4096);
    let shape = cramped(ublock as u32, rng.u64(14..24), None).shape();
    let geometry = Geometry::new(Shape {
        epoch_pages,
        ..shape
    })
    .unwrap();
    let (machine, device) = create(geometry, small_caches(), seed);
    let blocks = geometry.assured_blocks() * rng.u64(percent) / 100;
    let expected = data(seed, blocks * ublock, 100);
    write_durably(&device, 0, &expected).unwrap();
    let overwrite = |rng: &mut Rng| {
        let at = rng.u64(..blocks) * ublock;
        Io::write(at, expected[at as usize..][..ublock as usize].to_vec())
    };
    for _ in (0..1000).take_while(|_| device.state().store_counters().cleaned_segments < 4) {
        let batch = (0..16).map(|_| overwrite(&mut rng)).chain([Io::flush()]);
        assert!(submit(&device, batch.collect()).iter().all(Result::is_ok));
    }
    let (sender, receiver) = std::sync::mpsc::channel();
    let (mut in_flight, mut growth) = (0, None);
    for _ in 0..4000 {
        if in_flight < 8 {
            let (io, durable) = (overwrite(&mut rng), rng.u8(..4) == 0);
            (device.shared.device()).submit(Sent(0, Io { durable, ..io }, sender.clone()));
            in_flight += 1;
        }
        if growth.is_none() && rng.u8(..20) == 0 {
            let geometry = device.geometry();
            let sizes = (1..200).map(|mib| geometry.logical_bytes() + mib * MIB);
            let possible =
                sizes.filter(|&it| geometry.plan_growth(shape.disk_bytes, Some(it)).is_ok());
            let larger = possible.rev().take(rng.usize(1..20)).last();
            growth = Some(Box::pin(device.shared.device().grow(larger)));
            machine.wake(Thread::Control);
        }
        if let Some(outcome) = growth
            .as_mut()
            .and_then(|it| device.poll_control(it.as_mut()))
        {
            assert!(
                matches!(outcome, Ok(()) | Err(Error::Invalid(_))),
                "{outcome:?}"
            );
            growth = None;
        }
        match rng.u8(..3) {
            0 => _ = device.turn(),
            _ => _ = device.run_one(),
        }
        for (_, outcome) in receiver.try_iter() {
            outcome.unwrap();
            in_flight -= 1;
        }
    }
    let logged = machine.host().logged.join("\n");
    assert!(
        !logged.contains("unreadable") && !logged.contains("read-only"),
        "{logged}"
    );
    assert_holds(&device, &expected);
}

/// Few seeds meet either race. Here it is 22.
#[test]
fn a_growth_gives_back_the_segments_that_the_cleaner_needs() {
    seeds(20..30).for_each(|seed| grow_under_pressure(seed, 60..=100, 1));
}

/// Here it is 42.
#[test]
fn a_growth_that_gave_way_does_not_empty_the_segment_that_the_log_is_in() {
    seeds(40..50).for_each(|seed| grow_under_pressure(seed, 40..=70, 2));
}
