// SPDX-License-Identifier: GPL-2.0

//! Single cases on the simulator's machine, which its random lives do not pin down.

use crate::disk::Disk;
use crate::life::{superblock, Shape};
use crate::rig::{bytes_of, full, hot, Boot, Rig};
use paraid_engine::address::MemberOffset;
use paraid_engine::layout::{superblock_offsets, BLOCK, NATIVE_OFFSET};
use paraid_engine::platform::Platform;
use paraid_engine::queue::Op;
use paraid_engine::request::{Consent, MemberRange};
use paraid_engine::set::{Power, Route};
use paraid_engine::settings::Settings;
use paraid_engine::slots::{only, Slots};
use paraid_engine::zone::EXTENT;
use paraid_engine::Error;

fn in_gear_two(shape: Shape, run: impl FnOnce(&mut Boot)) -> Rig {
    let mut rig = Rig::new(shape);
    rig.boot(|boot| {
        boot.shift(2);
        run(boot);
    });
    rig
}

fn pin(boot: &mut Boot, member: usize, offset: u64, len: u64) -> Result<(), Error> {
    let range = MemberRange {
        member,
        offset: MemberOffset(offset),
        len,
    };
    boot.set
        .control(async |task| task.pin([range].into_iter()).await)
}

/// Takes from both superblocks what that release did not store.
fn as_first_release(disk: &mut Disk) {
    for offset in superblock_offsets(disk.size_bytes) {
        let mut sector = [0; 512];
        disk.read(offset, &mut sector);
        (sector[8], sector[12]) = (1, sector[12] & 0b0111);
        sector[128..384].fill(0);
        sector[456..].fill(0);
        let sum = crc32c::crc32c(&sector[..508]);
        sector[508..].copy_from_slice(&sum.to_le_bytes());
        disk.write(offset, &sector);
    }
}

#[test]
fn the_death_of_a_host_brings_a_sleepers_writes_to_its_own_disk() {
    in_gear_two(full(), |boot| {
        assert!(boot.request(4, Op::Write, 512..1024, true));
        boot.disk(0).dead = true;
        boot.run_until(|set| set.status().gear == 5);
        let routes = [0, 4].map(|member| boot.set.engine().route(member));
        assert_eq!(routes, [Route::Failed, Route::Direct]);
        assert!(boot.request(4, Op::Read, 0..1024, false));
    });
}

#[test]
fn a_flushed_record_that_every_mirror_has_lost_is_not_taken_for_the_end() {
    let mut rig = in_gear_two(full(), |boot| {
        assert!(boot.write_durably(4, 1) && boot.write_durably(4, 2));
        for mirror in 0..2 {
            let offset = boot.set.geometry().journal_offset();
            boot.disk(mirror).write(offset, &[0xee; BLOCK]);
            boot.disk(mirror)
                .write(offset + BLOCK as u64, &[0xee; 256].repeat(2));
            boot.disk(mirror)
                .write(offset + BLOCK as u64 + 512, &[0x11; 512]);
            boot.disk(mirror).flush();
        }
    });
    rig.boot(|boot| {
        assert_eq!(boot.set.lost_ranges(4), [bytes_of(1)]);
        assert!(boot.read(4, 2));
    });
}

#[test]
fn a_disk_that_saw_the_epoch_end_cannot_hide_a_replay_that_was_cut_short() {
    let mut newest = [0; 512];
    let mut rig = in_gear_two(full(), |boot| {
        // Enough between the two writes to one sector for them to be replayed apart.
        for range in [512..1024, 1 << 20..2 << 20, 2 << 20..3 << 20, 512..1024] {
            assert!(boot.request(4, Op::Write, range, true));
        }
        let frames = boot.set.status().journal_used_bytes;
        boot.disk(0).read(
            boot.set.geometry().journal_offset() + frames - 512,
            &mut newest,
        );
    });
    let (mut ended, mut block) = (superblock(rig.disk(2)).unwrap(), [0; BLOCK]);
    (ended.generation, ended.epoch) = (ended.generation + 1, ended.epoch + 1);
    ended.encode(&mut block, crc32c::crc32c);
    rig.disk(2).write(0, &block);
    rig.disk(4).write(NATIVE_OFFSET + 512, &newest);
    let disks = &mut rig.world.get_mut().disks;
    // Only the first release began an epoch in the very update that ended a drain.
    disks.iter_mut().for_each(as_first_release);
    assert!(disks.iter_mut().all(Disk::flush));
    disks[2].dead = true;
    let crashed = disks.clone();
    for cut in 1..200 {
        (rig.world.get_mut().disks, rig.world.get_mut().ios_until_cut) = (crashed.clone(), cut);
        let _ = rig.try_boot_keeping(1.0, false, |_| {});
        rig.disk(2).dead = false;
        rig.boot(|_| {});
        rig.disk(4).read(NATIVE_OFFSET + 512, &mut block[..512]);
        assert_eq!(block[..512], newest, "cut after {cut} I/Os");
    }
}

