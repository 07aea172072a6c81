// SPDX-License-Identifier: GPL-2.0

//! Single cases of the volume, on the model of md.

use crate::disk::PAGE;
use crate::life::Shape;
use crate::rig::{bytes_of, Boot, Rig};
use paraid_engine::layout::NATIVE_OFFSET;
use paraid_engine::queue::Op;
use paraid_engine::reason::Reason;
use paraid_engine::request::Consent;
use paraid_engine::settings::Settings;
use paraid_engine::slots::{first, only, Slots};
use paraid_engine::{volume::Condition, Error};

/// The volume's slot, after three disks and two SSDs.
const VOLUME: usize = 5;
const SSDS: [usize; 2] = [3, 4];
/// A block past the array's disguised start.
const FAR: u64 = 1000;

fn bare_array() -> Rig {
    let shape = Shape::new(&[3], 1, 32).with_ssds();
    let mut rig = Rig::new(shape);
    rig.world.get_mut().add_array(&shape.geometry);
    rig
}

fn with_volume() -> Rig {
    let mut rig = bare_array();
    rig.boot(|boot| boot.set.create_volume().unwrap());
    rig
}

/// With one write in its journal.
fn crashed_asleep() -> Rig {
    let mut rig = with_volume();
    rig.boot(|boot| {
        boot.write_asleep();
    });
    rig
}

impl Boot<'_, '_, '_> {
    fn start_asleep(&mut self) {
        self.set.start_array().unwrap();
        self.shift(0);
    }

    fn write_asleep(&mut self) {
        self.start_asleep();
        assert!(self.write_durably(VOLUME, FAR));
    }

    /// As before a suspend, the drain rests unless a request waits for it.
    fn rest_drain(&mut self) {
        self.set.control(async |task| task.pause().await);
    }

    /// The last page of the journal that holds this value.
    fn journal_page_of(&self, value: u8) -> usize {
        let (disk, mut page) = (self.disk(SSDS[0]), [0; PAGE]);
        let mut pages = (0..100).rev().map(|block| self.journal_page(block));
        pages
            .find(|&at| disk.read((at * PAGE) as u64, &mut page) && page == [value; PAGE])
            .unwrap()
    }

    fn write_value(&mut self, block: u64, value: u8, durable: bool) {
        self.machine.world.borrow_mut().next_value = Some(value);
        assert!(self.request(VOLUME, Op::Write, bytes_of(block), durable));
    }
}

#[test]
fn writes_wake_nothing_and_a_cold_read_wakes_every_disk_at_once() {
    with_volume().boot(|boot| {
        boot.start_asleep();
        assert!(boot.write_durably(VOLUME, FAR) && boot.write(VOLUME, 0) && boot.flush(VOLUME));
        assert!(boot.read(VOLUME, FAR) && boot.read(VOLUME, 0));
        assert_eq!(boot.set.engine().wakes().count(), 0);
        assert!(boot.read(VOLUME, 2 * FAR));
        let wakes: Vec<_> = boot
            .set
            .engine()
            .wakes()
            .map(|wake| (wake.disks, wake.reason, wake.read.is_some()))
            .collect();
        assert_eq!(wakes, [(first(3), Reason::Read, true)]);
    });
}

#[test]
fn the_array_shows_its_start_only_while_it_has_no_volume() {
    let shown = |boot: &Boot| {
        let mut page = [0; PAGE];
        boot.disk(0).read(2 * NATIVE_OFFSET, &mut page);
        page == [7; PAGE]
    };
    bare_array().boot(|boot| {
        boot.write_value(0, 7, true);
        assert!(shown(boot));
        boot.set.create_volume().unwrap();
        assert!(!shown(boot) && boot.read(VOLUME, 0));
        boot.set.remove_volume().unwrap();
        assert!(shown(boot));
    });
}

#[test]
fn a_power_cut_at_any_point_of_a_creation_or_a_removal_costs_nothing() {
    let mut outcomes = Vec::new();
    for ios in (1..).step_by(3) {
        let (mut rig, mut is_done) = (bare_array(), false);
        let cut = rig.try_boot_keeping(0.5, false, |boot| {
            [0, 1, 100, 255, 256]
                .into_iter()
                .for_each(|block| assert!(boot.write_durably(VOLUME, block)));
            boot.machine.world.borrow_mut().ios_until_cut = ios;
            let outcome = boot
                .set
                .create_volume()
                .and_then(|()| boot.set.remove_volume());
            is_done = outcome.is_ok() && boot.machine.world.borrow().has_power();
        });
        cut.unwrap();
        rig.boot(|boot| {
            outcomes.push(boot.set.status().volume);
            boot.set.start_array().unwrap();
            boot.set.read_volume();
        });
        if is_done {
            break;
        }
    }
    outcomes.dedup();
    let (absent, converting) = (Condition::Absent, Condition::Converting);
    assert_eq!(
        outcomes,
        [absent, converting, Condition::Stopped, converting, absent]
    );
}

