// SPDX-License-Identifier: GPL-2.0

//! Bad sectors, failing disks and hostile contents.

use super::disk::Pages;
use super::machine::{Machine, LARGEST};
use super::rig::*;
use paraid_engine::compr::device::Op;
use paraid_engine::compr::geometry::{Geometry, Shape, PAGE};
use paraid_engine::compr::{settings::Settings, Error};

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
    let (machine, device) = create(geometry, small_caches(), 1);
    let bytes = 64 * UBLOCK;
    write_durably(&device, 0, &data(1, bytes, 50)).unwrap();
    device.configure(small_caches()).unwrap();
    let expected = data(2, bytes, 50);
    for (index, part) in (0..).zip(expected.chunks(8 * UBLOCK as usize)) {
        write_durably(&device, index * 8 * UBLOCK, part).unwrap();
    }
    // Only a later frame can prove that a bad one was flushed, and so is not merely torn.
    write_durably(&device, bytes, &data(3, UBLOCK, 1)).unwrap();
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
fn count_errors(device: &Compr, expected: &[u8]) -> usize {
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
fn churn(device: &Compr, from: u64) {
    let blocks = device.geometry().shape().blocks;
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
    assert!(device.state().store_counters().cleaned_segments > 0);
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
            let device = match open(&machine) {
                Err(Error::BrokenLog) if !closed => continue,
                device => device.unwrap(),
            };
            let smaller = Settings {
                ccache_bytes: 257 << 10,
                ..small_caches()
            };
            device.configure(smaller).unwrap();
            let before = count_errors(&device, &expected);
            assert!(before <= 3, "page {offset} cost {before} blocks");
            churn(&device, expected.len() as u64);
            assert!(count_errors(&device, &expected) <= 3);
            errors += before;
        }
        assert!(closed || errors > 0);
    }
}

#[test]
fn damage_to_the_last_flushed_frame_is_an_error_and_not_older_data() {
    let pauses: [fn(&Compr, &Machine); 2] = [
        |device, machine| {
            rest(device, machine);
            machine.disk().write_out();
        },
        |device, _| device.quiesce().unwrap(),
    ];
    for pause in pauses {
        let geometry = roomy_epochs(12);
        let (machine, device) = create(geometry, small_caches(), 1);
        write_durably(&device, 0, &data(1, 8 * UBLOCK, 100)).unwrap();
        let expected = data(2, 8 * UBLOCK, 100);
        write_durably(&device, 0, &expected).unwrap();
        let frame = *machine.disk().writes.last().unwrap();
        pause(&device, &machine);

        let mut platter = machine.disk().platter.clone();
        platter.get_mut(&(frame.offset + 3 * UBLOCK)).unwrap()[2000] ^= 1;
        let device = open(&machine_with(&geometry, &platter)).unwrap();
        assert_eq!(count_errors(&device, &expected), 1);
    }
}

#[test]
fn a_bad_page_in_a_commit_record_costs_nothing() {
    let geometry = roomy_epochs(12);
    let (machine, device) = create(geometry, small_caches(), 1);
    write_durably(&device, 0, &data(1, UBLOCK, 100)).unwrap();
    rest(&device, &machine);
    let commit = *machine.disk().writes.last().unwrap();
    let expected = data(2, UBLOCK, 100);
    write_durably(&device, 0, &expected).unwrap();
    device.quiesce().unwrap();
    for offset in (commit.offset..commit.offset + commit.len as u64).step_by(PAGE) {
        let damaged = machine_with(&geometry, &machine.disk().platter);
        damaged.disk().unreadable.insert(offset);
        assert_eq!(count_errors(&open(&damaged).unwrap(), &expected), 0);
    }
}

#[test]
fn a_destroyed_frame_is_refused_until_salvaged() {
    let (geometry, platter, _) = written(false);
    let frames: Vec<u64> = (platter.iter())
        .filter_map(|(&offset, page)| page.starts_with(b"PDCFRAM2").then_some(offset))
        .collect();
    let machine = machine_with(&geometry, &platter);
    let lost = frames[frames.len() - 4]..frames[frames.len() - 3];
    machine
        .disk()
        .platter
        .retain(|offset, _| !lost.contains(offset));
    assert_eq!(open(&machine).err(), Some(Error::BrokenLog));
    assert!(machine.disk().writes.is_empty());
    let device = Compr::open(&machine, true).unwrap();
    assert!(read(&device, 0, UBLOCK) == Ok(data(2, UBLOCK, 50)));
}

