// SPDX-License-Identifier: GPL-2.0

//! What each fault may cost. Random lives excuse any error of a faulty disk, and these do not.

use crate::admin::put_in;
use crate::disk::{Disk, PAGE};
use crate::life::{superblock, Shape};
use crate::oracle::Oracle;
use crate::rig::{bytes_of, full, native_page, Boot, Rig};
use crate::world::Shelved;
use paraid_engine::address::MemberOffset;
use paraid_engine::layout::{superblock_offsets, NATIVE_OFFSET};
use paraid_engine::md::Report;
use paraid_engine::platform::Platform;
use paraid_engine::queue::Op;
use paraid_engine::request::Consent;
use paraid_engine::slots::{first, only, Slots};
use paraid_engine::Error;

fn report(level: u8, redundancy: u8, max_losses: u8) -> Report {
    Report {
        level,
        redundancy,
        max_losses,
    }
}

fn two_mib() -> std::ops::Range<u64> {
    0..2 << 20
}

impl Boot<'_, '_, '_> {
    /// Each disk dies, and a request finds that out.
    fn kill(&mut self, slots: &[usize]) {
        self.machine.world.borrow_mut().overwhelmed = true;
        slots.iter().for_each(|&slot| self.disk(slot).dead = true);
        self.set.suspend_and_resume();
    }

    fn put_back(&mut self, slot: usize) -> Result<bool, Error> {
        put_in(self.set, slot, None)
    }

    fn put_blank(&mut self, slot: usize) -> Result<bool, Error> {
        let (disk, oracle) = (Disk::blank(32 << 20), Oracle::default());
        put_in(self.set, slot, Some(Shelved { slot, disk, oracle }))
    }

    /// Gives members 2, 3 and 4 a flushed record each, for the block of their own number.
    fn journal_three_blocks(&mut self) {
        self.shift(2);
        assert!((2..5).all(|member| self.write_durably(member, member as u64)));
    }
}

#[test]
fn returned_disks_keep_their_data_in_any_order_and_no_blank_gets_in_first() {
    for (gear, order) in [
        (5, [2, 3, 4]),
        (5, [4, 2, 3]),
        (2, [2, 3, 4]),
        (3, [3, 4, 2]),
    ] {
        Rig::new(full()).boot(|boot| {
            boot.shift(gear);
            assert!((0..5).all(|member| boot.write_durably(member, 0)));
            boot.kill(&[2, 3, 4]);
            assert_eq!(boot.settle_in_top_gear(), Slots::from_iter(2..5));
            assert_eq!(boot.put_blank(2), Err(Error::DisksAreGone));
            assert_eq!(order.map(|slot| boot.put_back(slot)), [Ok(true); 3]);
            assert!((0..5).all(|member| boot.read(member, 0)));
        });
    }
}

#[test]
fn a_sleeper_that_missed_writes_catches_up_after_reboots_and_another_replacement() {
    let mut rig = Rig::new(Shape::new(&[3, 5], 2, 32));
    rig.boot(|boot| {
        boot.shift(3);
        assert!(boot.write_durably(4, 7));
        boot.kill(&[4, 0]);
        assert_eq!(boot.put_blank(0), Ok(false));
    });
    rig.boot(|boot| boot.set.stop());
    rig.boot(|boot| assert!(boot.put_back(4) == Ok(true) && boot.read(4, 7)));
}

#[test]
fn the_disk_of_one_failed_slot_is_not_wiped_for_another() {
    Rig::new(Shape::new(&[3, 5], 2, 32)).boot(|boot| {
        boot.kill(&[3, 4]);
        let mut found = boot.set.status().state;
        found.slot = 4;
        let outcome = boot.set.control(async |task| {
            task.replace(3, Some(&found), Consent::Force, |_| panic!("attached"))
                .await
        });
        assert_eq!(outcome, Err(Error::OtherSlot { slot: 4 }));
    });
}

#[test]
fn assembly_takes_back_every_disk_once_too_many_have_failed() {
    let mut rig = Rig::new(full());
    rig.boot(|boot| {
        boot.journal_three_blocks();
        boot.kill(&[3, 4]);
        assert!(boot.read(2, 2) && boot.write_durably(2, 9));
    });
    let too_many = Err(Error::TooManyFailures { tolerance: 1 });
    assert_eq!(rig.try_boot(false, |_| {}), too_many);
    rig.disk(4).dead = false;
    rig.boot(|boot| {
        assert_eq!(boot.set.status().state.failed, only(3));
        assert!(boot.read(4, 4) && boot.read(2, 9));
    });
}

