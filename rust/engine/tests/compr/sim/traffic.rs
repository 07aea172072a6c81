// SPDX-License-Identifier: GPL-2.0

//! What reaches the disk, and when; what fits; and what a large device needs.

use super::machine::{Machine, ALLOCATED};
use super::planned::*;
use super::rig::*;
use fastrand::Rng;
use paraid_engine::compr::{device::Op, geometry::Geometry, settings::Settings, Error};

#[test]
fn zeros_take_no_space_and_no_io() {
    let (machine, device) = planned(64 * MIB, None, Settings::default());
    write_durably(&device, 0, &vec![0; 16 << 20]).unwrap();
    run(&device, Io::new(Op::Discard, 512, 40 * MIB)).unwrap();
    assert!(read(&device, MIB, MIB) == Ok(vec![0; 1 << 20]));
    rest(&device, &machine);
    assert_eq!(traffic(&machine), (0, 0, 0));
    assert_eq!(device.state().usage().used_bytes, 0);
}

#[test]
fn noise_costs_under_three_percent() {
    let (machine, device) = planned(64 * MIB, None, Settings::default());
    write_durably(&device, 0, &data(1, 16 * MIB, 100)).unwrap();
    assert!(traffic(&machine).1 < 16 * MIB * 103 / 100);
    assert_eq!(device.state().counters().raw_blocks, 16 * MIB / UBLOCK);
}

#[test]
fn dirty_data_waits_for_its_age_and_then_the_disk_rests() {
    let (machine, device) = planned(64 * MIB, None, Settings::default());
    let written = data(1, 6 * MIB, 40);
    run(&device, Io::write(0, written.clone())).unwrap();
    machine.host().now_ms += 29_999;
    assert_eq!(device.turn(), Some(1));
    assert_eq!(traffic(&machine), (0, 0, 0));
    rest(&device, &machine);
    assert_eq!(traffic(&machine).2, 1);
    forget_traffic(&machine);
    run(&device, Io::flush()).unwrap();
    assert_eq!(traffic(&machine), (0, 0, 0));
    machine.disk().reboot(true);
    assert!(read(&open(&machine).unwrap(), 0, 6 * MIB) == Ok(written));
}

#[test]
fn passing_the_threshold_starts_one_burst() {
    let (machine, device) = planned(64 * MIB, None, Settings::default());
    let first = (0..32).find(|&mib| {
        run(&device, Io::write(mib * MIB, data(mib, MIB, 100))).unwrap();
        traffic(&machine).1 > 0
    });
    // The ucache keeps 2 MiB dirty, and a quarter of the ccache is 8 more.
    assert_eq!(first, Some(9));
    while device.turn() < Some(1000) {
        machine.host().now_ms += 4;
    }
    assert!(traffic(&machine).1 >= 8 * MIB);
}

#[test]
fn flushes_that_wait_together_share_one() {
    let (machine, device) = planned(64 * MIB, None, Settings::default());
    let write = |at| Io {
        durable: true,
        ..Io::write(at * MIB, data(at, 4096, 40))
    };
    let batch = (0..32).flat_map(|at| [write(at), Io::flush()]).collect();
    assert!(submit(&device, batch).iter().all(Result::is_ok));
    let disk = machine.disk();
    assert_eq!((disk.writes.len(), disk.flushes), (1, 1));
}

