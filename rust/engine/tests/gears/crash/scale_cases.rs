// SPDX-License-Identifier: GPL-2.0

//! What a set's work costs, and who waits for it.

use crate::disk::PAGE;
use crate::life::Shape;
use crate::oracle::Oracle;
use crate::rig::{bytes_of, full, hot, native_page, Boot, Rig};
use paraid_engine::address::MemberOffset;
use paraid_engine::layout::{JournalSize, NATIVE_OFFSET};
use paraid_engine::queue::Op;
use paraid_engine::set::{control, Power};
use paraid_engine::settings::Settings;
use paraid_engine::slots::{only, Slots};

const MIB: u64 = 1 << 20;
const REGION_BYTES: u64 = 512 << 10;

/// Eight disks of 20 TB.
fn large() -> Shape {
    Shape::new(&[2, 4, 8], 1, 20_000_000_000_000 >> 20)
}

/// Blocks that lie in different regions of a large member's write-intent map.
fn scattered(count: u64) -> impl DoubleEndedIterator<Item = u64> {
    (1..=count).map(|at| at * 10_000_019)
}

#[test]
fn what_was_journalled_leaves_nothing_to_copy_after_a_drain_a_stop_or_a_crash() {
    for end in ["drain", "stop", "crash"] {
        let mut rig = Rig::new(large());
        rig.boot(|boot| {
            boot.fill_for(0);
            boot.shift(2);
            assert!(scattered(60).all(|block| boot.write_durably(2 + block as usize % 6, block)));
            match end {
                "drain" => boot.shift(8),
                "stop" => boot.set.stop(),
                _ => {}
            }
            assert_eq!(boot.set.status().stale_bytes, 0);
            if end == "drain" {
                boot.set.run_for_ms(65_000);
            }
        });
        rig.boot(|boot| {
            assert_eq!(boot.set.status().stale_bytes, 0, "{end}");
            for gear in [4, 2] {
                boot.shift(gear);
                assert!(scattered(60).all(|block| boot.read(2 + block as usize % 6, block)));
                assert_eq!(boot.asleep().count() as usize, 8 - gear);
            }
        });
    }
}

#[test]
fn a_drain_keeps_the_hot_zone_fresh() {
    let mut rig = Rig::new(hot());
    rig.disk(3).write(NATIVE_OFFSET, &vec![1; MIB as usize]);
    rig.world.get_mut().oracles[3] = Oracle::unknown();
    rig.boot(|boot| {
        boot.shift(2);
        assert!(boot.read(3, 5));
        boot.run_until(|set| set.status().stale_bytes == 0);
        assert!(boot.write(3, 5));
        boot.fill_for(0);
        boot.shift(4);
        boot.shift(2);
        boot.set.run_for_ms(200_000);
        assert!(boot.read(3, 5) && boot.power(3) == Power::Standby);
    });
}

#[test]
fn extents_that_shared_a_failed_copy_enter_the_hot_zone_later() {
    Rig::new(hot()).boot(|boot| {
        boot.fill_with_unknown_data(3);
        boot.shift(2);
        boot.set.run_for_ms(400_000);
        boot.disk(3).unreadable.insert(native_page(1025));
        for block in [0, 1024, 2048] {
            boot.submit(3, Op::Read, bytes_of(block), false);
        }
        boot.set.run_for_ms(60_000);
        let resident = [0, 4, 8].map(|mib| boot.is_resident(3, mib * MIB));
        assert_eq!(resident, [true, false, true]);
    });
}

#[test]
fn a_crash_costs_only_what_was_written_since_the_last_quiet_minute_or_downshift() {
    for settles in ["quiet", "downshift"] {
        let mut rig = Rig::new(large());
        rig.boot(|boot| {
            boot.fill_for(0);
            assert!(scattered(20).all(|block| boot.write(7, block)));
            match settles {
                "quiet" => boot.set.run_for_ms(65_000),
                _ => boot.shift(2),
            }
        });
        rig.boot(|boot| {
            assert_eq!(
                boot.set.status().stale_bytes,
                20 * REGION_BYTES,
                "{settles}"
            );
            boot.shift(2);
            assert!(scattered(20).all(|block| boot.read(7, block)));
        });
    }
}

#[test]
fn first_writes_that_come_together_share_their_write_intent() {
    Rig::new(large()).boot(|boot| {
        let before = boot.machine.world.borrow().own_commands;
        scattered(10).for_each(|block| boot.submit(7, Op::Write, bytes_of(block), false));
        boot.set.finish_requests();
        assert_eq!(boot.machine.world.borrow().own_commands - before, 1);
    });
}