#[test]
fn what_was_written_to_the_array_after_a_cut_in_its_creation_is_kept() {
    let mut rig = bare_array();
    for ios in 1.. {
        let mut condition = Condition::Absent;
        rig.boot(|boot| {
            boot.machine.world.borrow_mut().ios_until_cut = ios;
            let _ = boot.set.create_volume();
        });
        rig.boot(|boot| condition = boot.set.status().volume);
        if condition == Condition::Converting {
            break;
        }
    }
    rig.boot(|boot| {
        boot.machine.world.borrow_mut().is_bare = true;
        assert!(boot.write_durably(VOLUME, 0));
        boot.set.start_array().unwrap();
        assert_eq!(boot.set.status().volume, Condition::Absent);
        assert!(boot.read(VOLUME, 0));
    });
}

#[test]
fn a_volume_serves_at_once_after_a_crash_and_no_frame_past_the_end_comes_back() {
    let mut rig = with_volume();
    let mut torn = 0;
    let crashed = rig.try_boot_keeping(1.0, false, |boot| {
        boot.start_asleep();
        boot.write_value(FAR, 1, true);
        boot.write_value(FAR + 10, 2, false);
        boot.write_value(FAR, 3, false);
        torn = boot.journal_page_of(2);
    });
    crashed.unwrap();
    for slot in SSDS {
        rig.disk(slot).write((torn * PAGE) as u64, &[0; PAGE]);
        rig.disk(slot).flush();
    }
    rig.boot(|boot| {
        boot.rest_drain();
        boot.set.start_array().unwrap();
        assert!(boot.read(VOLUME, FAR));
        // Its frame is as long as the torn one, so the next would be the old third.
        boot.write_value(FAR, 4, true);
        assert_eq!(
            (boot.journal_page_of(4), boot.set.status().volume),
            (torn, Condition::Draining)
        );
    });
    rig.boot(|boot| {
        boot.set.start_array().unwrap();
        assert!(boot.read(VOLUME, FAR));
    });
}

#[test]
fn a_frame_that_a_crash_tore_on_one_mirror_is_mended_before_it_is_read() {
    for slot in SSDS {
        let (mut rig, mut torn) = (with_volume(), 0);
        let crashed = rig.try_boot_keeping(1.0, false, |boot| {
            boot.start_asleep();
            boot.write_value(FAR, 1, false);
            torn = boot.journal_page_of(1);
        });
        crashed.unwrap();
        rig.disk(slot).write((torn * PAGE) as u64, &[9; PAGE]);
        rig.boot(|boot| {
            boot.rest_drain();
            boot.set.start_array().unwrap();
            assert!(boot.read(VOLUME, FAR));
        });
    }
}

#[test]
fn after_a_failure_the_journal_takes_writes_only_if_it_is_as_redundant_as_md() {
    for (dead, condition) in [(0, Condition::Draining), (SSDS[0], Condition::Direct)] {
        with_volume().boot(|boot| {
            boot.write_asleep();
            boot.rest_drain();
            boot.disk(dead).dead = true;
            boot.machine.world.borrow_mut().faulty.set(dead, true);
            boot.run_until(|set| {
                set.status().state.failed != Slots::NONE
                    || set.machine.world.borrow().now_ms > 1 << 20
            });
            assert!(boot.write_durably(VOLUME, FAR) && boot.read(VOLUME, FAR));
            assert_eq!(boot.set.status().volume, condition);
        });
    }
}

