// SPDX-License-Identifier: GPL-2.0

//! Single cases of what the hot zone takes in, and keeps over a restart.

use crate::disk::PAGE;
use crate::life::superblock;
use crate::rig::{bytes_of, hot, Boot, Rig};
use paraid_engine::address::MemberOffset;
use paraid_engine::request::MemberRange;
use paraid_engine::settings::Settings;

const SLEEPER: usize = 3;
const DATA: u64 = 100;
/// A block in the run of zeroes that follows a miss at `ZEROES - 200`.
const ZEROES: u64 = 3000;

impl Boot<'_, '_, '_> {
    fn has_block(&mut self, block: u64) -> bool {
        self.is_resident(SLEEPER, bytes_of(block).start)
    }

    /// Goes to sleep with nothing copied on the way.
    fn sleep_without_filling(&mut self) {
        self.fill_for(0);
        self.shift(2);
    }
}

#[test]
fn the_zone_and_the_known_zeroes_outlast_a_stop_and_a_crash_while_the_disks_sleep() {
    for is_clean in [true, false] {
        let mut rig = Rig::new(hot());
        rig.boot(|boot| {
            assert!(boot.write_durably(SLEEPER, DATA));
            boot.fill_for(180);
            boot.shift(2);
            assert!(boot.read(SLEEPER, ZEROES - 200));
            boot.set.run_for_ms(60_000);
            assert!(boot.asleep().count() == 2 && boot.has_block(DATA) && boot.has_block(ZEROES));
            assert!(boot.write_durably(SLEEPER, DATA) && boot.write_durably(SLEEPER, ZEROES + 200));
            boot.fill_for(0);
            if is_clean {
                boot.set.stop();
            }
        });
        rig.boot(|boot| {
            boot.sleep_without_filling();
            assert!(boot.has_block(DATA) && boot.has_block(ZEROES));
            assert!(boot.read(SLEEPER, DATA) && boot.read(SLEEPER, ZEROES + 200));
        });
    }
}

#[test]
fn the_zeroes_are_not_trusted_after_a_module_that_knows_no_list_of_them() {
    let mut rig = Rig::new(hot());
    rig.boot(|boot| {
        boot.fill_for(180);
        boot.shift(2);
        assert!(boot.read(SLEEPER, ZEROES - 200));
        boot.set.run_for_ms(60_000);
        assert!(boot.has_block(ZEROES));
        boot.fill_for(0);
        boot.set.stop();
    });
    for disk in &mut rig.world.get_mut().disks {
        let (mut label, mut block) = (superblock(disk).unwrap(), [0; PAGE]);
        (label.zone_kept, label.generation) = (false, label.generation + 1);
        label.encode(&mut block, crc32c::crc32c);
        disk.write(0, &block);
    }
    rig.boot(|boot| {
        boot.sleep_without_filling();
        assert!(!boot.has_block(ZEROES));
    });
}

#[test]
fn a_crash_after_the_disks_woke_trusts_neither() {
    let mut rig = Rig::new(hot());
    rig.boot(|boot| {
        assert!(boot.write_durably(SLEEPER, DATA));
        boot.shift(2);
        boot.run_until(|set| set.status().state.zone_kept);
        boot.fill_for(0);
        boot.shift(4);
        assert!(boot.write_durably(SLEEPER, DATA));
    });
    rig.boot(|boot| {
        boot.sleep_without_filling();
        assert!(!boot.has_block(DATA) && boot.read(SLEEPER, DATA));
    });
}

#[test]
fn a_sync_copies_what_is_wanted_and_a_later_write_outdates_it() {
    Rig::new(hot()).boot(|boot| {
        boot.configure(Settings {
            fill_s: 0,
            ..Settings::default()
        });
        boot.shift(4);
        let wanted = [DATA, 10 * DATA].map(|block| MemberRange {
            member: SLEEPER,
            offset: MemberOffset(bytes_of(block).start),
            len: 1,
        });
        boot.set.engine().want(wanted.into_iter()).unwrap();
        boot.set.engine().sync();
        boot.run_until(|set| !set.engine().status().syncing);
        assert!(boot.write(SLEEPER, 10 * DATA));
        boot.sleep_without_filling();
        assert!(
            boot.has_block(DATA) && !boot.has_block(10 * DATA) && boot.read(SLEEPER, 10 * DATA)
        );
    });
}

#[test]
fn after_a_crash_only_what_was_used_again_is_copied_again() {
    let mut rig = Rig::new(hot());
    rig.boot(|boot| {
        assert!(boot.write_durably(SLEEPER, DATA) && boot.write_durably(SLEEPER, 10 * DATA));
        assert!(boot.read(SLEEPER, DATA));
        boot.shift(2);
        boot.run_until(|set| set.status().state.zone_kept);
        assert!(boot.has_block(DATA) && boot.has_block(10 * DATA));
        boot.shift(4);
    });
    rig.boot(|boot| {
        boot.shift(2);
        assert!(boot.has_block(DATA) && !boot.has_block(10 * DATA));
    });
}