#[test]
fn a_set_starts_whenever_md_could() {
    let mut rig = Rig::new(full());
    rig.boot(|boot| boot.follow_md(report(5, 1, 2)));
    (rig.disk(0).dead, rig.disk(1).dead) = (true, true);
    rig.boot(|boot| assert!(boot.write_durably(4, 0)));

    // After a crash in top gear, the journal's devices are not needed.
    let mut rig = Rig::new(Shape::new(&[2, 3], 1, 32).with_ssds());
    rig.boot(|boot| {
        boot.shift(0);
        assert!(boot.write_durably(1, 0));
        boot.shift(3);
    });
    (rig.disk(3).dead, rig.disk(4).dead) = (true, true);
    rig.boot(|boot| assert!(boot.read(1, 0)));
}

#[test]
fn the_tolerance_follows_md_and_outlives_a_reboot() {
    let mut rig = Rig::new(full());
    rig.boot(|boot| {
        boot.shift(2);
        boot.follow_md(report(6, 2, 2));
        boot.run_until(|set| set.status().shifts == 3 && !set.status().shifting);
        assert_eq!(boot.set.status().gear, 3);
    });
    rig.boot(|boot| {
        assert_eq!(
            boot.set.hold(Some(2)),
            Err(Error::GearBearsLess { least: 3 })
        );
        boot.shift(3);
        assert!(boot.write_durably(4, 1));
    });
    (rig.disk(0).dead, rig.disk(1).dead) = (true, true);
    rig.boot(|boot| {
        assert!(boot.read(4, 1));
        boot.follow_md(report(5, 1, 1));
        assert_eq!(boot.set.status().least_gear, 2);
    });
}

#[test]
fn a_mirror_keeps_the_gears_that_it_was_made_with_until_it_grows() {
    let mut rig = Rig::new(full());
    for slot in 0..5 {
        let mut found = crate::life::superblock(rig.disk(slot)).unwrap();
        let mut block = [0; PAGE];
        found.level = 1;
        found.encode(&mut block, crc32c::crc32c);
        rig.disk(slot).write(0, &block);
    }
    rig.boot(|boot| {
        for (redundancy, least_gear) in [(2, 2), (3, 5), (2, 2)] {
            boot.follow_md(report(1, redundancy, 4));
            assert_eq!(boot.set.status().least_gear, least_gear);
        }
    });
}

#[test]
fn a_sector_that_refuses_writes_gives_an_error_and_fails_no_member() {
    Rig::new(full()).boot(|boot| {
        boot.disk(3).unwritable.insert(native_page(5));
        assert!(boot.write(3, 4));
        assert!(!boot.write(3, 5) && !boot.write_durably(3, 5));
        assert_eq!(boot.settle_in_top_gear(), Slots::NONE);
        assert!(boot.read(3, 4));
    });
}

#[test]
fn a_sector_that_refuses_the_drain_is_lost_alone() {
    let mut rig = Rig::new(full());
    rig.boot(|boot| {
        boot.shift(2);
        let three_blocks = bytes_of(4).start..bytes_of(6).end;
        assert!(boot.request(3, Op::Write, three_blocks, true));
        boot.disk(3).unwritable.insert(native_page(5));
        assert_eq!(boot.settle_in_top_gear(), Slots::NONE);
    });
    rig.boot(|boot| {
        assert_eq!(
            [4, 5, 6].map(|block| boot.read(3, block)),
            [true, false, true]
        )
    });
}

#[test]
fn a_sector_of_our_own_that_refuses_writes_fails_no_member() {
    let geometry = full().geometry;
    let [first, backup] = superblock_offsets(32 << 20);
    let replica = geometry.replicas(4, MemberOffset::START).next().unwrap();
    let on_sleeper = [first, backup, 4 << 10, 8 << 10, 64 << 10].map(|offset| (4, offset));
    let on_host = [
        (0, geometry.journal_offset()),
        (replica.disk, replica.offset.0),
    ];
    for (slot, offset) in on_sleeper.into_iter().chain(on_host) {
        let mut rig = Rig::new(full());
        rig.boot(|boot| boot.set.stop());
        rig.disk(slot).unwritable.insert(offset as usize / PAGE);
        for stops in [true, false, true] {
            rig.boot(|boot| {
                assert!(boot.read(4, 0) && boot.read(4, 1) && boot.write_durably(4, 0));
                boot.set.hold(Some(2)).unwrap();
                boot.run_until(|set| !set.status().shifting || set.status().stalled);
                assert!(boot.read(4, 0) && boot.write_durably(4, 1));
                assert_eq!(boot.set.status().state.failed, Slots::NONE, "byte {offset}");
                if stops {
                    boot.shift(5);
                    assert!(boot.write(4, 0));
                    boot.set.stop();
                }
            });
        }
    }
}

