// SPDX-License-Identifier: GPL-2.0

//! Single cases on the simulator's machine, which its random lives do not pin down.

use crate::disk::Disk;
use crate::life::{superblock, Running, Shape};
use crate::machine::Machine;
use crate::rig::{bytes_of, full, hot, Rig};
use paraid_engine::address::DiskOffset;
use paraid_engine::gate::Gate;
use paraid_engine::layout::{superblock_offsets, BLOCK, NATIVE_OFFSET};
use paraid_engine::platform::{Platform, Route, BUFFER_BYTES};
use paraid_engine::queue::Op;
use paraid_engine::request::{Consent, MemberRange};
use paraid_engine::selection::select;
use paraid_engine::set::{Power, Set};
use paraid_engine::settings::Settings;
use paraid_engine::slots::{only, Slots};
use paraid_engine::zone::EXTENT;
use paraid_engine::Error;

fn in_gear_two(shape: Shape, run: impl for<'a> FnOnce(&mut Running<'a>, &'a Machine<'a>)) {
    Rig::new(shape).boot(|boot| {
        boot.shift(2);
        run(boot.set, boot.machine);
    });
}

fn write(set: &mut Running<'_>, offset: u64, value: u8) {
    let fill = |_, into: &mut [u8]| {
        into.fill(value);
        true
    };
    set.write(4, offset, 512, fill).and(set.flush()).unwrap();
}

/// Cuts the power, and gives the stale bytes that recovery finds.
fn recover(machine: &Machine<'_>, ios_until_cut: u32) -> Result<u64, Error> {
    recover_with(machine, ios_until_cut, |set| set.status().stale_bytes)
}

