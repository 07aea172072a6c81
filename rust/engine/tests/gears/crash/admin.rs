// SPDX-License-Identifier: GPL-2.0

//! An administrator who does everything, at random.

use crate::disk::Disk;
use crate::faults::may_harm;
use crate::life::superblock;
use crate::oracle::Oracle;
use crate::running::Running;
use crate::world::Shelved;
use paraid_engine::address::MemberOffset;
use paraid_engine::hint::Hint;
use paraid_engine::md::Report;
use paraid_engine::request::{Consent, MemberRange};
use paraid_engine::settings::Settings;
use paraid_engine::slots::{each, has, only, Slots};
use paraid_engine::Error;

pub fn configure(set: &mut Running) {
    let settings = Settings {
        on_demand_sync: fastrand::u32(..4).min(1),
        max_spin_ups: fastrand::u32(1..4),
        linger_s: fastrand::u32(..2),
        park_after_s: fastrand::u32(..2),
        medium_window_s: 1,
        cycles_per_day: [2, 1000, 1000][fastrand::usize(..3)],
        journal_ranges: [64, 1000, 1000][fastrand::usize(..3)],
        wake_timeout_s: 3,
        sync_kib_per_s: 1 << 20,
        fill_s: [0, 0, 1, 180][fastrand::usize(..4)],
        ..Settings::default()
    };
    set.control(async |task| task.configure(settings).await);
}

pub fn administer(set: &mut Running) {
    let machine = set.machine;
    let geometry = set.geometry();
    let gear = fastrand::choice(geometry.gears().collect::<Vec<_>>()).unwrap();
    let member = fastrand::usize(..geometry.disks());
    let outcome = match fastrand::u8(..50) {
        0..22 => set.hold(Some(gear)),
        22..26 => set.hold(None),
        26..31 => return configure(set),
        31 => return set.engine().fill(),
        32..35 => {
            // md falls silent, so that the set can shift down, park and take checkpoints by itself.
            set.finish_requests();
            return set.run_for_ms([3000, 3000, 61_000][fastrand::usize(..3)]);
        }
        35..39 => {
            let hint = [
                Hint::Gear(gear),
                Hint::Up(member),
                Hint::Down(member),
                Hint::Md,
            ][fastrand::usize(..4)];
            let leased = set.engine().lease(member as u64, hint, 0, 1);
            leased.map(|()| {
                if hint == Hint::Md {
                    set.engine().release(member as u64)
                }
            })
        }
        39..42 => {
            let range = MemberRange {
                member,
                offset: MemberOffset(fastrand::u64(14..34) << 16),
                len: 1 << 16,
            };
            set.control(async |task| task.pin([range].into_iter()).await)
        }
        42 => set.control(async |task| task.scrub()),
        43 => return set.engine().sync(),
        44 => set.in_top_gear(async |task| task.rotate().await),
        45 => {
            let gear_mask = (1 << (geometry.disks() - 1)) | (1 << geometry.tolerance().max(1));
            set.in_top_gear(async |task| task.regear(gear_mask, 200, None).await)
        }
        46 => return set.suspend_and_resume(),
        47 | 48 => {
            let redundancy = geometry.tolerance() as u8 + fastrand::u8(..2);
            let report = Report {
                level: 5,
                redundancy,
                max_losses: redundancy + fastrand::u8(..2),
            };
            return set.control(async |task| task.follow_md(report).await);
        }
        _ => {
            if !may_harm(&mut machine.world.borrow_mut(), &geometry, member) {
                return;
            }
            set.in_top_gear(async |task| task.retire(member).await)
        }
    };
    let expected = matches!(
        outcome,
        Ok(())
            | Err(Error::Degraded | Error::NoHotZone | Error::ZoneFull | Error::NoRoles)
            | Err(Error::GearBearsLess { .. })
    );
    let world = machine.world.borrow();
    let excused = !world.has_power()
        || (outcome == Err(Error::Io) && world.faulty != Slots::NONE)
        || (outcome == Err(Error::LastCopy) && world.overwhelmed);
    assert!(expected || excused, "{outcome:?}");
}