/// Both homes of a page of the BAT, in both mirrors.
fn bat_homes(geometry: &Geometry, page: u64) -> impl Iterator<Item = u64> {
    let second_root = geometry.shape().disk_bytes - geometry.segment_offset(0);
    // In each mirror, the BAT follows the root and the two homes of the usage table's one page.
    let homes = move |root| [3, 4].map(|home| root + (2 * page + home) * PAGE as u64);
    [PAGE as u64, second_root].into_iter().flat_map(homes)
}

/// Makes pages give this error: `Io` for good, or `Damaged` until they are written.
fn spoil(machine: &Machine, offsets: impl Iterator<Item = u64>, fault: Error) {
    let mut disk = machine.disk();
    match fault {
        Error::Io => disk.unreadable.extend(offsets),
        _ => (disk.platter).extend(offsets.map(|offset| (offset, vec![0x5a; PAGE]))),
    }
}

const FAULTS: [Error; 2] = [Error::Damaged, Error::Io];

#[test]
fn a_lost_bat_page_reads_as_errors_until_it_is_rewritten() {
    for fault in FAULTS {
        let (geometry, mut platter, expected) = written(true);
        platter.retain(|_, page| !page.starts_with(b"PDCFRAM2") || page[64] != 3);
        let machine = machine_with(&geometry, &platter);
        spoil(&machine, bat_homes(&geometry, 0), fault);
        let device = open(&machine).unwrap();
        assert_eq!(read(&device, 100 * UBLOCK, UBLOCK), Err(fault));
        assert_eq!(write_durably(&device, 100 * UBLOCK, &[1; 512]), Err(fault));
        run(
            &device,
            Io::new(Op::Discard, 100 * UBLOCK + 512, 2 * UBLOCK),
        )
        .unwrap();
        assert!(read(&device, 101 * UBLOCK, UBLOCK) == Ok(vec![0; PAGE]));
        write_durably(&device, 0, &expected).unwrap();
        churn(&device, expected.len() as u64);
        assert_eq!(count_errors(&device, &expected), 0);
    }
}

/// A full disk with several pages of the BAT, no log to replay and no saved ccache.
fn checkpointed() -> (Geometry, Machine, Vec<u8>) {
    let geometry = roomy_epochs(60);
    let (machine, device) = filled(geometry);
    device.configure(small_caches()).unwrap();
    (geometry, machine, data(1, geometry.logical_bytes(), 100))
}

fn overwrite(device: &Compr, expected: &mut [u8], block: u64, seed: u64) {
    let new = data(seed, UBLOCK, 100);
    write_durably(device, block * UBLOCK, &new).unwrap();
    expected[(block * UBLOCK) as usize..][..PAGE].copy_from_slice(&new);
}

#[test]
fn replay_into_a_lost_bat_page_keeps_the_logged_writes() {
    for fault in FAULTS {
        let (geometry, machine, mut expected) = checkpointed();
        let device = open(&machine).unwrap();
        for block in [5, 400] {
            overwrite(&device, &mut expected, block, block);
        }
        spoil(&machine, bat_homes(&geometry, 0), fault);
        let device = open(&machine).unwrap();
        assert_eq!(count_errors(&device, &expected), 340);
        // A write mends a real sector, and the checkpoint of that open has written the page.
        machine.disk().unreadable.clear();
        assert_eq!(count_errors(&open(&machine).unwrap(), &expected), 340);
    }
}

#[test]
fn a_bat_page_that_is_unreadable_for_a_while_loses_nothing() {
    for reads_first in [false, true] {
        let (geometry, machine, mut expected) = checkpointed();
        let device = open(&machine).unwrap();
        let counts = |it: &Compr| it.state().store().totals();
        let before = counts(&device);
        spoil(&machine, bat_homes(&geometry, 0), Error::Io);
        overwrite(&device, &mut expected, 5, 2);
        overwrite(&device, &mut expected, 5, 3);
        assert_eq!(read(&device, 0, UBLOCK), Err(Error::Io));
        machine.disk().unreadable.clear();
        if reads_first {
            assert_eq!(count_errors(&device, &expected), 0);
        }
        device.close().unwrap();
        let device = open(&machine).unwrap();
        assert_eq!(count_errors(&device, &expected), 0);
        assert_eq!(counts(&device), before);
    }
}