/// Unlike `run_for_ms`, it does not go on to the set's next timer.
fn pass_ms(boot: &mut Boot, ms: u64) {
    let end_ms = boot.machine.world.borrow().now_ms + ms;
    while boot.machine.world.borrow().now_ms < end_ms {
        boot.set.turn();
        boot.machine.wait_ms(1);
    }
}

/// Writes each block after the last has reached the platter. Gives how many commands the set itself sent.
fn own_commands_for(boot: &mut Boot, blocks: impl Iterator<Item = u64>, pause_ms: u64) -> u64 {
    let before = boot.machine.world.borrow().own_commands;
    for block in blocks {
        boot.submit(7, Op::Write, bytes_of(block), true);
        while !boot.machine.world.borrow().is_idle() {
            pass_ms(boot, 1);
        }
        pass_ms(boot, pause_ms);
    }
    boot.machine.world.borrow().own_commands - before
}

#[test]
fn a_burst_of_first_writes_stops_storing_intents_and_costs_a_later_crash_no_more() {
    let stale_after = |pause_ms, commands| {
        let (mut rig, mut stale_bytes) = (Rig::new(large()), 0);
        rig.boot(|boot| {
            boot.fill_for(0);
            boot.shift(8);
            assert_eq!(own_commands_for(boot, scattered(100), pause_ms), commands);
            pass_ms(boot, 510);
        });
        rig.boot(|boot| stale_bytes = boot.set.status().stale_bytes);
        stale_bytes
    };
    assert_eq!(stale_after(10, 8), stale_after(100, 100));
}

#[test]
fn a_downshift_ends_a_burst_of_first_writes() {
    let mut rig = Rig::new(large());
    rig.boot(|boot| {
        // The next checkpoint follows the copies, which then take long.
        boot.configure(Settings {
            sync_kib_per_s: 64,
            ..Settings::default()
        });
        boot.shift(8);
        assert_eq!(own_commands_for(boot, scattered(20), 1), 8);
        let (lock, turns) = (boot.set.lock, || pass_ms(boot, 1));
        control(lock, async |task| task.hold(Some(2)).await, turns).unwrap();
        pass_ms(boot, 100);
        assert!(!boot.machine.gates[7].is_open());
    });
    rig.boot(|boot| assert_eq!(boot.set.status().stale_bytes, 20 * (2 << 30)));
}

#[test]
fn a_checkpoint_ends_a_burst_of_first_writes() {
    Rig::new(large()).boot(|boot| {
        boot.configure(Settings {
            sync_kib_per_s: 1 << 20,
            ..Settings::default()
        });
        boot.shift(8);
        assert_eq!(own_commands_for(boot, scattered(8), 0), 8);
        boot.set.engine().sync();
        while boot.set.engine().status().syncing {
            pass_ms(boot, 1);
        }
        assert_eq!(own_commands_for(boot, scattered(1), 0), 1);
    });
}

#[test]
fn a_crash_in_or_after_a_burst_of_first_writes_leaves_no_old_replica_fresh() {
    for rest_ms in [0, 200, 400, 600] {
        for gear in [8, 2] {
            let mut rig = Rig::new(large());
            rig.boot(|boot| {
                boot.fill_for(0);
                boot.shift(8);
                assert_eq!(own_commands_for(boot, scattered(20), 1), 8);
                if gear < 8 {
                    boot.shift(gear);
                    boot.shift(8);
                }
                pass_ms(boot, rest_ms);
                own_commands_for(boot, scattered(23).skip(20), 0);
            });
            rig.boot(|boot| {
                boot.fill_for(0);
                boot.shift(2);
                // The last first: after a miss the member's own disk would answer.
                assert!(scattered(23).rev().all(|block| boot.read(7, block)));
            });
        }
    }
}

