// SPDX-License-Identifier: GPL-2.0

//! No request waits behind unrelated work. Each test stalls that work on the disk.

use super::machine::{Machine, WORKERS};
use super::planned::*;
use super::rig::*;
use paraid_engine::common::io::{Action, Command};
use paraid_engine::compr::device::Op;
use paraid_engine::compr::geometry::{Geometry, Shape};
use paraid_engine::compr::platform::Thread;
use paraid_engine::compr::settings::{Settings, MIN_CACHE_BYTES};

const LEAF: u64 = 341 * UBLOCK;

/// A device with cold caches, and a ublock at the start of each of 40 leaves.
fn spread() -> (Machine, Compr) {
    let shape = Geometry::plan(256 * MIB, UBLOCK, Some(40 * LEAF))
        .unwrap()
        .shape();
    let geometry = Geometry::new(Shape {
        epoch_pages: 8,
        ..shape
    })
    .unwrap();
    let (machine, device) = create(geometry, small_caches(), 1);
    (0..40).for_each(|leaf| write_durably(&device, leaf * LEAF, &data(leaf, UBLOCK, 50)).unwrap());
    let device = reopen_cold(&machine, device);
    (machine, device)
}

fn stall(machine: &Machine, stalls: impl Fn(&Command) -> bool + 'static) {
    machine.disk().stalls = Some(Box::new(stalls));
}

/// `run` fails if a request cannot end.
fn assert_serves(device: &Compr, leaf: u64) {
    assert!(read(device, leaf * LEAF, UBLOCK) == Ok(data(leaf, UBLOCK, 50)));
    run(device, Io::write(leaf * LEAF + UBLOCK, vec![7; 4096])).unwrap();
}

#[test]
fn hits_are_served_by_their_submitter() {
    let (machine, device) = spread();
    (0..40).for_each(|leaf| assert_serves(&device, leaf));
    // No thread runs. Leaf 39 is in the ucache, and leaf 28 only in the ccache.
    let (sender, receiver) = std::sync::mpsc::channel();
    let before = device.state().counters();
    forget_traffic(&machine);
    for io in [
        Io::new(Op::Read, 39 * LEAF, 4096),
        Io::new(Op::Read, 28 * LEAF, 4096),
        Io::write(39 * LEAF + UBLOCK, vec![8; 4096]),
    ] {
        device.shared.device().submit(Sent(0, io, sender.clone()));
        receiver.try_recv().unwrap().1.unwrap();
    }
    assert_eq!(
        device.state().counters().ccache_hits,
        before.ccache_hits + 1
    );
}

#[test]
fn nothing_waits_behind_a_flush() {
    let (machine, device) = spread();
    assert_serves(&device, 0);
    stall(&machine, |it| it.action == Action::Flush);
    let flush = start(&device, vec![Io::flush()]);
    (1..40).for_each(|leaf| assert_serves(&device, leaf));
    assert!(flush.try_recv().is_err());
}

#[test]
fn reads_of_the_table_overlap_and_hold_up_nothing() {
    let (machine, device) = spread();
    // It has no room to spare for a leaf's neighbours.
    let settings = Settings {
        table_cache_bytes: Some(MIN_CACHE_BYTES),
        ..small_caches()
    };
    device.configure(settings).unwrap();
    read(&device, 39 * LEAF + UBLOCK, 512).unwrap();
    let geometry = device.geometry();
    stall(&machine, move |it| {
        it.action == Action::Read && is_table(&geometry, it.offset)
    });
    forget_traffic(&machine);
    let reads = (0..32).map(|leaf| Io::new(Op::Read, leaf * LEAF, 4096));
    let stalled = start(&device, reads.collect());
    assert_eq!(machine.disk().reads.len(), 32);
    assert_serves(&device, 39);
    write_durably(&device, 35 * LEAF, &[7; 4096]).unwrap();
    assert!(stalled.try_recv().is_err());
}

#[test]
fn a_leaf_brings_its_neighbours_and_does_not_share_their_faults() {
    let (machine, device) = spread();
    let geometry = device.geometry();
    let table_reads = || -> Vec<u64> {
        let reads = std::mem::take(&mut machine.disk().reads).into_iter();
        reads
            .map(|it| it.offset)
            .filter(|&it| is_table(&geometry, it))
            .collect()
    };
    assert_serves(&device, 21);
    let pages = table_reads();
    (16..32).for_each(|leaf| assert_serves(&device, leaf));
    assert_eq!((pages.len(), table_reads().len()), (16, 0));

    // Leaves 0 to 15 lie just before those, and the last of them is lost from both mirrors.
    let mirror = geometry.root_offset(1) - geometry.root_offset(0);
    let lost = pages[0] - (pages[1] - pages[0]);
    machine.disk().unreadable.extend([lost, lost + mirror]);
    (0..15).for_each(|leaf| assert_serves(&device, leaf));
    assert!(read(&device, 15 * LEAF, UBLOCK).is_err());
    machine.disk().unreadable.clear();
    assert_serves(&device, 15);
}

