// SPDX-License-Identifier: GPL-2.0

//! Bad sectors, failing disks and hostile contents.

use super::machine::{Machine, Pages, LARGEST};
use super::rig::*;
use paraid_compr_engine::device::{Device, Op};
use paraid_compr_engine::geometry::{Geometry, Shape, PAGE};
use paraid_compr_engine::{settings::Settings, Error};

const UBLOCK: u64 = 4096;

/// A small layout whose BAT never forces a checkpoint.
fn roomy_epochs(segments: u64) -> Geometry {
    let shape = cramped(UBLOCK as u32, segments, None).shape();
    Geometry::new(Shape {
        epoch_pages: 8,
        ..shape
    })
    .unwrap()
}

/// A disk that was left closed or crashed, with many frames after its last checkpoint.
fn written(closed: bool) -> (Geometry, Pages, Vec<u8>) {
    let geometry = roomy_epochs(12);
    let (machine, mut device) = create(geometry, small_caches(), 1);
    let bytes = 64 * UBLOCK;
    write_durably(&mut device, 0, &data(1, bytes, 50)).unwrap();
    device.configure(small_caches()).unwrap();
    let expected = data(2, bytes, 50);
    for (index, part) in (0..).zip(expected.chunks(8 * UBLOCK as usize)) {
        write_durably(&mut device, index * 8 * UBLOCK, part).unwrap();
    }
    // Only a later frame can prove that a bad one was flushed, and so is not merely torn.
    write_durably(&mut device, bytes, &data(3, UBLOCK, 1)).unwrap();
    if closed {
        device.close().unwrap();
    }
    let platter = machine.disk().platter.clone();
    (geometry, platter, expected)
}

fn machine_with(geometry: &Geometry, platter: &Pages) -> Machine {
    let machine = Machine::new(geometry.shape().disk_bytes, 2);
    machine.disk().platter = platter.clone();
    machine
}

/// Reads each block, which must be right or an error, and counts the errors.
fn count_errors(device: &mut Compr, expected: &[u8]) -> usize {
    let blocks = (0..).zip(expected.chunks(UBLOCK as usize));
    let reads = blocks
        .clone()
        .map(|(block, _)| Io::new(Op::Read, block * UBLOCK, UBLOCK));
    let outcomes = submit(device, reads.collect());
    for ((block, expected), outcome) in blocks.zip(&outcomes) {
        assert!(
            outcome.as_ref().map_or(true, |found| found == expected),
            "block {block} is wrong"
        );
    }
    outcomes.iter().filter(|outcome| outcome.is_err()).count()
}

/// Overwrites what follows the first `from` bytes until the cleaner has been everywhere.
fn churn(device: &mut Compr, from: u64) {
    let blocks = device.store().geometry().shape().blocks;
    let mut rng = fastrand::Rng::with_seed(3);
    for round in 0..1200 {
        let io = Io::write(
            rng.u64(from / UBLOCK..blocks) * UBLOCK,
            data(round, UBLOCK, 100),
        );
        run(
            device,
            Io {
                durable: round % 8 == 7,
                ..io
            },
        )
        .unwrap();
    }
    assert!(device.store().counters().cleaned_segments > 0);
}

#[test]
fn any_one_bad_page_costs_only_the_blocks_in_it() {
    for closed in [false, true] {
        let (geometry, platter, expected) = written(closed);
        let mut errors = 0;
        for (&offset, unreadable) in platter.keys().flat_map(|it| [(it, false), (it, true)]) {
            let machine = machine_with(&geometry, &platter);
            if unreadable {
                machine.disk().unreadable.insert(offset);
            } else {
                machine.disk().platter.insert(offset, vec![0x5a; PAGE]);
            }
            // A page may hold both copies of a record, and then open must say so.
            let mut device = match open(&machine) {
                Err(Error::BrokenLog) if !closed => continue,
                device => device.unwrap(),
            };
            let smaller = Settings {
                ccache_bytes: 257 << 10,
                ..small_caches()
            };
            device.configure(smaller).unwrap();
            let before = count_errors(&mut device, &expected);
            assert!(before <= 3, "page {offset} cost {before} blocks");
            churn(&mut device, expected.len() as u64);
            assert!(count_errors(&mut device, &expected) <= 3);
            errors += before;
        }
        assert!(closed || errors > 0);
    }
}