#[test]
fn twice_the_ccache_is_reread_without_the_disk_even_after_a_close() {
    let settings = Settings {
        ccache_bytes: 8 << 20,
        ..small_caches()
    };
    let (machine, device) = planned(64 * MIB, None, settings);
    let written = data(1, 32 * MIB, 41);
    write_durably(&device, 0, &written).unwrap();
    let pass = |device: &Compr| {
        forget_traffic(&machine);
        for (at, expected) in (0..16 * MIB).step_by(1 << 17).zip(written.chunks(1 << 17)) {
            assert!(read(device, at, 1 << 17).unwrap() == expected);
        }
        traffic(&machine).0
    };
    assert!(pass(&device) > 6 * MIB);
    assert_eq!(pass(&device), 0);

    device.close().unwrap();
    let saved: Vec<_> = machine
        .disk()
        .writes
        .iter()
        .copied()
        .filter(|it| it.len > 4096)
        .collect();
    assert!(saved.len() > 10);
    let gap = |pair: &[paraid_engine::compr::io::Extent]| {
        pair[1]
            .offset
            .checked_sub(pair[0].offset + pair[0].len as u64)
    };
    assert!(saved
        .windows(2)
        .all(|pair| gap(pair).is_some_and(|gap| gap <= UBLOCK)));

    let device = open(&machine).unwrap();
    assert_eq!(pass(&device), 0);
    device
        .configure(Settings {
            ccache_bytes: 12 << 20,
            ..settings
        })
        .unwrap();
    assert_eq!(pass(&device), 0);
}

#[test]
fn a_stream_is_unpacked_one_request_ahead_which_counts_as_no_hit() {
    let (machine, device) = planned(64 * MIB, None, Settings::default());
    let written = data(1, 8 * MIB, 40);
    write_durably(&device, 0, &written).unwrap();
    forget_traffic(&machine);
    for (mib, expected) in (0..2).zip(written.chunks(1 << 20)) {
        assert!(read(&device, mib * MIB, MIB).unwrap() == expected);
    }
    let counters = device.state().counters();
    assert_eq!(counters.ccache_hits, 3 * MIB / UBLOCK);
    assert_eq!(
        (counters.ucache_hits, counters.ucache_misses),
        (0, 2 * MIB / UBLOCK)
    );
    assert_eq!(traffic(&machine).0, 0);
}

/// A device with cold caches, whose first block the disk is slow to read.
fn stalled() -> (Machine, Compr, Vec<u8>) {
    let (machine, device) = planned(64 * MIB, None, small_caches());
    let written = data(1, 2 * MIB, 100);
    write_durably(&device, 0, &written).unwrap();
    let first = device.geometry().segment_offset(0);
    machine.disk().stalls = Some(Box::new(move |it| it.offset == first));
    (machine, device, written)
}

#[test]
fn a_slow_read_holds_up_no_other_request() {
    let (machine, device, written) = stalled();
    let slow = start(&device, vec![Io::new(Op::Read, 0, 4096)]);
    assert!(read(&device, MIB, 4096).unwrap() == written[1 << 20..][..4096]);
    write_durably(&device, 3 * MIB, &written).unwrap();
    assert!(slow.try_recv().is_err());
    machine.disk().stalls = None;
    (0..100).for_each(|_| _ = device.turn());
    assert!(slow.try_recv().unwrap().1.unwrap() == written[..4096]);
}

#[test]
fn a_write_that_waited_for_the_disk_keeps_later_ones_and_ages() {
    let (machine, device, _) = stalled();
    let slow = start(&device, vec![Io::write(0, vec![7; 512])]);
    let mut expected = data(2, 2 * MIB, 100);
    write_durably(&device, 0, &expected).unwrap();
    assert!(slow.try_recv().is_err());
    machine.disk().stalls = None;
    (0..100).for_each(|_| _ = device.turn());
    slow.try_recv().unwrap().1.unwrap();
    rest(&device, &machine);
    machine.disk().reboot(true);
    expected[..512].fill(7);
    assert!(read(&open(&machine).unwrap(), 0, 2 * MIB) == Ok(expected));
}

#[test]
fn requests_that_come_while_their_ublock_is_read_share_that_read() {
    let (machine, device, written) = stalled();
    forget_traffic(&machine);
    let reads = [0, 4096, 8192].map(|at| (at, start(&device, vec![Io::new(Op::Read, at, 4096)])));
    machine.disk().stalls = None;
    (0..100).for_each(|_| _ = device.turn());
    for (at, read) in reads {
        assert!(read.try_recv().unwrap().1.unwrap() == written[at as usize..][..4096]);
    }
    assert_eq!(traffic(&machine).0, UBLOCK + 4096);
}