#[test]
fn a_record_with_no_good_copy_costs_its_own_range_until_that_is_written() {
    // The second record's data, with or without its header, unreadable or wrong, before or after a crash.
    for case in 0..8 {
        let (blocks, is_unreadable, crashes) = (2 + case % 2..4, case & 2 != 0, case & 4 != 0);
        let mut rig = Rig::new(full());
        rig.boot(|boot| {
            boot.journal_three_blocks();
            for page in blocks.map(|block| boot.journal_page(block)) {
                if is_unreadable {
                    boot.disk(1).unreadable.insert(page);
                } else {
                    boot.disk(1)
                        .write((page * PAGE) as u64, &[[0xee; 256], [0x11; 256]].concat());
                    boot.disk(1).flush();
                }
            }
            boot.disk(0).dead = true;
            if !crashes {
                assert_eq!(boot.settle_in_top_gear(), only(0));
            }
        });
        rig.boot(|boot| {
            assert_eq!(boot.set.lost_ranges(3), [bytes_of(3)], "case {case}");
            assert!(boot.read(2, 2) && boot.read(4, 4) && boot.read(3, 2) && !boot.read(3, 3));
            assert_eq!(boot.put_blank(0), Ok(false));
            boot.set.hold(Some(2)).unwrap();
            assert_eq!(boot.set.status().target, 5);
            assert!(boot.write(3, 3));
        });
        rig.boot(|boot| {
            boot.shift(2);
            assert!(boot.read(3, 3));
        });
    }
}

#[test]
fn the_last_record_is_known_from_memory() {
    Rig::new(full()).boot(|boot| {
        boot.journal_three_blocks();
        let pages = [4, 5].map(|block| boot.journal_page(block));
        (0..2).for_each(|mirror| boot.disk(mirror).unreadable.extend(pages));
        assert_eq!(boot.settle_in_top_gear(), Slots::NONE);
        assert_eq!(boot.set.lost_ranges(4), [bytes_of(4)]);
    });
}

#[test]
fn a_header_that_every_mirror_has_lost_costs_nothing() {
    for (block, crashes) in [(2, true), (2, false), (4, false)] {
        let mut rig = Rig::new(full());
        rig.boot(|boot| {
            boot.journal_three_blocks();
            let page = boot.journal_page(block);
            (0..2).for_each(|mirror| _ = boot.disk(mirror).unreadable.insert(page));
            if !crashes {
                assert_eq!(boot.settle_in_top_gear(), Slots::NONE);
            }
        });
        rig.boot(|boot| assert!((2..5).all(|member| boot.read(member, member as u64))));
    }
}

#[test]
fn mds_metadata_stays_readable_when_its_record_is_lost() {
    let mut rig = Rig::new(full());
    let mut superblock = [0; 512];
    superblock[..8].copy_from_slice(&[0xfc, 0x4e, 0x2b, 0xa9, 1, 0, 0, 0]);
    // The data starts at block 4, and this is sector 8.
    (superblock[128], superblock[144]) = (32, 8);
    rig.disk(3).write(NATIVE_OFFSET + 4096, &superblock);
    rig.boot(|boot| {
        boot.shift(2);
        let two_blocks = bytes_of(3).start..bytes_of(4).end;
        assert!(boot.request(3, Op::Write, two_blocks, true));
        let page = boot.journal_page(1);
        (0..2).for_each(|mirror| _ = boot.disk(mirror).unreadable.insert(page));
        boot.settle_in_top_gear();
        assert_eq!(boot.set.lost_ranges(3), [bytes_of(4)]);
    });
}