#[test]
fn a_few_small_reads_wake_one_worker_and_large_ones_wake_all() {
    let (machine, device) = spread();
    let (sender, _receiver) = std::sync::mpsc::channel();
    let woken_by = |leaves: std::ops::Range<u64>, bytes| {
        for io in leaves.map(|leaf| Io::new(Op::Read, leaf * LEAF, bytes)) {
            device.shared.device().submit(Sent(0, io, sender.clone()));
        }
        let woken = machine
            .host()
            .woken
            .range(Thread::Worker(0).index()..)
            .count();
        while device.turn() == Some(0) {}
        woken
    };
    assert_eq!(woken_by(0..8, 4096), 1);
    assert_eq!(woken_by(8..10, 128 << 10), WORKERS);
}

#[test]
fn nothing_waits_behind_a_checkpoint() {
    let (machine, device) = spread();
    let (geometry, before) = (
        device.geometry(),
        device.state().store_counters().checkpoints,
    );
    stall(&machine, move |it| {
        it.action == Action::Write && is_table(&geometry, it.offset)
    });
    write_durably(&device, MIB, &data(1, 3 * MIB, 100)).unwrap();
    while device.turn() == Some(0) {}
    assert!(machine
        .disk()
        .writes
        .iter()
        .any(|it| is_table(&geometry, it.offset)));
    (0..40).for_each(|leaf| assert_serves(&device, leaf));
    write_durably(&device, LEAF + MIB, &data(2, 3 * MIB, 100)).unwrap();
    assert_eq!(device.state().store_counters().checkpoints, before);
    machine.disk().reboot(true);
    machine.disk().stalls = None;
    assert!(read(&open(&machine).unwrap(), LEAF + MIB, 3 * MIB) == Ok(data(2, 3 * MIB, 100)));
}

#[test]
fn nothing_waits_behind_the_cleaner_and_no_read_behind_writes_that_do() {
    let (machine, device) = planned(32 * MIB, None, small_caches());
    let blocks = device.geometry().shape().blocks;
    let expected = data(1, blocks * UBLOCK, 100);
    write_durably(&device, 0, &expected).unwrap();
    // Only the cleaner reads this much at once.
    stall(&machine, |it| {
        it.action == Action::Read && it.len > 256 << 10
    });
    let write = |round: u64| {
        let at = (1 + round * 37 % (blocks - 1)) * UBLOCK;
        Io::write(at, expected[at as usize..][..UBLOCK as usize].to_vec())
    };
    let is_cleaning = || machine.disk().reads.iter().any(|it| it.len > 256 << 10);
    let rounds = (0..).take_while(|_| !is_cleaning());
    rounds.for_each(|round| _ = submit(&device, vec![write(round), Io::flush()]));
    write_durably(&device, 0, &expected[..UBLOCK as usize]).unwrap();

    let stopped = start(&device, (0..500).map(write).collect());
    while device.turn() == Some(0) {}
    assert!(stopped.try_iter().count() < 400);
    for (at, part) in (0..).step_by(1 << 17).zip(expected.chunks_exact(1 << 17)) {
        assert!(read(&device, at, 1 << 17).unwrap() == part);
    }
}

#[test]
fn a_bad_sector_in_a_victim_makes_the_cleaner_read_only_the_leaves_of_that_victim() {
    // The writes below touch 3 of its 200 leaves, and share one segment with at most 31 more.
    let (machine, device) = planned(32 * MIB, Some(200 * LEAF), small_caches());
    (10..200).for_each(|leaf| _ = run(&device, Io::write(leaf * LEAF, data(leaf, UBLOCK, 100))));
    write_durably(&device, LEAF, &data(1, 3 * LEAF, 100)).unwrap();
    let device = reopen_cold(&machine, device);
    let geometry = device.geometry();
    let bad = (1..geometry.segments()).map(|it| geometry.segment_offset(it) + 40 * 4096);
    machine.disk().unreadable.extend(bad);
    machine.disk().writes_mend = true;
    let mut rng = fastrand::Rng::with_seed(1);
    for round in 0..2000 {
        write_durably(
            &device,
            LEAF + rng.u64(..3 * 341) * UBLOCK,
            &data(round, UBLOCK, 100),
        )
        .unwrap();
    }
    assert!(device.state().store_counters().cleaned_segments > 40);
    let table_reads = machine
        .disk()
        .reads
        .iter()
        .filter(|it| is_table(&geometry, it.offset) && it.offset != 4096)
        .count();
    assert!(table_reads < 40, "{table_reads}");
}