#[test]
fn disks_sleep_before_their_replicas_are_built_and_a_miss_wakes_only_its_own() {
    let mut rig = Rig::new(large());
    // Without a checkpoint, everything is stale.
    (2..8).for_each(|slot| _ = rig.disk(slot).write(64 << 10, &[0xee; PAGE]));
    let blocks = [1_000_000, 1_000_256, 1_000_512, 1_000_768];
    blocks.iter().for_each(|&block| {
        _ = rig
            .disk(7)
            .write(NATIVE_OFFSET + bytes_of(block).start, &[9; PAGE])
    });
    rig.world
        .get_mut()
        .disks
        .iter_mut()
        .for_each(|disk| _ = disk.flush());
    rig.world.get_mut().oracles[7] = Oracle::unknown();
    rig.boot(|boot| {
        boot.configure(Settings {
            sync_kib_per_s: 1024,
            linger_s: 5,
            fill_s: 10,
            ..Settings::default()
        });
        boot.run_until(|set| set.status().gear == 2 && !set.status().shifting);
        assert!(boot.machine.world.borrow().now_ms < 600_000);
        boot.set.run_for_ms(1000);
        let all = boot.set.geometry().member_bytes() * 6;
        assert!(boot.asleep().count() == 6 && boot.set.status().stale_bytes > all / 100 * 99);
        assert!(boot.read(7, blocks[0]));
        assert!(boot.asleep().count() == 5 && boot.power(7) == Power::Active);
        assert!(blocks.iter().all(|&block| boot.read(7, block)));
    });
}

#[test]
fn what_a_miss_copies_while_a_middle_gear_sleeps_is_read_right_in_that_gear() {
    let mut rig = Rig::new(full());
    let blocks = (0..9).map(|mib| mib * 256);
    rig.boot(|boot| {
        boot.fill_for(0);
        assert!(blocks.clone().all(|block| boot.write_durably(4, block)));
        boot.shift(2);
        assert!(boot.read(4, 0));
        boot.run_until(|set| set.status().stale_bytes == 0);
        boot.set.run_for_ms(60_000);
        assert_eq!(boot.asleep().count(), 3);
    });
    rig.boot(|boot| {
        boot.configure(Settings {
            sync_kib_per_s: 64,
            fill_s: 0,
            ..Settings::default()
        });
        boot.shift(3);
        assert!(blocks.clone().all(|block| boot.read(4, block)));
        boot.set.engine().sync();
        boot.run_until(|set| {
            set.status().shifts >= 3 && set.status().gear == 3 && !set.status().shifting
        });
        assert!(blocks.clone().all(|block| boot.read(4, block)) && boot.asleep().count() == 2);
    });
}

#[test]
fn a_request_for_whole_replicas_wakes_what_it_needs_and_ends() {
    Rig::new(full()).boot(|boot| {
        boot.fill_for(0);
        assert!(boot.write(4, 0) && boot.write(4, 256));
        boot.shift(2);
        assert!(boot.set.status().stale_bytes > 0);
        boot.set.engine().fill();
        boot.run_until(|set| !set.status().shifting);
        assert_eq!(
            (boot.set.status().stale_bytes, boot.asleep().count()),
            (0, 3)
        );
        assert!(boot.read(4, 0) && boot.read(4, 256) && boot.asleep().count() == 3);
    });
}

#[test]
fn small_records_share_a_block_and_zeroes_take_none() {
    Rig::new(full()).boot(|boot| {
        boot.shift(2);
        (2..5).for_each(|member| boot.submit(member, Op::Write, 4096..4608, true));
        boot.set.finish_requests();
        assert_eq!(boot.set.status().journal_used_bytes, 4096);
        boot.machine.world.borrow_mut().next_value = Some(0);
        assert!(boot.request(2, Op::Write, 0..64 << 10, true));
        assert_eq!(boot.set.status().journal_used_bytes, 8192);
        assert!(boot.request(2, Op::Read, 0..64 << 10, false));
    });
}

#[test]
fn the_journal_follows_its_device_unless_it_is_given_a_size() {
    let geometry = large().geometry;
    let sized = |devices, size| {
        geometry
            .with_replicas(0, devices, size)
            .map(|it| it.journal_bytes() >> 30)
    };
    assert_eq!(sized((0, 0), JournalSize::Auto), Ok(18));
    assert_eq!(sized((2, 2_000_000_000_000), JournalSize::Auto), Ok(58));
    assert_eq!(sized((0, 0), JournalSize::Small), Ok(1));
    assert_eq!(sized((0, 0), JournalSize::Mib(3 << 10)), Ok(3));
    assert!(sized((0, 0), JournalSize::Mib(3)).is_err());
    assert!(sized((2, 100 << 30), JournalSize::Mib(60 << 10)).is_err());
}