#[test]
fn damage_to_the_last_flushed_frame_is_an_error_and_not_older_data() {
    let pauses: [fn(&mut Compr, &Machine); 2] = [
        |device, machine| {
            rest(device, machine);
            machine.disk().write_out();
        },
        |device, _| device.quiesce().unwrap(),
    ];
    for pause in pauses {
        let geometry = roomy_epochs(12);
        let (machine, mut device) = create(geometry, small_caches(), 1);
        write_durably(&mut device, 0, &data(1, 8 * UBLOCK, 100)).unwrap();
        let expected = data(2, 8 * UBLOCK, 100);
        write_durably(&mut device, 0, &expected).unwrap();
        let frame = *machine.disk().writes.last().unwrap();
        pause(&mut device, &machine);

        let mut platter = machine.disk().platter.clone();
        platter.get_mut(&(frame.offset + 3 * UBLOCK)).unwrap()[2000] ^= 1;
        let mut device = open(&machine_with(&geometry, &platter)).unwrap();
        assert_eq!(count_errors(&mut device, &expected), 1);
    }
}

#[test]
fn a_bad_page_in_a_receipt_costs_nothing() {
    let geometry = roomy_epochs(12);
    let (machine, mut device) = create(geometry, small_caches(), 1);
    write_durably(&mut device, 0, &data(1, UBLOCK, 100)).unwrap();
    rest(&mut device, &machine);
    let receipt = *machine.disk().writes.last().unwrap();
    let expected = data(2, UBLOCK, 100);
    write_durably(&mut device, 0, &expected).unwrap();
    device.quiesce().unwrap();
    for offset in (receipt.offset..receipt.offset + receipt.len as u64).step_by(PAGE) {
        let damaged = machine_with(&geometry, &machine.disk().platter);
        damaged.disk().unreadable.insert(offset);
        assert_eq!(count_errors(&mut open(&damaged).unwrap(), &expected), 0);
    }
}

#[test]
fn a_destroyed_frame_is_refused_until_salvaged() {
    let (geometry, platter, _) = written(false);
    let frames: Vec<u64> = (platter.iter())
        .filter_map(|(&offset, page)| page.starts_with(b"PDCFRAME").then_some(offset))
        .collect();
    let machine = machine_with(&geometry, &platter);
    let lost = frames[frames.len() - 4]..frames[frames.len() - 3];
    machine
        .disk()
        .platter
        .retain(|offset, _| !lost.contains(offset));
    assert_eq!(open(&machine).err(), Some(Error::BrokenLog));
    assert!(machine.disk().writes.is_empty());
    let mut device: Compr = Device::open(machine.clone(), true).unwrap();
    assert!(read(&mut device, 0, UBLOCK) == Ok(data(2, UBLOCK, 50)));
}

#[test]
fn a_lost_bat_page_reads_as_errors_until_it_is_rewritten() {
    let (geometry, mut platter, expected) = written(true);
    // In each mirror, the BAT follows the root and the two homes of the ledger's one page.
    for root in [
        PAGE as u64,
        geometry.shape().disk_bytes - geometry.segment_offset(0),
    ] {
        platter
            .retain(|offset, _| !(root + 3 * PAGE as u64..root + 5 * PAGE as u64).contains(offset));
    }
    platter.retain(|_, page| !page.starts_with(b"PDCFRAME") || page[56] != 3);
    let mut device = open(&machine_with(&geometry, &platter)).unwrap();
    assert_eq!(read(&mut device, 100 * UBLOCK, UBLOCK), Err(Error::Damaged));
    assert_eq!(
        write_durably(&mut device, 100 * UBLOCK, &[1; 512]),
        Err(Error::Damaged)
    );
    write_durably(&mut device, 0, &expected).unwrap();
    churn(&mut device, expected.len() as u64);
    assert_eq!(count_errors(&mut device, &expected), 0);
}