fn recover_with<T>(
    machine: &Machine<'_>,
    ios_until_cut: u32,
    look: impl FnOnce(&Running<'_>) -> T,
) -> Result<T, Error> {
    machine.world.borrow_mut().reboot();
    machine.world.borrow_mut().ios_until_cut = ios_until_cut;
    let found: Vec<_> = machine
        .world
        .borrow()
        .disks
        .iter()
        .flat_map(superblock)
        .collect();
    let gates = machine
        .gates
        .iter()
        .map(|_| Gate::new(&machine.geometry).unwrap());
    let rebooted = Machine {
        gates: gates.collect(),
        ..*machine
    };
    let mut buffer = vec![0; BUFFER_BYTES];
    let mut set = Set::new(&rebooted, &mut buffer[..], select(&found, true)?);
    set.start().map(|()| look(&set))
}

/// Takes from both superblocks what that release did not store.
fn as_first_release(disk: &mut Disk) {
    for offset in superblock_offsets(disk.size_bytes) {
        let mut sector = [0; 512];
        disk.read(offset, &mut sector);
        sector[12] &= 0b0111;
        sector[456..].fill(0);
        let sum = crc32c::crc32c(&sector[..508]);
        sector[508..].copy_from_slice(&sum.to_le_bytes());
        disk.write(offset, &sector);
    }
}

#[test]
fn the_death_of_a_host_brings_a_sleepers_writes_to_its_own_disk() {
    in_gear_two(full(), |set, machine| {
        write(set, 512, 9);
        machine.world.borrow_mut().disks[0].dead = true;
        while set.status().gear != 5 {
            machine.sleep_ms(set.step());
        }
        assert_eq!((set.route(0), set.route(4)), (Route::Failed, Route::Direct));
        let mut seen = [1; 1024];
        machine
            .read(4, DiskOffset(NATIVE_OFFSET), &mut seen)
            .unwrap();
        assert_eq!(seen[..], [[0u8; 512], [9; 512]].concat());
    });
}

#[test]
fn a_crash_makes_stale_only_the_region_that_was_written() {
    in_gear_two(full(), |set, machine| {
        write(set, 512, 9);
        assert_eq!(recover(machine, u32::MAX), Ok(256 << 10));
    });
}

#[test]
fn a_flushed_record_that_every_mirror_has_lost_is_not_taken_for_the_end() {
    in_gear_two(full(), |set, machine| {
        write(set, 512, 9);
        write(set, 8192, 9);
        for mirror in 0..2 {
            machine
                .write(
                    mirror,
                    DiskOffset(set.geometry().journal_offset()),
                    &[1; 512],
                )
                .unwrap();
            machine.flush(mirror).unwrap();
        }
        let lost = recover_with(machine, u32::MAX, |set| set.lost_ranges(4).first().cloned());
        assert_eq!(lost, Ok(Some(512..1024)));
    });
}

#[test]
fn a_disk_that_saw_the_epoch_end_cannot_hide_a_replay_that_was_cut_short() {
    in_gear_two(full(), |set, machine| {
        for value in [8, 9] {
            write(set, 512, value);
        }
        let mut ended = set.status().state.clone();
        (ended.slot, ended.generation, ended.epoch) = (2, ended.generation + 1, ended.epoch + 1);
        let mut block = [0; BLOCK];
        ended.encode(&mut block, crc32c::crc32c);
        let mut world = machine.world.borrow_mut();
        world.disks[2].write(0, &block);
        world.disks[4].write(NATIVE_OFFSET + 512, &[9; 512]);
        // Only the first release began an epoch in the very update that ended a drain.
        world.disks.iter_mut().for_each(as_first_release);
        assert!(world.disks.iter_mut().all(Disk::flush));
        world.disks[2].dead = true;
        let crashed = world.disks.clone();
        drop(world);

        for cut in (1..80).flat_map(|cut| [cut; 4]) {
            machine.world.borrow_mut().disks = crashed.clone();

            let _ = recover(machine, cut);
            machine.world.borrow_mut().disks[2].dead = false;
            recover(machine, u32::MAX).unwrap();
            machine
                .read(4, DiskOffset(NATIVE_OFFSET + 512), &mut block[..512])
                .unwrap();
            assert_eq!(block[0], 9, "cut after {cut} I/Os");
        }
    });
}

#[test]
fn a_slot_number_does_not_wrap() {
    in_gear_two(full(), |set, _| {
        assert_eq!(set.retire(1 << 32), Err(Error::NoSuchSlot))
    });
}

#[test]
fn pins_that_do_not_fit_leave_none_behind() {
    in_gear_two(hot(), |set, _| {
        let hot_bytes = set.geometry().hot_bytes();
        let mut pin = |len| {
            set.pin(
                [MemberRange {
                    member: 3,
                    offset: 0,
                    len,
                }]
                .into_iter(),
            )
        };
        assert_eq!(pin(EXTENT), Ok(()));
        assert_eq!(pin(hot_bytes + EXTENT), Err(Error::ZoneFull));
        assert_eq!(set.status().pinned_bytes, EXTENT);
    });
}

#[test]
fn a_scan_leaves_the_hot_extents_in_the_zone() {
    in_gear_two(hot(), |set, machine| {
        // Not zeroes, which would be known without a replica.
        let data = vec![1; set.geometry().member_bytes() as usize];
        {
            let mut world = machine.world.borrow_mut();
            world.disks[3].write(NATIVE_OFFSET, &data);
            world.oracles[3] = crate::oracle::Oracle::unknown();
        }
        let read = |set: &mut _, extent: u64| {
            let sectors = extent * 128..extent * 128 + 8;
            machine
                .world
                .borrow_mut()
                .submit(3, Op::Read, sectors, false, &machine.gates);
            crate::admin::finish_requests(set, machine);
        };
        let hot = [300, 20, 340, 60];
        hot.repeat(2)
            .into_iter()
            .for_each(|extent| read(set, extent));
        // Backwards, so that it is not even seen as a stream.
        (100..290).rev().for_each(|extent| read(set, extent));
        assert_eq!(set.status().hot_used_bytes, set.geometry().hot_bytes());
        while set.status().stale_bytes > 0 {
            machine.sleep_ms(set.step());
        }
        for extent in hot {
            let range = MemberRange {
                member: 3,
                offset: extent * EXTENT,
                len: EXTENT,
            };
            assert_eq!(set.is_resident(range), Ok(true));
        }
    });
}

#[test]
fn a_clean_stop_remembers_what_is_stale_on_disks_whose_saved_map_is_coarser() {
    let mut rig = Rig::new(Shape::new(&[2, 3], 1, 100 << 10));
    let far = 5_000_000;
    rig.boot(|boot| {
        assert!(boot.write(2, far));
        boot.set.stop();
    });
    rig.boot(|boot| {
        let region_bytes = 2 << 20;
        assert!(bytes_of(far).start > 1 << 34);
        assert_eq!(boot.set.status().stale_bytes, region_bytes);
        boot.shift(2);
        assert!(boot.read(2, far));
    });
}

#[test]
fn a_flush_of_a_parked_set_holds_although_its_hosts_still_spin() {
    let mut rig = Rig::new(Shape::new(&[2, 4], 1, 32).with_hot_zone());
    rig.boot(|boot| {
        let settings = Settings {
            linger_s: 86400,
            park_after_s: 1,
            ..Settings::default()
        };
        boot.set.configure(settings);
        // Disks that linger after a read become the hosts, and so do not stop when the set parks.
        boot.shift(2);
        assert!(boot.read(2, 0) && boot.read(3, 0));
        boot.shift(4);
        boot.set.rotate().unwrap();
        boot.shift(2);
        assert!(boot.write(0, 9) && boot.write(2, 9));
        boot.set.hold(None).unwrap();
        assert!(boot.write(0, 10) && boot.write(2, 10));
        boot.run_until(|set| set.status().parked);
        assert!(boot.flush(0) && boot.flush(2) && boot.machine.is_ready(2));
    });
    rig.boot(|boot| assert!(boot.read(0, 10) && boot.read(2, 10)));
}

#[test]
fn a_place_in_the_zone_is_not_refilled_under_a_read() {
    let mut rig = Rig::new(hot());
    for extent in 0..400 {
        let data = vec![extent as u8 | 1; EXTENT as usize];
        rig.disk(3).write(NATIVE_OFFSET + extent * EXTENT, &data);
    }
    rig.world.get_mut().oracles[3] = crate::oracle::Oracle::unknown();
    rig.boot(|boot| {
        boot.shift(2);
        let block = 30 * EXTENT / BLOCK as u64;
        assert!(boot.read(3, block));
        boot.run_until(|set| set.status().stale_bytes == 0);
        boot.stall(3, Op::Read, bytes_of(block));
        // Pins that fill the zone push its extent out.
        let (member, offset, len) = (3, 100 * EXTENT, boot.set.geometry().hot_bytes());
        boot.set
            .pin(
                [MemberRange {
                    member,
                    offset,
                    len,
                }]
                .into_iter(),
            )
            .unwrap();
        boot.run_until(|set| set.status().stale_bytes == 0);
        boot.land(3);
    });
}

#[test]
fn a_write_to_a_woken_disk_lands_before_a_record_for_its_range() {
    Rig::new(full()).boot(|boot| {
        boot.shift(2);
        assert!(boot.request(4, Op::Write, 0..bytes_of(299).end, false));
        boot.set.hold(Some(5)).unwrap();
        boot.run_until(|set| set.disk_status(4).unwrap().power == Power::Active);
        // The first goes straight to the disk, and the second overlaps the journal.
        boot.stall(4, Op::Write, bytes_of(300));
        assert!(boot.request(4, Op::Write, bytes_of(299).start..bytes_of(300).end, false));
        assert!(boot.set.status().shifting);
        boot.run_until(|set| set.status().gear == 5);
        // A recovery would replay the record, so the disk must not have the other write over it.
        let [mut first, mut second] = [[0; BLOCK]; 2];
        boot.disk(4)
            .read(NATIVE_OFFSET + bytes_of(299).start, &mut first);
        boot.disk(4)
            .read(NATIVE_OFFSET + bytes_of(300).start, &mut second);
        assert_eq!(first[0], second[0]);
    });
}

#[test]
fn a_failed_disk_of_the_first_release_is_kept_if_it_missed_nothing() {
    for missed_writes in [false, true] {
        let mut rig = Rig::new(full());
        rig.boot(|boot| boot.shift(2));
        // That release went on without disk 4, in a new epoch.
        for slot in 0..4 {
            let (mut state, mut block) = (superblock(rig.disk(slot)).unwrap(), [0; BLOCK]);
            (state.generation, state.epoch) = (state.generation + 9, state.epoch + 1);
            (state.min_generation, state.failed, state.journalled) =
                (state.generation, only(4), Slots::NONE);
            state.incomplete.set(4, missed_writes);
            state.encode(&mut block, crc32c::crc32c);
            rig.disk(slot).write(0, &block);
        }
        rig.world
            .get_mut()
            .disks
            .iter_mut()
            .for_each(as_first_release);
        rig.boot(|boot| {
            let found = superblock(&boot.disk(4)).unwrap();
            let outcome = boot.set.replace(4, Some(&found), Consent::Strict, |_| {});
            assert_eq!(
                outcome,
                if missed_writes {
                    Err(Error::WouldWipe)
                } else {
                    Ok(true)
                }
            );
        });
    }
}

/// The last block of a member's first MiB, which is one region of four pieces.
const END_OF_REGION: u64 = 255;

#[test]
fn a_region_whose_copy_is_cut_short_is_copied_again() {
    Rig::new(Shape::new(&[2, 4], 1, 96).coarse()).boot(|boot| {
        assert!(boot.write(3, END_OF_REGION));
        boot.set.hold(Some(2)).unwrap();
        boot.run_until(|set| set.status().stale_bytes == 0);
        boot.set.sync();
        boot.shift(2);
        assert!(boot.read(3, END_OF_REGION));
    });
}

#[test]
fn a_region_counts_as_zeroes_only_when_all_of_it_has_been_read() {
    let mut rig = Rig::new(Shape::new(&[2, 3], 1, 48).with_hot_zone().coarse());
    rig.disk(2)
        .write(NATIVE_OFFSET + bytes_of(END_OF_REGION).start, &[7; BLOCK]);
    rig.world.get_mut().oracles[2] = crate::oracle::Oracle::unknown();
    rig.boot(|boot| {
        boot.shift(2);
        assert!(boot.read(2, END_OF_REGION));
        (0..100).for_each(|_| boot.machine.sleep_ms(boot.set.step()));
        assert!(boot.read(2, END_OF_REGION));
    });
}

#[test]
fn a_discard_outdates_the_replica() {
    Rig::new(full()).boot(|boot| {
        assert!(boot.write(4, 0));
        boot.shift(2);
        boot.shift(5);
        assert!(boot.request(4, Op::Discard, bytes_of(0), false));
        boot.shift(2);
        assert!(boot.read(4, 0));
    });
}

#[test]
fn no_write_reaches_the_platter_before_its_intent() {
    let mut rig = Rig::new(full());
    rig.boot(|boot| {
        assert!(boot.write(4, 0));
        boot.disk(4).write_back(NATIVE_OFFSET, BLOCK);
    });
    rig.boot(|boot| {
        assert!(boot.read(4, 0));
        boot.shift(2);
        assert!(boot.read(4, 0));
    });
}

#[test]
fn a_read_of_the_journal_ends_before_its_record_is_released() {
    Rig::new(full()).boot(|boot| {
        boot.shift(2);
        assert!(boot.write(4, 0));
        boot.stall(4, Op::Read, bytes_of(0));
        boot.shift(5);
        // Nothing but the shift may have waited for it, or the next journal could be in its place.
        assert!(!boot.machine.world.borrow().has_flights());
    });
}
