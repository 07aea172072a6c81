// SPDX-License-Identifier: GPL-2.0

//! An administrator who does everything, at random.

use crate::disk::Disk;
use crate::faults::may_harm;
use crate::life::{superblock, Running};
use crate::machine::Machine;
use crate::oracle::Oracle;
use crate::world::Shelved;
use paraid_engine::hint::Hint;
use paraid_engine::md::Report;
use paraid_engine::platform::Platform;
use paraid_engine::request::{Consent, MemberRange};
use paraid_engine::set::Set;
use paraid_engine::settings::Settings;
use paraid_engine::slots::{each, has, only, Slots};
use paraid_engine::Error;

/// A set that leaves a request unanswered for this many turns has hung.
const PATIENCE: u32 = 20_000;

/// Lets the set take a turn, and checks that each read that it refused in top gear has a reason.
pub fn turn<'a>(set: &mut Running<'a>, machine: &'a Machine<'a>) -> u32 {
    let wait_ms = set.turn(&mut { machine });
    let refused = std::mem::take(&mut machine.world.borrow_mut().refused_reads);
    for (member, range) in refused {
        let mut lost = set.lost_ranges(member).iter();
        assert!(
            lost.any(|lost| lost.start < range.end && range.start < lost.end)
                || has(set.status().state.failed, member)
                || !machine.world.borrow().has_power(),
            "member {member} refused {range:?}, which it does not list as lost"
        );
    }
    wait_ms
}

pub fn finish_requests<'a>(set: &mut Running<'a>, machine: &'a Machine<'a>) {
    machine.world.borrow_mut().span_mib = 0;
    for _ in 0..PATIENCE {
        if machine.world.borrow().is_idle() || !machine.world.borrow().has_power() {
            return;
        }
        machine.sleep_ms(turn(set, machine));
    }
    panic!("a request was never answered");
}

/// Asks again, as the driver does, while the disks wake.
fn in_top_gear<'a>(
    set: &mut Running<'a>,
    machine: &'a Machine<'a>,
    request: impl Fn(&mut Running<'a>) -> Result<(), Error>,
) -> Result<(), Error> {
    for _ in 0..PATIENCE {
        match request(set) {
            Err(Error::Waking) => machine.sleep_ms(turn(set, machine)),
            outcome => return outcome,
        }
    }
    panic!("top gear was never reached");
}

pub fn administer<'a>(set: &mut Running<'a>, machine: &'a Machine<'a>) {
    let geometry = *set.geometry();
    let gear = fastrand::choice(geometry.gears().collect::<Vec<_>>()).unwrap();
    let member = fastrand::usize(..geometry.disks());
    let outcome = match fastrand::u8(..50) {
        0..22 => set.hold(Some(gear)),
        22..26 => set.hold(None),
        26..32 => {
            set.configure(Settings {
                on_demand_sync: fastrand::u32(..4).min(1),
                max_spin_ups: fastrand::u32(1..4),
                linger_s: fastrand::u32(..2),
                park_after_s: fastrand::u32(..2),
                medium_window_s: 1,
                cycles_per_day: [2, 1000, 1000][fastrand::usize(..3)],
                journal_ranges: [64, 1000, 1000][fastrand::usize(..3)],
                wake_timeout_s: 3,
                sync_kib_per_s: 1 << 20,
                ..Settings::default()
            });
            Ok(())
        }
        32..35 => {
            // md falls silent, so that the set can shift down and park by itself.
            finish_requests(set, machine);
            (0..12).for_each(|_| machine.sleep_ms(turn(set, machine)));
            Ok(())
        }
        35..39 => {
            let hint = [
                Hint::Gear(gear),
                Hint::Up(member),
                Hint::Down(member),
                Hint::Md,
            ][fastrand::usize(..4)];
            set.lease(member as u64, hint, 0, 1).map(|()| {
                if hint == Hint::Md {
                    set.release(member as u64)
                }
            })
        }
        39..42 => set.pin(
            [MemberRange {
                member,
                offset: fastrand::u64(14..34) << 16,
                len: 1 << 16,
            }]
            .into_iter(),
        ),
        42 => set.scrub(),
        43 => return set.sync(),
        44 => in_top_gear(set, machine, Set::rotate),
        45 => in_top_gear(set, machine, |set| {
            set.regear(
                (1 << (geometry.disks() - 1)) | (1 << geometry.tolerance().max(1)),
                200,
            )
        }),
        46 => {
            set.pause();
            return set.resume();
        }
        47 | 48 => {
            let redundancy = geometry.tolerance() as u8 + fastrand::u8(..2);
            return set.follow_md(Report {
                level: 5,
                redundancy,
                max_losses: redundancy + fastrand::u8(..2),
            });
        }
        _ => {
            if !may_harm(&mut machine.world.borrow_mut(), &geometry, member) {
                return;
            }
            in_top_gear(set, machine, |set| set.retire(member))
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
pub fn replace<'a>(set: &mut Running<'a>, machine: &'a Machine<'a>) {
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
    let _ = put_in(set, machine, slot, shelved);
}

/// Puts a disk in a failed slot, or with `None` puts back the one that failed there.
pub fn put_in<'a>(
    set: &mut Running<'a>,
    machine: &'a Machine<'a>,
    slot: usize,
    other: Option<Shelved>,
) -> Result<bool, Error> {
    finish_requests(set, machine);
    in_top_gear(set, machine, |set| set.prepare_replacement(slot, u64::MAX))?;
    if !machine.world.borrow().has_power() {
        return Err(Error::Io);
    }
    let is_last_holder = other.is_none() && !has(machine.world.borrow().restored, slot);
    let mut new = other.unwrap_or_else(|| machine.world.borrow().shelve(slot));
    new.disk.repair();
    new.oracle.crashed();
    let found = superblock(&new.disk).ok();
    let state = set.status().state.clone();
    let (mut is_attached, is_spared) = (false, found.is_some() && fastrand::bool());
    let consent = if is_spared {
        Consent::Degraded
    } else {
        Consent::Strict
    };
    let outcome = set.replace(slot, found.as_ref(), consent, |_| {
        let world = &mut *machine.world.borrow_mut();
        let old = world.swap_in(new);
        if !is_last_holder && !has(world.restored, slot) {
            world.shelf.push(old);
        }
        is_attached = true;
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