#[test]
fn a_failed_write_makes_the_device_read_only() {
    let (geometry, platter, expected) = written(true);
    let machine = machine_with(&geometry, &platter);
    let mut device = open(&machine).unwrap();
    machine.disk().refuses_writes = true;
    assert_eq!(
        write_durably(&mut device, 70 * UBLOCK, &[1; 512]),
        Err(Error::Io)
    );
    machine.disk().refuses_writes = false;
    assert_eq!(run(&mut device, Io::flush()), Err(Error::ReadOnly));
    assert_eq!(
        run(&mut device, Io::write(0, vec![1; 512])),
        Err(Error::ReadOnly)
    );
    assert_eq!(count_errors(&mut device, &expected), 0);
    assert_eq!(device.close(), Err(Error::ReadOnly));
    assert_eq!(count_errors(&mut open(&machine).unwrap(), &expected), 0);
}

#[test]
fn nothing_of_an_earlier_format_shows() {
    let (geometry, platter, _) = written(false);
    let machine = machine_with(&geometry, &platter);
    format_on(&machine, geometry, small_caches());
    for _ in 0..2 {
        let found = read(&mut open(&machine).unwrap(), 0, geometry.logical_bytes());
        assert!(found.unwrap().iter().all(|&byte| byte == 0));
    }
}

#[test]
fn foreign_shrunk_and_ruined_disks_are_refused() {
    let (geometry, platter, _) = written(true);
    let refusal = |change: &dyn Fn(&Machine)| {
        let machine = machine_with(&geometry, &platter);
        change(&machine);
        let refusal = open(&machine).err();
        assert!(machine.disk().writes.is_empty());
        refusal
    };
    assert_eq!(
        refusal(&|it| it.disk().platter.clear()),
        Some(Error::NotCompr)
    );
    assert_eq!(
        refusal(&|it| it.disk().bytes -= 4096),
        Some(Error::Truncated)
    );
    let roots = [
        PAGE as u64,
        geometry.shape().disk_bytes - geometry.segment_offset(0),
    ];
    let no_roots = |it: &Machine| {
        it.disk()
            .platter
            .retain(|offset, _| !roots.contains(offset))
    };
    assert_eq!(refusal(&no_roots), Some(Error::DamagedMetadata));
    let new_feature = |it: &Machine| {
        let mut disk = it.disk();
        let page = disk.platter.get_mut(&0).unwrap();
        page[16] = 1;
        let crc = crc32c::crc32c(&page[..PAGE - 4]);
        page[PAGE - 4..].copy_from_slice(&crc.to_le_bytes());
    };
    assert_eq!(refusal(&new_feature), Some(Error::TooNew));
}

#[test]
fn a_lack_of_memory_loses_nothing() {
    let geometry = cramped(UBLOCK as u32, 12, None);
    let (machine, mut device) = create(geometry, Settings::default(), 1);
    run(&mut device, Io::write(0, vec![7; 512])).unwrap();
    LARGEST.set(4 << 20);
    let larger = Settings {
        ccache_bytes: 64 << 20,
        ..Settings::default()
    };
    assert_eq!(device.configure(larger), Err(Error::NoMemory));
    device.close().unwrap();
    let mut device = open(&machine).unwrap();
    assert_eq!(device.settings(), small_caches());
    assert_eq!(read(&mut device, 0, 512), Ok(vec![7; 512]));
}

/// A device whose every block is noise, and has been written once, in order.
fn filled(geometry: Geometry) -> (Machine, Compr) {
    let (machine, mut device) = create(geometry, small_caches(), 1);
    write_durably(&mut device, 0, &data(1, geometry.logical_bytes(), 100)).unwrap();
    (machine, device)
}