#[test]
fn a_slot_number_does_not_wrap() {
    in_gear_two(full(), |boot| {
        let outcome = boot.set.control(async |task| task.retire(1 << 32).await);
        assert_eq!(outcome, Err(Error::NoSuchSlot))
    });
}

#[test]
fn pins_that_do_not_fit_leave_none_behind() {
    in_gear_two(hot(), |boot| {
        let hot_bytes = boot.set.geometry().hot_bytes();
        assert_eq!(pin(boot, 3, 0, EXTENT), Ok(()));
        assert_eq!(pin(boot, 3, 0, hot_bytes + EXTENT), Err(Error::ZoneFull));
        assert_eq!(boot.set.status().pinned_bytes, EXTENT);
    });
}

#[test]
fn a_scan_leaves_the_hot_extents_in_the_zone() {
    in_gear_two(hot(), |boot| {
        boot.fill_with_unknown_data(3);
        let hot = [300, 20, 340, 60];
        // Backwards, so that it is not even seen as a stream.
        for extent in hot.repeat(2).into_iter().chain((100..290).rev()) {
            assert!(boot.read(3, extent * 16));
        }
        assert_eq!(
            boot.set.status().hot_used_bytes,
            boot.set.geometry().hot_bytes()
        );
        boot.run_until(|set| set.status().stale_bytes == 0);
        for extent in hot {
            assert!(boot.is_resident(3, extent * EXTENT));
        }
    });
}

#[test]
fn a_clean_stop_remembers_exactly_what_is_stale() {
    let mut rig = Rig::new(Shape::new(&[2, 3], 1, 100 << 10));
    let far = 5_000_000;
    rig.boot(|boot| {
        assert!(boot.write(2, far));
        boot.set.stop();
    });
    rig.boot(|boot| {
        let region_bytes = 256 << 10;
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
        boot.configure(settings);
        // Disks that linger after a read become the hosts, and so do not stop when the set parks.
        boot.shift(2);
        assert!(boot.read(2, 0) && boot.read(3, 0));
        boot.shift(4);
        boot.set
            .in_top_gear(async |task| task.rotate().await)
            .unwrap();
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
        pin(boot, 3, 100 * EXTENT, boot.set.geometry().hot_bytes()).unwrap();
        boot.set.run_for_ms(10_000);
        boot.land(3);
        boot.run_until(|set| set.status().stale_bytes == 0);
    });
}

#[test]
fn a_write_to_a_woken_disk_lands_before_a_record_for_its_range() {
    Rig::new(full()).boot(|boot| {
        boot.shift(2);
        assert!(boot.request(4, Op::Write, 0..bytes_of(299).end, false));
        boot.set.hold(Some(5)).unwrap();
        boot.run_until(|set| set.engine().disk_status(4).unwrap().power == Power::Active);
        // The first goes straight to the disk, and the second overlaps the journal.
        boot.stall(4, Op::Write, bytes_of(300));
        assert!(boot.request(4, Op::Write, bytes_of(299).start..bytes_of(300).end, false));
        boot.set.run_for_ms(10_000);
        assert!(boot.set.status().shifting);
        boot.land(4);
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
            let outcome = boot
                .set
                .control(async |task| task.replace(4, Some(&found), Consent::Strict, |_| {}).await);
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
        boot.set.engine().sync();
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
        boot.set.run_for_ms(50_000);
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
fn a_read_of_the_journal_ends_before_the_next_takes_its_place() {
    Rig::new(full()).boot(|boot| {
        boot.shift(2);
        assert!(boot.write(4, 0));
        boot.stall(4, Op::Read, bytes_of(0));
        boot.shift(5);
        boot.set.hold(Some(2)).unwrap();
        boot.set.run_for_ms(10_000);
        assert!(boot.write(3, 0));
        boot.land(4);
    });
}