#[test]
fn nothing_is_given_up_while_the_disk_reads_nothing() {
    let (_, machine, mut expected) = checkpointed();
    let device = open(&machine).unwrap();
    machine.disk().outage = (0, u32::MAX);
    overwrite(&device, &mut expected, 5, 2);
    assert_eq!(device.close(), Err(Error::Io));
    machine.disk().outage = (0, 0);
    assert_eq!(count_errors(&open(&machine).unwrap(), &expected), 0);
}

#[test]
fn the_cleaner_outlives_a_lost_bat_page_whose_blocks_are_everywhere() {
    for fault in FAULTS {
        let (geometry, machine, mut expected) = checkpointed();
        let (device, blocks) = (open(&machine).unwrap(), geometry.shape().blocks);
        let mut rng = fastrand::Rng::with_seed(4);
        for round in 0..2 * blocks {
            overwrite(&device, &mut expected, rng.u64(..blocks), round);
        }
        device.configure(small_caches()).unwrap();
        let sound = machine.disk().platter.clone();
        spoil(&machine, bat_homes(&geometry, 0), fault);
        let device = open(&machine).unwrap();
        for round in 0..2 * blocks {
            overwrite(&device, &mut expected, rng.u64(341..blocks), round);
        }
        assert_eq!(count_errors(&device, &expected), 341);

        // If the old page came back, writes to its blocks would release space that others have now.
        machine.disk().unreadable.clear();
        for offset in bat_homes(&geometry, 0) {
            let mut disk = machine.disk();
            if disk.platter[&offset] == [0x5a; PAGE] {
                disk.platter.insert(offset, sound[&offset].clone());
            }
        }
        let device = open(&machine).unwrap();
        for round in 0..blocks {
            overwrite(&device, &mut expected, round % 341, round);
        }
        assert_eq!(count_errors(&device, &expected), 0);
    }
}

#[test]
fn the_cleaner_outlives_an_unreadable_block_in_every_segment() {
    let (geometry, machine, mut expected) = checkpointed();
    let pages = (0..geometry.segments()).map(|it| geometry.segment_offset(it) + 8 * PAGE as u64);
    spoil(&machine, pages, Error::Io);
    machine.disk().writes_mend = true;
    let device = open(&machine).unwrap();
    let lost = count_errors(&device, &expected);
    let blocks = geometry.shape().blocks;
    let spared: Vec<u64> = (0..blocks)
        .filter(|block| read(&device, block * UBLOCK, UBLOCK).is_ok())
        .collect();
    let mut rng = fastrand::Rng::with_seed(5);
    for round in 0..2 * blocks {
        let block = spared[rng.usize(..spared.len())];
        overwrite(&device, &mut expected, block, round);
    }
    assert!(lost > 0);
    assert_eq!(count_errors(&open(&machine).unwrap(), &expected), lost);
}

#[test]
fn an_unreadable_block_is_kept_while_other_segments_will_do() {
    let (geometry, machine, mut expected) = checkpointed();
    let page = geometry.segment_offset(0) + 2 * PAGE as u64;
    spoil(&machine, [page].into_iter(), Error::Io);
    let device = open(&machine).unwrap();
    let blocks = geometry.shape().blocks;
    for round in 0..2 * blocks {
        overwrite(&device, &mut expected, 4 + round * 37 % (blocks - 4), round);
    }
    assert!(count_errors(&device, &expected) > 0);
    machine.disk().unreadable.clear();
    assert_eq!(count_errors(&device, &expected), 0);
}

#[test]
fn an_unreadable_page_of_the_last_frame_costs_only_its_blocks() {
    let (machine, device) = create(roomy_epochs(12), small_caches(), 1);
    let expected = data(2, 8 * UBLOCK, 100);
    write_durably(&device, 0, &expected).unwrap();
    let frame = *machine.disk().writes.last().unwrap();
    spoil(&machine, [frame.offset + 3 * UBLOCK].into_iter(), Error::Io);
    assert_eq!(count_errors(&open(&machine).unwrap(), &expected), 2);
}

#[test]
fn a_failed_write_makes_the_device_read_only() {
    let (geometry, platter, expected) = written(true);
    let machine = machine_with(&geometry, &platter);
    let device = open(&machine).unwrap();
    machine.disk().refuses_writes = true;
    assert_eq!(
        write_durably(&device, 70 * UBLOCK, &[1; 512]),
        Err(Error::Io)
    );
    machine.disk().refuses_writes = false;
    assert_eq!(run(&device, Io::flush()), Err(Error::ReadOnly));
    assert_eq!(
        run(&device, Io::write(0, vec![1; 512])),
        Err(Error::ReadOnly)
    );
    assert_eq!(count_errors(&device, &expected), 0);
    assert_eq!(device.close(), Err(Error::ReadOnly));
    assert_eq!(count_errors(&open(&machine).unwrap(), &expected), 0);
}

