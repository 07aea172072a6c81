// SPDX-License-Identifier: GPL-2.0

//! Leases and recurring windows. A wrong one costs time or energy, never data.

use super::super::hint::{Hint, Lease, Window};
use super::super::slots::{bit, each, has};
use super::{Error, Platform, Set};
use crate::heap::Table;

/// Added to the spin-up time, for the drain and for the sampling interval.
const LEAD_MARGIN_MS: u64 = 3000;

/// The leases, and what they and the windows ask for at present.
#[derive(Default)]
pub(super) struct Hints {
    pub(super) leases: Table<Option<Lease>>,
    pub(super) gear: Option<usize>,
    pub(super) up: u64,
    pub(super) md: bool,
}

impl<P: Platform> Set<P> {
    /// Takes a lease that begins in `in_s` seconds. Disks are started early enough for that.
    pub fn lease(&mut self, owner: u64, hint: Hint, in_s: u32, for_s: u32) -> Result<(), Error> {
        match hint {
            Hint::Gear(gear) => self.check_gear(gear)?,
            Hint::Up(disk) | Hint::Down(disk) | Hint::Slow(disk) if disk >= self.top() => {
                return Err(Error::NoSuchSlot)
            }
            _ => {}
        }
        let leases = &mut self.hints.leases;
        let own = leases.iter().position(|lease| {
            lease.is_some_and(|lease| lease.owner == owner && lease.hint.is_like(hint))
        });
        let place = own.or_else(|| leases.iter().position(Option::is_none));
        let from_ms = self.platform.now_ms() + u64::from(in_s) * 1000;
        *place
            .and_then(|at| leases.get_mut(at))
            .ok_or(Error::TooManyLeases)? = Some(Lease {
            owner,
            hint,
            from_ms,
            until_ms: from_ms + u64::from(for_s) * 1000,
        });
        self.review_hints();
        Ok(())
    }

    /// Ends all of an owner's leases.
    pub fn release(&mut self, owner: u64) {
        for lease in self.hints.leases.iter_mut() {
            lease.take_if(|lease| lease.owner == owner);
        }
        self.review_hints();
    }

    /// Stores a recurring window.
    pub fn schedule(&mut self, index: usize, window: Window) -> Result<(), Error> {
        if window.minutes > 0 {
            self.check_gear(window.gear.into())?;
        }
        let stored = self
            .state
            .windows
            .get_mut(index)
            .filter(|_| window.is_sound());
        *stored.ok_or(Error::BadWindow)? = window;
        self.commit(self.awake());
        self.review_hints();
        Ok(())
    }

    pub(super) fn review_hints(&mut self) {
        let now_ms = self.platform.now_ms();
        let lead_ms = self.spindles.spin_up_ms + LEAD_MARGIN_MS;
        let unix_s = self.platform.unix_s();
        let windows = self.state.windows.iter();
        let open = windows
            .filter(|window| window.covers(unix_s) || window.covers(unix_s + lead_ms / 1000));
        let mut gear = open.map(|window| usize::from(window.gear)).max();
        let (mut up, mut down, mut slow, mut md) = (0, 0, 0, false);
        for held in self.hints.leases.iter_mut() {
            let Some(lease) = *held else { continue };
            let (near, due) = (now_ms + lead_ms >= lease.from_ms, now_ms >= lease.from_ms);
            match lease.hint {
                Hint::Down(disk) if due => (down, *held) = (down | bit(disk), None),
                Hint::Slow(disk) if due => (slow, *held) = (slow | bit(disk), None),
                _ if now_ms >= lease.until_ms => *held = None,
                Hint::Gear(least) if near => gear = gear.max(Some(least)),
                Hint::Up(disk) if near => up |= bit(disk),
                Hint::Md => md = true,
                _ => {}
            }
        }
        // A regear may have taken the hinted gear away.
        let gear = gear.and_then(|least| self.geometry().gears().find(|&gear| gear >= least));
        (self.hints.gear, self.hints.up, self.hints.md) = (gear, up, md);
        if gear.is_some() || up != 0 {
            self.unpark("hint");
        }
        each(up).for_each(|disk| self.call(disk, "hint"));
        each(slow & self.working(self.spindles.spinning)).for_each(|disk| self.platform.slow(disk));
        each(down).for_each(|disk| self.dismiss(disk));
    }

    /// Lets a disk stop as soon as its budget and the other hints allow.
    fn dismiss(&mut self, disk: usize) {
        if let Some(known) = self.disks.get_mut(disk) {
            known.linger_ms = 0;
        }
        let geometry = self.geometry();
        let without = geometry
            .gears()
            .filter(|&gear| !has(geometry.awake(gear), disk));
        let affordable = |&gear: &usize| self.cycles_left(self.awake() & !geometry.awake(gear)) > 0;
        if let Some(gear) = without.last().filter(affordable) {
            self.course.wanted = self.course.wanted.min(gear);
        }
    }
}