#[test]
fn small_writes_that_together_cover_a_ublock_read_nothing() {
    let (machine, device, _) = stalled();
    forget_traffic(&machine);
    let pages = (0..4).map(|page| Io::write(MIB + page * 4096, vec![7; 4096]));
    assert!(submit(&device, pages.collect()).iter().all(Result::is_ok));
    assert_eq!(traffic(&machine).0, 0);
}

#[test]
fn the_default_size_never_fills() {
    for (ublock, disk) in [
        (4 << 10, 16 * MIB),
        (UBLOCK, 16 * MIB),
        (128 << 10, 64 * MIB),
    ] {
        let geometry = Geometry::plan(disk, ublock, None).unwrap();
        let (_, device) = create(geometry, small_caches(), 1);
        let blocks = geometry.shape().blocks;
        write_durably(&device, 0, &data(1, blocks * ublock, 100)).unwrap();
        let noise = data(2, ublock, 100);
        // A stride spreads the garbage evenly, which is the worst case for the cleaner.
        for round in 0..2 * blocks {
            write_durably(&device, round * 37 % blocks * ublock, &noise).unwrap();
        }
        assert!(device.state().store_counters().moved_bytes > 0);
    }
}

#[test]
fn a_full_device_refuses_stays_readable_and_recovers() {
    let (machine, device) = planned(16 * MIB, Some(64 * MIB), Settings::default());
    let block = |at| data(at, UBLOCK, 100);
    let write = |device: &Compr, at: u64| run(device, Io::write(at * UBLOCK, block(at))).err();
    let full = (0..).find(|&at| write(&device, at).is_some()).unwrap();
    assert_eq!(full, device.geometry().assured_blocks());
    assert_eq!(write(&device, full), Some(Error::NoSpace));
    run(&device, Io::flush()).unwrap();

    machine.disk().reboot(true);
    let device = open(&machine).unwrap();
    assert_eq!(write(&device, full), Some(Error::NoSpace));
    for at in 0..full {
        assert!(read(&device, at * UBLOCK, UBLOCK) == Ok(block(at)));
        assert_eq!(write(&device, at), None, "an overwrite needs no more room");
    }
    run(&device, Io::new(Op::Discard, 512, MIB)).unwrap();
    assert!((full..full + 60).all(|at| write(&device, at).is_none()));
}

#[test]
fn sixteen_tib_opens_after_a_crash_with_little_io_and_memory() {
    let (machine, device) = planned(19 << 40, Some(16 << 40), small_caches());
    let mut rng = Rng::with_seed(1);
    let places: Vec<u64> = (0..3000).map(|_| rng.u64(..1 << 30) * UBLOCK).collect();
    for &at in &places {
        run(&device, Io::write(at, data(at, 512, 50))).unwrap();
    }
    run(&device, Io::flush()).unwrap();
    machine.disk().reboot(true);
    forget_traffic(&machine);
    ALLOCATED.set(0);
    let device = open(&machine).unwrap();
    let (allocated, (read_bytes, written_bytes, _)) = (ALLOCATED.get(), traffic(&machine));
    println!("allocated {allocated}, read {read_bytes}, wrote {written_bytes}");
    assert!(allocated < 128 << 20 && read_bytes + written_bytes < 64 * MIB);
    for at in places {
        assert!(read(&device, at, 512) == Ok(data(at, 512, 50)));
    }
    assert_eq!(ALLOCATED.get(), allocated, "I/O allocates nothing");
}

#[test]
fn cblocks_that_are_nearly_in_order_are_read_together() {
    let (machine, device) = planned(64 * MIB, None, small_caches());
    let written = data(1, 7 * UBLOCK, 60);
    for at in [0, 2, 1, 4, 3, 6, 5].map(|block| block * UBLOCK) {
        let ublock = written[at as usize..][..UBLOCK as usize].to_vec();
        run(&device, Io::write(at, ublock)).unwrap();
    }
    let device = reopen_cold(&machine, device);
    assert!(read(&device, 0, 7 * UBLOCK) == Ok(written));
    // One more read is that of the leaf.
    assert_eq!(machine.disk().reads.len(), 2);
}