#[test]
fn an_array_that_refuses_the_drain_costs_no_write() {
    let mut rig = with_volume();
    rig.boot(|boot| {
        boot.write_asleep();
        boot.machine.world.borrow_mut().array().is_broken = true;
        assert_eq!(boot.set.remove_volume(), Err(Error::VolumeBehind));
        assert!(boot.read(VOLUME, FAR) && boot.set.status().stalled);
        boot.set.stop_volume().unwrap();
        assert_eq!(boot.set.status().volume, Condition::Behind);
        let regeared = boot
            .set
            .in_top_gear(async |task| task.regear(0b100, 0, None).await);
        assert_eq!(regeared, Err(Error::VolumeBehind));
        boot.set.run_for_ms(100_000);
        assert_eq!(boot.set.status().gear, 3);
        boot.set.stop();
    });
    rig.boot(|boot| {
        let other = boot
            .set
            .control(async |task| task.start_volume([1; 16], false).await);
        assert_eq!(other, Err(Error::OtherArray));
        boot.set.start_array().unwrap();
        boot.set.remove_volume().unwrap();
        assert!(boot.read(VOLUME, FAR));
    });
}

#[test]
fn a_record_with_no_good_copy_gives_errors_until_its_range_is_written() {
    let mut rig = with_volume();
    rig.boot(|boot| {
        boot.start_asleep();
        boot.write_value(FAR, 1, true);
        boot.write_value(FAR + 1, 2, true);
        let page = boot.journal_page_of(1);
        SSDS.into_iter()
            .for_each(|slot| _ = boot.disk(slot).unreadable.insert(page));
        assert_eq!(boot.set.remove_volume(), Err(Error::VolumeDamaged));
    });
    rig.boot(|boot| {
        boot.set.start_array().unwrap();
        assert_eq!(boot.set.lost_ranges(VOLUME), [bytes_of(FAR)]);
        assert!(!boot.read(VOLUME, FAR) && boot.read(VOLUME, FAR + 1));
        assert!(boot.write(VOLUME, FAR) && boot.read(VOLUME, FAR));
        boot.shift(0);
    });
}

#[test]
fn without_its_journal_a_volume_starts_only_by_force_and_names_what_it_lost() {
    let mut rig = with_volume();
    rig.boot(|boot| {
        boot.write_asleep();
        SSDS.into_iter()
            .for_each(|slot| boot.disk(slot).dead = true);
        boot.run_until(|set| {
            set.status().volume == Condition::Stalled && set.engine().lost_ranges(VOLUME).len() == 1
        });
        assert!(!boot.read(VOLUME, FAR) && !boot.write(VOLUME, FAR) && boot.read(VOLUME, FAR + 1));
    });
    rig.boot(|boot| {
        assert_eq!(boot.set.start_array(), Err(Error::JournalMissing));
        let replaced = boot
            .set
            .control(async |task| task.replace(SSDS[0], None, Consent::Strict, |_| {}).await);
        assert_eq!(replaced, Err(Error::JournalMissing));
        boot.set.start_volume(true).unwrap();
        assert_eq!(boot.set.lost_ranges(VOLUME), [bytes_of(FAR)]);
        assert_eq!(boot.set.status().state.unknown_loss, Slots::NONE);
    });
}

#[test]
fn a_list_of_the_whole_journal_is_not_believed_once_that_has_taken_more() {
    let mut rig = with_volume();
    let set_ssds_dead = |rig: &mut Rig, dead| SSDS.map(|slot| rig.disk(slot).dead = dead);
    rig.boot(|boot| {
        boot.write_asleep();
        SSDS.into_iter()
            .for_each(|slot| boot.disk(slot).dead = true);
        boot.run_until(|set| set.engine().lost_ranges(VOLUME).len() == 1);
    });
    set_ssds_dead(&mut rig, false);
    rig.boot(|boot| {
        boot.rest_drain();
        boot.set.start_array().unwrap();
        let both = bytes_of(FAR).start..bytes_of(FAR + 1).end;
        assert!(boot.request(VOLUME, Op::Write, both, true));
        assert_eq!(boot.set.status().volume, Condition::Draining);
    });
    set_ssds_dead(&mut rig, true);
    rig.boot(|boot| {
        boot.set.start_volume(true).unwrap();
        assert_eq!(boot.set.status().state.unknown_loss, only(VOLUME));
    });
}

#[test]
fn an_old_journal_is_drained_while_the_disks_spin_for_a_read() {
    for (asleep_s, wakes) in [(100, 2), (600, 1)] {
        with_volume().boot(|boot| {
            boot.configure(Settings {
                drain_age_s: 1000,
                ..Settings::default()
            });
            boot.write_asleep();
            boot.set.hold(None).unwrap();
            boot.set.run_for_ms(asleep_s * 1000);
            assert!(boot.read(VOLUME, 2 * FAR));
            boot.set.run_for_ms((1100 - asleep_s) * 1000);
            let reasons: Vec<_> = boot.set.engine().wakes().map(|wake| wake.reason).collect();
            assert_eq!(reasons, [Reason::Read, Reason::Drain][..wakes]);
            assert_eq!(boot.set.status().journal_used_bytes, 0);
        });
    }
}