#[test]
fn without_its_journal_a_set_starts_only_by_force_and_names_what_it_can() {
    let shape = Shape::new(&[2, 3], 1, 32).with_ssds();
    for (is_seen, returns) in [(true, false), (false, false), (true, true)] {
        let mut rig = Rig::new(shape);
        rig.boot(|boot| {
            assert!(boot.write_durably(1, 1));
            boot.shift(0);
            assert!(boot.write_durably(1, 2) && boot.write_durably(2, 2));
            if is_seen {
                boot.kill(&[3, 4]);
            }
        });
        (rig.disk(3).dead, rig.disk(4).dead) = (true, true);
        assert_eq!(rig.try_boot(false, |_| {}), Err(Error::JournalMissing));
        if returns {
            rig.disk(4).dead = false;
            rig.boot(|boot| assert!(boot.read(1, 2) && boot.read(2, 2)));
            continue;
        }
        let forced = rig.try_boot(true, |boot| {
            let unknown = boot.set.status().state.unknown_loss;
            assert_eq!(unknown, first(if is_seen { 0 } else { 3 }));
            assert!(boot.read(1, 1) && boot.read(1, 2) != is_seen);
        });
        forced.unwrap();
    }
}

#[test]
fn a_restart_fails_a_member_only_if_md_had_writes_in_its_cache() {
    for is_flushed in [true, false] {
        Rig::new(full()).boot(|boot| {
            assert!(boot.write(1, 0) && (!is_flushed || boot.flush(1)));
            boot.cut_power_of(1);
            assert_eq!(boot.write_durably(1, 1), is_flushed);
            assert_eq!(boot.read(1, 0), is_flushed);
        });
    }
}

#[test]
fn a_mirror_that_restarts_serves_nothing_that_it_lost() {
    for (slot, flushes) in [(0, true), (0, false), (1, true), (1, false)] {
        let mut rig = Rig::new(full());
        rig.boot(|boot| {
            boot.shift(2);
            assert!((2..5).all(|member| boot.write(member, 0)));
            boot.cut_power_of(slot);
            assert!(!flushes || (2..5).all(|member| boot.flush(member)));
            assert!((2..5).all(|member| boot.read(member, 0)));
            assert_eq!(boot.set.status().state.failed, Slots::NONE);
        });
        rig.disk(1 - slot).dead = true;
        rig.boot(|boot| assert!((2..5).all(|member| boot.read(member, 0))));
    }
}

#[test]
fn a_disk_that_restarts_in_a_drain_or_a_copy_is_written_again() {
    // Member 4 is drained, and has its first block's replica on disk 0.
    for (slot, from, to) in [(4, 2, 5), (0, 5, 2)] {
        for turns in (0..400).step_by(3) {
            Rig::new(full()).boot(|boot| {
                boot.shift(from);
                assert!(boot.request(4, Op::Write, two_mib(), true));
                boot.set.hold(Some(to)).unwrap();
                (0..turns).for_each(|_| boot.set.step());
                if boot.machine.is_ready(slot) {
                    boot.cut_power_of(slot);
                }
                boot.run_until(|set| set.status().gear == to && !set.status().shifting);
                assert!(boot.request(4, Op::Read, two_mib(), false));
            });
        }
    }
}

#[test]
fn a_flush_that_fails_is_not_tried_again_as_if_nothing_was_lost() {
    Rig::new(full()).boot(|boot| {
        // After the first failure, our own writes are no longer at stake.
        boot.disk(4).drops_cache = true;
        assert!(!boot.flush(4));
        boot.shift(2);
        boot.shift(5);
        // The replica is copied from the cache.
        assert!(boot.write(4, 0));
        boot.set.engine().sync();
        boot.run_until(|set| set.status().stale_bytes == 0);
        boot.disk(4).drops_cache = true;
        assert!(!boot.flush(4));
        boot.machine.world.borrow_mut().oracles[4].crashed();
        assert!(boot.read(4, 0));
        boot.shift(2);
        assert!(boot.read(4, 0));
    });
}

#[test]
fn a_disk_that_refuses_every_flush_keeps_its_member_and_our_writes() {
    for slot in [0, 4] {
        let mut rig = Rig::new(full());
        rig.boot(|boot| {
            boot.journal_three_blocks();
            boot.disk(slot).refuses_flush = true;
            assert!(boot.write_durably(3, 9));
            assert_eq!(boot.settle_in_top_gear(), Slots::NONE);
            assert!(boot.write(slot, 9) && !boot.flush(slot));
        });
        rig.boot(|boot| {
            assert_eq!(boot.set.status().state.failed, Slots::NONE);
            assert!(boot.read(3, 9) && boot.read(4, 4));
        });
    }
}

