// SPDX-License-Identifier: GPL-2.0

//! Leases and recurring windows. A wrong one costs time or energy, never data.

use super::super::hint::{Hint, Window};
use super::super::slots::{each, has, Slots};
use super::{Error, Platform, Reason, Set, Task};

/// Added to the spin-up time, for the drain and for the sampling interval.
const LEAD_MARGIN_MS: u64 = 3000;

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
        let from_ms = self.platform.now_ms() + u64::from(in_s) * 1000;
        self.hints
            .take(owner, hint, from_ms..from_ms + u64::from(for_s) * 1000)?;
        self.review_hints();
        Ok(())
    }

    /// Ends all of an owner's leases.
    pub fn release(&mut self, owner: u64) {
        self.hints.release(owner);
        self.review_hints();
    }

    pub(super) fn review_hints(&mut self) {
        let (now_ms, unix_s) = (self.platform.now_ms(), self.platform.unix_s());
        let lead_ms = self.power.spin_up_ms() + LEAD_MARGIN_MS;
        let due = self.hints.review(&self.state, now_ms, unix_s, lead_ms);
        if self.hints.gear().is_some() || self.hints.disks_up() != Slots::NONE {
            self.unpark(Reason::Hint);
        }
        self.request_wake(self.hints.disks_up(), Reason::Hint);
        self.agenda.call_maintenance();
        each(due.slow & self.working(self.power.ready())).for_each(|disk| self.platform.slow(disk));
        each(due.down).for_each(|disk| self.let_stop(disk));
    }

    /// Lets a disk stop as soon as its budget and the other hints allow.
    fn let_stop(&mut self, disk: usize) {
        self.power.end_lingering(disk);
        let geometry = self.geometry();
        let without = geometry
            .gears()
            .filter(|&gear| !has(geometry.awake(gear), disk));
        let affordable = |&gear: &usize| self.cycles_left(self.awake() & !geometry.awake(gear)) > 0;
        if let Some(gear) = without.last().filter(affordable) {
            self.shift.want(self.shift.wanted().min(gear));
        }
    }
}

impl<P: Platform> Task<'_, P> {
    /// Stores a recurring window.
    pub async fn schedule(&mut self, index: usize, window: Window) -> Result<(), Error> {
        if window.minutes > 0 {
            self.check_gear(window.gear.into())?;
        }
        self.state.schedule(index, window)?;
        self.commit(self.awake()).await;
        self.review_hints();
        Ok(())
    }
}