#[test]
fn moving_a_damaged_block_costs_no_later_write() {
    let geometry = roomy_epochs(12);
    let (machine, mut device) = filled(geometry);
    let blocks = geometry.shape().blocks;
    for segment in 0..geometry.segments() {
        let offset = geometry.segment_offset(segment) + 8 * PAGE as u64;
        machine
            .disk()
            .platter
            .entry(offset)
            .and_modify(|page| page[2000] ^= 1);
    }
    device.configure(small_caches()).unwrap();
    for round in 0..200 {
        let (offset, new) = (round * 37 % blocks * UBLOCK, data(round, UBLOCK, 100));
        run(&mut device, Io::write(offset, new.clone())).unwrap();
        // A burst of cleaning that ends short of its checkpoint leaves moved blocks in the log.
        machine.disk().now_ms += 100;
        device.turn(|| None);
        run(&mut device, Io::flush()).unwrap();
        let mut crashed = open(&machine_with(&geometry, &machine.disk().platter)).unwrap();
        assert!(
            read(&mut crashed, offset, UBLOCK) == Ok(new),
            "round {round}"
        );
    }
    assert!(device.store().counters().moved_bytes > 0);
}

#[test]
fn a_full_device_outlives_the_loss_of_a_bat_page() {
    let geometry = Geometry::plan(16 << 20, 16 << 10, None).unwrap();
    let (machine, mut device) = filled(geometry);
    device.close().unwrap();
    for root in [
        PAGE as u64,
        geometry.shape().disk_bytes - geometry.segment_offset(0),
    ] {
        let homes = root + 3 * PAGE as u64..root + 5 * PAGE as u64;
        machine
            .disk()
            .platter
            .retain(|offset, _| !homes.contains(offset));
    }
    let (mut device, new) = (open(&machine).unwrap(), data(2, 341 << 14, 100));
    assert_eq!(read(&mut device, 0, 512), Err(Error::Damaged));
    write_durably(&mut device, 0, &new).unwrap();
    assert!(read(&mut device, 0, 341 << 14) == Ok(new));
}

#[test]
fn cleaning_resumes_after_reads_have_failed_for_a_while() {
    let (machine, mut device) = filled(roomy_epochs(20));
    let blocks = device.store().geometry().shape().blocks;
    for round in 0..3 * blocks {
        let offset = round * 37 % blocks * UBLOCK;
        write_durably(&mut device, offset, &data(round, UBLOCK, 100)).unwrap();
        machine.disk().outage = (0, u32::MAX);
        rest(&mut device, &machine);
        machine.disk().outage = (0, 0);
    }
}

#[test]
fn an_outage_during_replay_never_loses_writes_silently() {
    let (geometry, platter, expected) = written(false);
    for outage in (0..60).flat_map(|sound| [1, 2, 30, 34, 35].map(|failing| (sound, failing))) {
        let machine = machine_with(&geometry, &platter);
        machine.disk().outage = outage;
        let opened = open(&machine);
        machine.disk().outage = (0, 0);
        let mut device = opened.or_else(|_| open(&machine)).unwrap();
        assert_eq!(count_errors(&mut device, &expected), 0, "{outage:?}");
    }
}

#[test]
fn a_reader_does_not_keep_a_damaged_block_from_being_overwritten() {
    let (machine, mut device) = filled(cramped(UBLOCK as u32, 12, None));
    let first = device.store().geometry().segment_offset(0);
    machine.disk().unreadable.insert(first);
    // The read is too long to be parked, so the two share a wave.
    let batch = vec![
        Io::new(Op::Read, 0, 32 * UBLOCK),
        Io::write(0, vec![1; PAGE]),
    ];
    assert_eq!(
        submit(&mut device, batch),
        [Err(Error::Io), Ok(vec![1; PAGE])]
    );
}