#[test]
fn a_member_that_was_written_without_the_module_has_no_replica_served() {
    let member_bytes = full().geometry.member_bytes();
    for md_superblock in [4096, member_bytes - 8192] {
        let mut rig = Rig::new(full());
        for offset in [md_superblock, bytes_of(700).start] {
            rig.disk(4).write(NATIVE_OFFSET + offset, &[1; PAGE]);
        }
        rig.world.get_mut().oracles[4] = Oracle::unknown();
        rig.boot(|boot| {
            assert_eq!(boot.set.status().stale_bytes, member_bytes);
            assert!(boot.read(4, 700));
            boot.shift(2);
            assert!(boot.read(4, 700));
        });
    }
}

#[test]
fn what_is_stale_after_a_clean_stop_is_built_while_the_disks_spin() {
    let mut rig = Rig::new(full());
    rig.disk(4).write(NATIVE_OFFSET + 4096, &[1; PAGE]);
    rig.world.get_mut().oracles[4] = Oracle::unknown();
    rig.boot(|boot| {
        boot.set.hold(Some(5)).unwrap();
        boot.set.run_for_ms(30_000);
        assert_eq!(boot.set.status().stale_bytes, 0);
    });
}

#[test]
fn an_error_that_a_flush_of_ours_takes_still_reaches_md() {
    Rig::new(full()).boot(|boot| {
        boot.shift(2);
        assert!(boot.write(0, 7));
        boot.disk(0).drops_cache = true;
        assert!(boot.write_durably(4, 0));
        assert!(!boot.flush(0) && boot.flush(0));
    });
}

#[test]
fn a_flush_of_ours_that_succeeds_hides_none_of_mds_that_failed() {
    for turns in (0..400).step_by(3) {
        Rig::new(full()).boot(|boot| {
            boot.shift(2);
            assert!(boot.request(4, Op::Write, two_mib(), true));
            boot.set.hold(Some(5)).unwrap();
            (0..turns).for_each(|_| boot.set.step());
            boot.machine.world.borrow_mut().now_ms += 5000;
            boot.disk(4).drops_cache = true;
            boot.flush(4);
            boot.settle_in_top_gear();
            assert!(boot.request(4, Op::Read, two_mib(), false));
        });
    }
    Rig::new(full()).boot(|boot| {
        boot.shift(2);
        assert!(boot.write(2, 0));
        boot.machine.world.borrow_mut().faulty |= only(0);
        boot.disk(0).drops_cache = true;
        boot.submit(0, Op::Write, 0..0, true);
        boot.land(0);
        // The error that this meets is that of md's flush.
        assert!(!boot.flush(2) && boot.read(2, 0));
    });
}

#[test]
fn a_dying_disk_does_not_outrank_the_set_by_its_errors() {
    let mut rig = Rig::new(full());
    rig.boot(|boot| {
        boot.shift(5);
        // Without its ledger, only a superblock can show that it works.
        boot.disk(3).unwritable.extend([1, native_page(5)]);
        assert!((0..30).all(|_| !boot.write(3, 5)));
    });
    let old = rig.world.get_mut().shelve(3);
    rig.disk(3).dead = true;
    rig.boot(|boot| {
        assert_eq!(boot.put_blank(3), Ok(false));
        boot.shift(2);
        assert!(boot.write_durably(4, 0));
    });
    rig.world.get_mut().swap_in(old);
    rig.boot(|boot| assert!(boot.set.status().state.failed == only(3) && boot.read(4, 0)));
}

#[test]
fn a_disk_that_loses_its_cache_under_every_drain_fails_in_the_end() {
    Rig::new(full()).boot(|boot| {
        boot.shift(2);
        assert!(boot.request(4, Op::Write, two_mib(), true));
        boot.set.hold(Some(5)).unwrap();
        for _ in 0..10_000 {
            boot.set.step();
            if boot.disk(4).has_cached_writes() {
                boot.cut_power_of(4);
            }
        }
        let status = boot.set.status();
        assert_eq!((status.gear, status.state.failed), (5, only(4)));
    });
}

#[test]
fn a_mirror_that_comes_back_mends_what_the_other_had_lost() {
    for has_record in [true, false] {
        Rig::new(full()).boot(|boot| {
            boot.journal_three_blocks();
            assert!(boot.write_durably(3, 3));
            let page = boot.journal_page(7);
            boot.disk(1).unreadable.insert(page);
            if !has_record {
                boot.disk(0).write((page * PAGE) as u64, &[0xee; PAGE]);
                boot.disk(0).flush();
                // A later record, which shows that this one was flushed.
                assert!(boot.write_durably(2, 2));
            }
            boot.kill(&[0]);
            assert_eq!(boot.set.lost_ranges(3), [bytes_of(3)]);
            assert_eq!(boot.put_back(0), Ok(true));
            assert_eq!(boot.read(3, 3), has_record);
        });
    }
}