#[test]
fn a_flush_error_that_md_hides_costs_no_drained_write() {
    for is_lasting in [false, true] {
        let mut rig = with_volume();
        rig.boot(|boot| {
            boot.write_asleep();
            boot.machine.world.borrow_mut().array().hides_flush_errors = true;
            boot.machine.world.borrow_mut().faulty |= first(3);
            boot.set.hold(Some(3)).unwrap();
            boot.run_until(|set| set.status().volume == Condition::Draining);
            for slot in 0..3 {
                boot.disk(slot).drops_cache = !is_lasting;
                boot.disk(slot).refuses_flush = is_lasting;
            }
            boot.run_until(|set| set.status().volume == Condition::Direct);
        });
        rig.boot(|boot| {
            boot.set.start_volume(false).unwrap();
            assert!(boot.read(VOLUME, FAR));
        });
    }
}

#[test]
fn writes_beyond_an_array_that_has_shrunk_wait_for_it_to_grow_back() {
    with_volume().boot(|boot| {
        boot.write_asleep();
        let sectors = std::mem::replace(&mut boot.machine.world.borrow_mut().array().sectors, 4096);
        boot.set.hold(Some(3)).unwrap();
        boot.run_until(|set| matches!(set.status().volume, Condition::Stalled | Condition::Direct));
        boot.machine.world.borrow_mut().array().sectors = sectors;
        boot.run_until(|set| set.status().volume == Condition::Direct);
        assert!(boot.read(VOLUME, FAR));
    });
}

#[test]
fn a_mirror_that_missed_a_recovery_still_counts_if_no_frame_followed() {
    let mut rig = crashed_asleep();
    rig.disk(SSDS[0]).dead = true;
    rig.boot(|boot| {
        boot.rest_drain();
        boot.set.start_array().unwrap();
    });
    (rig.disk(SSDS[0]).dead, rig.disk(SSDS[1]).dead) = (false, true);
    rig.boot(|boot| {
        boot.set.start_array().unwrap();
        assert!(boot.read(VOLUME, FAR));
    });
}

#[test]
fn no_mirror_is_retired_while_it_has_writes_of_a_stopped_volume() {
    let mut rig = crashed_asleep();
    rig.boot(|boot| {
        let retired = boot
            .set
            .in_top_gear(async |task| task.retire(SSDS[0]).await);
        assert_eq!(retired, Err(Error::VolumeBehind));
    });
}

#[test]
fn what_a_stalled_drain_then_loses_is_named_through_any_cut_in_a_forced_start() {
    for ios in 1..30 {
        let mut rig = with_volume();
        rig.boot(|boot| {
            boot.write_asleep();
            boot.machine.world.borrow_mut().array().is_broken = true;
            assert_eq!(boot.set.remove_volume(), Err(Error::VolumeBehind));
            SSDS.into_iter()
                .for_each(|slot| boot.disk(slot).dead = true);
            boot.set.run_for_ms(60_000);
        });
        rig.boot(|boot| {
            boot.machine.world.borrow_mut().ios_until_cut = ios;
            let _ = boot.set.start_volume(true);
        });
        rig.boot(|boot| {
            boot.set.start_volume(true).unwrap();
            assert_eq!(boot.set.lost_ranges(VOLUME), [bytes_of(FAR)], "{ios}");
        });
    }
}

#[test]
fn parking_waits_for_no_request_that_md_has() {
    let shape = Shape::new(&[2, 3], 1, 32).with_hot_zone();
    let volume = shape.geometry.volume_slot();
    for lead_ms in (0..1000).step_by(100) {
        let mut rig = Rig::new(shape);
        rig.world.get_mut().add_array(&shape.geometry);
        rig.boot(|boot| {
            boot.set.create_volume().unwrap();
            boot.configure(Settings {
                park_after_s: 100,
                fill_s: 0,
                ..Settings::default()
            });
            boot.run_until(|set| set.status().gear == 0);
            assert!(boot.write_durably(volume, FAR));
            boot.disk(2).seized = true;
            boot.machine.world.borrow_mut().faulty.set(2, true);
            boot.set.run_for_ms(99_700 + lead_ms);
            assert!((0..3).all(|chunk| boot.read(volume, 2 * FAR + 16 * chunk)));
            boot.run_until(|set| set.status().volume == Condition::Direct);
        });
    }
}
