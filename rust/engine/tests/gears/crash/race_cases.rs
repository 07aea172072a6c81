// SPDX-License-Identifier: GPL-2.0

//! What one task may do while another waits, in orders that random lives seldom reach.

use crate::rig::{bytes_of, full, Rig};
use paraid_engine::queue::Op;
use paraid_engine::settings::Settings;
use paraid_engine::slots::{only, Slots};

#[test]
fn a_frame_that_went_out_as_the_journal_was_blocked_is_not_replayed_over_a_later_write() {
    let mut rig = Rig::new(full());
    rig.boot(|boot| {
        boot.shift(2);
        assert!(boot.write_durably(4, 9));
        let pages = [2, 3].map(|block| boot.journal_page(block));
        boot.disk(1).unwritable.extend(pages);
        // The drain cannot end, so the frame stays where a recovery finds it.
        boot.hang(only(4));
        let is_done = boot.passes(3, Op::Write, 0, false);
        boot.set.run_for_ms(5000);
        if is_done || boot.unanswered() == 0 {
            boot.submit(3, Op::Write, bytes_of(0), true);
            boot.set.run_for_ms(5000);
        }
        boot.disk(0).flush();
    });
    rig.boot(|boot| assert!(boot.read(3, 0)));
}

#[test]
fn a_write_does_not_go_straight_to_a_woken_disk_past_a_frame_that_is_being_written() {
    Rig::new(full()).boot(|boot| {
        boot.shift(2);
        boot.set.hold(Some(5)).unwrap();
        boot.hang(only(1));
        // It takes several frames.
        boot.submit(4, Op::Write, 0..1 << 20, false);
        boot.set.run_for_ms(5000);
        if boot.unanswered() == 0 {
            assert!(boot.write(4, 0));
        }
        boot.hang(Slots::NONE);
        boot.set.finish_requests();
        boot.run_until(|set| set.status().gear == 5);
        assert!(boot.read(4, 0));
    });
}

#[test]
fn a_flush_that_fails_counts_before_the_disk_has_said_why() {
    Rig::new(full()).boot(|boot| {
        boot.shift(2);
        // More than memory keeps of the journal.
        assert!(boot.write(0, 7) && boot.request(2, Op::Write, 0..200 << 10, false));
        boot.machine.world.borrow_mut().answer_ms = 60_000;
        boot.machine.world.borrow_mut().faulty = only(0);
        boot.disk(0).drops_cache = true;
        boot.hang(only(2));
        assert!(!boot.passes(4, Op::Write, 0, true));
        assert!(!boot.passes(2, Op::Read, 0, false));
        boot.hang(Slots::NONE);
        boot.submit(0, Op::Write, 0..0, true);
        boot.set.run_for_ms(1000);
        assert_eq!(boot.machine.world.borrow().errors, 1);
        boot.set.finish_requests();
    });
}

#[test]
fn a_checkpoint_counts_on_no_copy_that_a_host_may_have_lost() {
    for vanishes in [false, true] {
        let mut rig = Rig::new(full());
        rig.boot(|boot| {
            boot.configure(Settings {
                fill_s: 0,
                linger_s: 3600,
                ..Settings::default()
            });
            // Its replicas are on both hosts.
            assert!(boot.write_durably(2, 0) && boot.write_durably(2, 256));
            boot.shift(2);
            assert!(boot.read(2, 0));
            boot.run_until(|set| set.status().stale_bytes == 0);
            boot.set.run_for_ms(1000);
            assert!(boot.disk(0).has_cached_writes());
            if vanishes {
                boot.disk(0).drop_cache(0.0);
                boot.disk(0).dead = true;
                boot.set.control(async |task| task.pause().await);
            } else {
                // The restart waits for this.
                boot.stall(0, Op::Read, bytes_of(5));
                boot.cut_power_of(0);
                boot.submit(0, Op::Read, bytes_of(6), false);
                boot.set.run_for_ms(120_000);
                boot.land(0);
                boot.set.finish_requests();
                boot.shift(2);
                assert!(boot.read(2, 0) && boot.read(2, 256));
            }
        });
        rig.disk(0).dead = false;
        rig.boot(|boot| {
            if boot.set.status().state.failed == Slots::NONE {
                boot.shift(2);
            }
            assert!(boot.read(2, 0) && boot.read(2, 256));
        });
    }
}

#[test]
fn a_mirror_that_comes_back_mends_a_journal_that_has_gone_round() {
    let mut rig = Rig::new(full());
    rig.boot(|boot| {
        boot.journal_every_write();
        let journal_bytes = boot.set.geometry().journal_bytes();
        let mut written = 0;
        while written < journal_bytes {
            assert!(boot.request(4, Op::Write, written..written + (64 << 10), true));
            written += 64 << 10;
        }
        assert!(boot.write_durably(3, 3));
        let status = boot.set.status();
        assert!(status.gear == 2 && status.state.journal_head.0 > 0);
        let tail = (status.state.journal_head.0 + status.journal_used_bytes) % journal_bytes;
        let page = boot.journal_page(tail as usize / 4096 - 1);
        boot.disk(1).unreadable.insert(page);
    });
    rig.disk(0).dead = true;
    rig.boot(|boot| {
        assert_eq!(boot.set.lost_ranges(3), [bytes_of(3)]);
        assert_eq!(crate::admin::put_in(boot.set, 0, None), Ok(true));
        assert!(boot.read(3, 3));
    });
}