/// Fills a failed slot: with its own disk, with one that it had before, or with a blank one.
pub fn replace(set: &mut Running) {
    let machine = set.machine;
    let failed: Vec<_> = each(set.status().state.failed).collect();
    let Some(slot) = fastrand::choice(failed) else {
        return;
    };
    let shelved = {
        let world = &mut *machine.world.borrow_mut();
        let earlier = world.shelf.iter().position(|old| old.slot == slot);
        match (fastrand::u8(..6), earlier) {
            (0 | 1, _) => Some(Shelved {
                slot,
                disk: Disk::blank(world.disks[slot].size_bytes),
                oracle: Oracle::default(),
            }),
            (2 | 3, Some(at)) => Some(world.shelf.remove(at)),
            _ => None,
        }
    };
    // Whether it was refused, and why, has been checked.
    let _ = put_in(set, slot, shelved);
}

/// Puts a disk in a failed slot, or with `None` puts back the one that failed there.
pub fn put_in(set: &mut Running, slot: usize, other: Option<Shelved>) -> Result<bool, Error> {
    let machine = set.machine;
    set.finish_requests();
    set.in_top_gear(async |task| task.prepare_replacement(slot, u64::MAX).await)?;
    if !machine.world.borrow().has_power() {
        return Err(Error::Io);
    }
    let is_last_holder = other.is_none() && !has(machine.world.borrow().restored, slot);
    let mut new = other.unwrap_or_else(|| machine.world.borrow().shelve(slot));
    new.disk.repair();
    new.oracle.crashed();
    let found = superblock(&new.disk).ok();
    let mut state = set.status().state;
    let (mut is_attached, is_spared) = (false, found.is_some() && fastrand::bool());
    let consent = if is_spared {
        Consent::Degraded
    } else {
        Consent::Strict
    };
    let attach = |_: &mut _| {
        let world = &mut *machine.world.borrow_mut();
        let old = world.swap_in(new);
        if !is_last_holder && !has(world.restored, slot) {
            world.shelf.push(old);
        }
        is_attached = true;
    };
    let outcome = set.control(async |task| {
        state = task.status().state.clone();
        let outcome = task.replace(slot, found.as_ref(), consent, attach).await;
        if outcome == Err(Error::DisksAreGone) {
            // Another may have gone while it waited.
            state.failed = task.status().state.failed;
        }
        outcome
    });
    let world = &mut *machine.world.borrow_mut();
    let is_new = found.is_none() || !is_last_holder;
    if is_attached && is_new && found.is_some() && outcome != Ok(true) {
        // Its data is of no use without a journal that has been reused, so it was wiped.
        if let Some(oracle) = world.oracles.get_mut(slot) {
            *oracle = Oracle::unknown();
        }
    }
    if is_attached && is_new && outcome.is_err() {
        world.restored |= only(slot);
    }
    if !world.has_power() {
        return outcome;
    }
    let gone = state.geometry.count_members(state.failed);
    match outcome {
        Ok(true) => assert!(found.is_some()),
        Ok(false) if found.is_some() => {
            assert!(
                is_spared && !is_last_holder,
                "slot {slot}'s own disk was wiped"
            );
            assert!(
                gone <= state.tolerance(),
                "an old disk was wiped while md needed it"
            );
        }
        Ok(false) => assert!(gone <= state.max_losses()),
        Err(Error::DisksAreGone) => assert!(is_new && gone > state.tolerance()),
        Err(Error::WouldWipe) => assert!(!is_spared && !is_last_holder),
        Err(error) => assert!(world.overwhelmed, "replace failed: {error}"),
    }
    if outcome.is_ok() {
        world.faulty &= !only(slot);
        world.restored &= !only(slot);
    }
    let was_behind = found.is_some_and(|found| has(found.journalled, slot));
    machine.mark(format!("replacement: {outcome:?}, behind: {was_behind}"));
    outcome
}