#[test]
fn an_old_disk_mends_no_lost_range_from_its_successors_records() {
    let mut rig = Rig::new(full());
    rig.boot(|boot| {
        boot.journal_three_blocks();
        let page = boot.journal_page(3);
        (0..2).for_each(|mirror| _ = boot.disk(mirror).unreadable.insert(page));
        boot.settle_in_top_gear();
        (0..2).for_each(|mirror| boot.disk(mirror).repair());
        boot.kill(&[3]);
        assert_eq!(boot.put_blank(3), Ok(false));
        boot.shift(2);
        assert!(boot.write_durably(3, 3) && boot.write_durably(3, 4));
        boot.shift(5);
        boot.kill(&[3]);
        let old = boot.machine.world.borrow_mut().shelf.pop();
        assert_eq!(put_in(boot.set, 3, old), Ok(true));
        assert_eq!(boot.set.lost_ranges(3), [bytes_of(3)]);
        // This stores the list again.
        let sector = bytes_of(3).start..bytes_of(3).start + 512;
        assert!(boot.request(3, Op::Write, sector, true));
    });
    rig.boot(|boot| assert!(!boot.read(3, 3)));
}

#[test]
fn no_disk_catches_up_from_a_journal_that_has_moved() {
    Rig::new(full()).boot(|boot| {
        boot.journal_three_blocks();
        boot.kill(&[4]);
        let old = boot.machine.world.borrow().shelve(4);
        assert_eq!(boot.put_blank(4), Ok(false));
        boot.set
            .in_top_gear(async |task| task.regear(0b10110, 200, None).await)
            .unwrap();
        boot.kill(&[4]);
        assert_ne!(put_in(boot.set, 4, Some(old)), Ok(true));
    });
}

#[test]
fn a_power_cut_in_a_forced_assembly_keeps_the_list_of_what_is_lost() {
    for cut in 1..160 {
        let mut rig = Rig::new(Shape::new(&[2, 3], 1, 32).with_ssds());
        rig.boot(|boot| {
            boot.shift(0);
            assert!(boot.write_durably(1, 2) && boot.write_durably(2, 2));
            boot.kill(&[3, 4]);
        });
        rig.world.get_mut().ios_until_cut = cut;
        let _ = rig.try_boot(true, |_| {});
        let is_listed = |boot: &mut Boot| assert_eq!(boot.set.lost_ranges(1), [bytes_of(2)]);
        rig.try_boot(true, is_listed).unwrap();
    }
}

#[test]
fn only_force_wipes_a_disk_that_a_mirror_could_still_mend() {
    Rig::new(Shape::new(&[2, 3], 1, 32).with_ssds()).boot(|boot| {
        boot.shift(0);
        assert!(boot.write_durably(1, 2));
        boot.kill(&[3, 4]);
        let found = crate::life::superblock(&boot.disk(1)).unwrap();
        let mut replace = |consent| {
            boot.set
                .control(async |task| task.replace(1, Some(&found), consent, |_| {}).await)
        };
        assert_eq!(replace(Consent::Degraded), Err(Error::JournalMissing));
        assert_eq!(replace(Consent::Force), Ok(false));
    });
}

#[test]
fn a_crash_trusts_no_intent_map_that_refused_a_write() {
    let mut rig = Rig::new(full());
    rig.boot(|boot| {
        boot.disk(4).unwritable.insert((8 << 10) / PAGE);
        assert!(boot.write_durably(4, 0));
    });
    rig.boot(|boot| {
        boot.shift(2);
        assert!(boot.read(4, 0));
    });
}

#[test]
fn a_set_does_not_start_on_disks_too_small_for_its_newest_superblock() {
    let mut rig = Rig::new(full());
    let (mut label, mut block) = (superblock(rig.disk(0)).unwrap(), [0; PAGE]);
    label.geometry = Shape::new(&[2, 3, 5], 1, 64).geometry;
    label.generation += 1;
    label.encode(&mut block, crc32c::crc32c);
    rig.disk(0).size_bytes = 64 << 20;
    rig.disk(0).write(0, &block);
    let refusal = Error::DiskTooSmall { needed_mib: 64 };
    assert_eq!(rig.try_boot(false, |_| {}), Err(refusal));
}