#[test]
fn a_full_journal_takes_writes_again_before_its_drain_has_ended() {
    let mut rig = Rig::new(full());
    rig.boot(|boot| {
        boot.journal_every_write();
        let mut written = 0;
        while boot.set.status().gear == 2 {
            let start = written % (8 * MIB);
            assert!(boot.request(4, Op::Write, start..start + MIB / 8, true));
            written += MIB / 8;
            if boot.set.status().state.journal_head.0 > 0
                && written > boot.set.geometry().journal_bytes()
            {
                return;
            }
        }
        panic!("only {written} bytes went through the journal");
    });
    rig.boot(|boot| assert!(boot.request(4, Op::Read, 0..8 * MIB, false)));
}

#[test]
fn freeing_part_of_the_journal_brings_back_no_record_that_was_released_before() {
    Rig::new(full()).boot(|boot| {
        boot.shift(2);
        let fill = |boot: &mut Boot, eighths: u64| {
            (0..eighths).for_each(|at| {
                assert!(boot.request(4, Op::Write, at * MIB / 8..(at + 1) * MIB / 8, false))
            })
        };
        fill(boot, 18);
        assert!(boot.write(2, 0));
        boot.shift(3);
        assert!(boot.write_durably(2, 0));
        boot.shift(2);
        fill(boot, 7);
        boot.run_until(|set| set.status().gear == 5);
        assert!(boot.read(2, 0));
    });
}

#[test]
fn a_downshift_that_fails_leaves_no_disk_that_says_it_is_journalled() {
    Rig::new(full()).boot(|boot| {
        assert!(boot.write(4, 0));
        boot.disk(4).refuses_flush = true;
        boot.set.hold(Some(2)).unwrap();
        boot.run_until(|set| set.status().state.journalled != Slots::NONE);
        boot.run_until(|set| set.status().state.journalled == Slots::NONE);
        boot.set.control(async |_| ());
        assert_eq!(
            crate::life::superblock(&boot.disk(3)).unwrap().journalled,
            Slots::NONE
        );
    });
}

#[test]
fn a_hung_disk_delays_only_the_requests_that_need_it() {
    // In top gear, behind a write intent.
    Rig::new(full()).boot(|boot| {
        boot.hang(only(4));
        assert!(!boot.passes(4, Op::Write, 0, false));
        assert!(boot.passes(3, Op::Write, 0, true) && boot.passes(3, Op::Write, 2000, true));
        boot.hang(Slots::NONE);
        assert_eq!(boot.unanswered(), 0);
    });
    // In a drain, and then in the commit that ends it.
    for writes in [1, 0] {
        Rig::new(full()).boot(|boot| {
            boot.shift(2);
            assert!((0..writes).all(|_| boot.write(2, 0)));
            boot.set.hold(Some(3)).unwrap();
            boot.hang(only(2));
            boot.set.run_for_ms(5000);
            assert!(boot.set.status().shifting);
            assert!(boot.passes(4, Op::Write, 0, true) && boot.passes(4, Op::Read, 0, false));
            assert!(boot.passes(3, Op::Read, 7, false) && boot.passes(0, Op::Write, 7, true));
            boot.hang(Slots::NONE);
            boot.run_until(|set| set.status().gear == 3);
        });
    }
    // A mirror holds up the journal's writers, and no read from elsewhere.
    Rig::new(full()).boot(|boot| {
        boot.shift(2);
        let on_host = |host| {
            (0..8).find(|&mib| {
                boot.set
                    .geometry()
                    .replicas(4, MemberOffset(mib * MIB))
                    .next()
                    .unwrap()
                    .disk
                    == host
            })
        };
        let block = on_host(0).unwrap() * 256;
        boot.hang(only(1));
        assert!(!boot.passes(3, Op::Write, 0, false));
        assert!(boot.passes(4, Op::Read, block, false) && boot.passes(0, Op::Write, 0, true));
    });
}

#[test]
fn a_slow_flush_of_the_journal_delays_only_durable_writes() {
    Rig::new(full()).boot(|boot| {
        boot.shift(2);
        boot.machine.world.borrow_mut().stalls_flushes = true;
        assert!(!boot.passes(2, Op::Write, 0, true));
        assert!(boot.passes(3, Op::Write, 0, false) && boot.passes(3, Op::Read, 0, false));
        assert!(boot.passes(2, Op::Read, 9, false));
    });
}