#[test]
fn nothing_of_an_earlier_format_shows() {
    let (geometry, platter, _) = written(false);
    let machine = machine_with(&geometry, &platter);
    format_on(&machine, geometry, small_caches());
    for _ in 0..2 {
        let found = read(&open(&machine).unwrap(), 0, geometry.logical_bytes());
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
    let (machine, device) = create(geometry, Settings::default(), 1);
    run(&device, Io::write(0, vec![7; 512])).unwrap();
    LARGEST.set(4 << 20);
    let larger = Settings {
        ccache_bytes: 64 << 20,
        ..Settings::default()
    };
    assert_eq!(device.configure(larger), Err(Error::NoMemory));
    device.close().unwrap();
    let device = open(&machine).unwrap();
    let smallest = Settings {
        table_cache_bytes: Some(256 << 10),
        ..small_caches()
    };
    assert_eq!(device.state().settings(), smallest);
    assert_eq!(read(&device, 0, 512), Ok(vec![7; 512]));
}

/// A device whose every block is noise, and has been written once, in order.
fn filled(geometry: Geometry) -> (Machine, Compr) {
    let (machine, device) = create(geometry, small_caches(), 1);
    write_durably(&device, 0, &data(1, geometry.logical_bytes(), 100)).unwrap();
    (machine, device)
}

#[test]
fn moving_a_damaged_block_costs_no_later_write() {
    let geometry = roomy_epochs(12);
    let (machine, device) = filled(geometry);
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
        run(&device, Io::write(offset, new.clone())).unwrap();
        // A burst of cleaning that ends short of its checkpoint leaves moved blocks in the log.
        machine.host().now_ms += 100;
        device.turn();
        run(&device, Io::flush()).unwrap();
        let crashed = open(&machine_with(&geometry, &machine.disk().platter)).unwrap();
        assert!(read(&crashed, offset, UBLOCK) == Ok(new), "round {round}");
    }
    assert!(device.state().store_counters().moved_bytes > 0);
}

#[test]
fn a_full_device_outlives_the_loss_of_a_bat_page() {
    for fault in FAULTS {
        let geometry = Geometry::plan(16 << 20, 16 << 10, None).unwrap();
        let (machine, device) = filled(geometry);
        device.close().unwrap();
        spoil(&machine, bat_homes(&geometry, 0), fault);
        let (device, new) = (open(&machine).unwrap(), data(2, 341 << 14, 100));
        assert_eq!(read(&device, 0, 512), Err(fault));
        write_durably(&device, 0, &new).unwrap();
        assert!(read(&device, 0, 341 << 14) == Ok(new));
    }
}

#[test]
fn cleaning_resumes_after_reads_have_failed_for_a_while() {
    let (machine, device) = filled(roomy_epochs(20));
    let blocks = device.geometry().shape().blocks;
    for round in 0..3 * blocks {
        let offset = round * 37 % blocks * UBLOCK;
        write_durably(&device, offset, &data(round, UBLOCK, 100)).unwrap();
        machine.disk().outage = (0, u32::MAX);
        rest(&device, &machine);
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
        let device = opened.or_else(|_| open(&machine)).unwrap();
        assert_eq!(count_errors(&device, &expected), 0, "{outage:?}");
    }
}

#[test]
fn a_reader_does_not_keep_a_damaged_block_from_being_overwritten() {
    let (machine, device) = filled(cramped(UBLOCK as u32, 12, None));
    let first = device.geometry().segment_offset(0);
    machine.disk().unreadable.insert(first);
    assert_eq!(read(&device, 0, 32 * UBLOCK), Err(Error::Io));
    machine.disk().stalls = Some(Box::new(move |it| it.offset == first));
    let reader = start(&device, vec![Io::new(Op::Read, 0, 32 * UBLOCK)]);
    write_durably(&device, 0, &[1; PAGE]).unwrap();
    assert!(reader.try_recv().is_err());
    assert_eq!(read(&device, 0, UBLOCK), Ok(vec![1; PAGE]));
}