#[test]
fn woken_members_serve_requests_while_a_failure_drains_the_journal() {
    Rig::new(full()).boot(|boot| {
        boot.shift(2);
        assert!((2..5).all(|member| boot.write_durably(member, 0)));
        boot.disk(0).dead = true;
        boot.hang(only(4));
        boot.set.run_for_ms(10_000);
        assert!(boot.set.status().gear < 5);
        assert!(boot.passes(3, Op::Read, 0, false) && boot.passes(3, Op::Read, 1, false));
        assert!(boot.passes(3, Op::Write, 1, true));
    });
}

#[test]
fn an_upshift_ends_although_writers_outrun_its_drain() {
    Rig::new(full()).boot(|boot| {
        boot.shift(2);
        boot.machine.world.borrow_mut().is_crowded = true;
        boot.set.run_for_ms(30_000);
        for round in 0..1000 {
            if round == 2 {
                boot.set.hold(Some(5)).unwrap();
            }
            // All overlap the journal, and none covers an earlier one.
            for at in 0..4 {
                let start = at * MIB / 4 + round % 2 * 4096;
                boot.submit(4, Op::Write, start..start + MIB / 4 - 4096, false);
            }
            boot.set.finish_requests();
            if boot.set.status().gear == 5 {
                return;
            }
        }
        panic!("the drain never ended");
    });
}

#[test]
fn reads_that_queue_for_one_part_of_a_replica_share_a_seek() {
    Rig::new(full()).boot(|boot| {
        assert!(boot.request(4, Op::Write, 0..MIB / 4, false));
        boot.shift(2);
        for writes in [false, true, false] {
            let before = boot.machine.world.borrow().own_commands;
            (0..10).for_each(|block| boot.submit(4, Op::Read, bytes_of(3 * block), false));
            boot.set.finish_requests();
            assert!(boot.machine.world.borrow().own_commands - before <= 1);
            assert!(boot.machine.world.borrow().forwarded <= 3);
            if writes {
                assert!(boot.write(4, 6));
                boot.shift(5);
                boot.shift(2);
            }
            boot.machine.world.borrow_mut().forwarded = 0;
        }
    });
}

#[test]
fn reads_that_queue_for_one_part_of_the_journal_share_a_seek() {
    Rig::new(full()).boot(|boot| {
        boot.shift(2);
        (0..10).for_each(|block| assert!(boot.write(4, 3 * block)));
        // These leave the end of the journal, which is in memory, and the line that it is in.
        assert!(boot.request(3, Op::Write, 0..MIB / 2, false));
        let before = boot.machine.world.borrow().own_commands;
        boot.machine.world.borrow_mut().forwarded = 0;
        (0..10).for_each(|block| boot.submit(4, Op::Read, bytes_of(3 * block), false));
        boot.set.finish_requests();
        let world = boot.machine.world.borrow();
        assert!(world.own_commands - before + world.forwarded <= 3);
    });
}

#[test]
fn a_bad_sector_of_the_journal_is_not_read_again_for_each_frame_before_it() {
    for crashes in [false, true] {
        let mut rig = Rig::new(full());
        rig.boot(|boot| {
            boot.shift(2);
            assert!((0..50).all(|block| boot.write_durably(4, 2 * block)));
            let page = boot.journal_page(45);
            boot.disk(0).unreadable.insert(page);
            if !crashes {
                boot.shift(5);
            }
        });
        rig.boot(|boot| assert!((0..50).all(|block| boot.read(4, 2 * block))));
        let failed_reads = rig.disk(0).failed_reads.get();
        assert!((1..=4).contains(&failed_reads), "{failed_reads}");
    }
}

#[test]
fn a_checkpoint_holds_up_no_member_for_the_disk_of_another() {
    Rig::new(full()).boot(|boot| {
        boot.shift(5);
        assert!(boot.write(3, 0) && boot.write(4, 0));
        boot.hang(only(4));
        boot.set.run_for_ms(65_000);
        assert!(boot.passes(3, Op::Read, 0, false));
        boot.hang(Slots::NONE);
    });
}

#[test]
fn the_write_that_fills_the_journal_does_not_wait_for_the_drain_of_another_disk() {
    Rig::new(full()).boot(|boot| {
        boot.shift(2);
        assert!(boot.write(4, 0));
        boot.hang(only(4));
        let piece_bytes = MIB / 8;
        for at in 0..boot.set.geometry().journal_bytes() / piece_bytes + 1 {
            boot.submit(
                3,
                Op::Write,
                at * piece_bytes..(at + 1) * piece_bytes,
                false,
            );
            boot.set.run_for_ms(10_000);
            assert_eq!(boot.unanswered(), 0, "{at}");
        }
        boot.hang(Slots::NONE);
    });
}
