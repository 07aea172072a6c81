// SPDX-License-Identifier: GPL-2.0

//! Measures what users ask of the disks, and puts it to the policy.

use super::super::layout::Place;
use super::super::policy::{Load, Outlook};
use super::super::slots::{each, only, Slots};
use super::{Error, Platform, Reason, Set};
use core::mem::take;

impl<P: Platform> Set<P> {
    /// Takes the time since `began_ms` out of these disks' load.
    pub(super) fn count_own_io(&mut self, disks: Slots, began_ms: u64) {
        let taken_ms = self.platform.now_ms().saturating_sub(began_ms);
        self.meter.count_own_io(disks, taken_ms);
    }

    /// As [`Self::read_into`], for background work.
    pub(super) fn read_own(&mut self, from: Place, start: usize, len: usize) -> Result<(), Error> {
        let began_ms = self.platform.now_ms();
        let outcome = self.read_into(from, start, len);
        self.count_own_io(only(from.disk), began_ms);
        outcome
    }

    /// As [`Self::write_from`], for background work.
    pub(super) fn write_own(
        &mut self,
        places: impl Iterator<Item = Place> + Clone,
        start: usize,
        len: usize,
    ) -> Result<(), Error> {
        let began_ms = self.platform.now_ms();
        let disks = places.clone().map(|place| place.disk).collect::<Slots>();
        let outcome = self.write_from(places, start, len);
        self.count_own_io(disks, began_ms);
        outcome
    }

    /// A disk's load since the last call.
    pub(super) fn take_load(&mut self, disk: usize) -> Load {
        let totals = Load {
            busy_ms: self.platform.busy_ms(disk),
            waited_ms: self.platform.waited_ms(disk),
        };
        self.meter.take_load(disk, totals)
    }

    pub(super) fn sample(&mut self, now_ms: u64) {
        let Some(elapsed_ms) = self.meter.begin_sample(now_ms) else {
            return;
        };
        for disk in each(self.all()) {
            let load = self.take_load(disk);
            if load.busy_ms > 0 {
                self.meter.note_use(now_ms);
            }
            self.policy
                .sample(disk, load, elapsed_ms, &self.state.settings);
        }
        self.power.account_time(!self.state.failed, elapsed_ms);
        self.inspect_disks();
        self.review_hints();
        self.read_access_logs(now_ms);
        if self.state.held.is_none() && self.state.failed == Slots::NONE && !self.power.holds_all()
        {
            self.consult_policy(now_ms);
        }
    }

    fn consult_policy(&mut self, now_ms: u64) {
        let mut policy = take(&mut self.policy);
        let geometry = self.geometry();
        let lowest = geometry.hosts();
        let leaving = |gear| {
            let staying = if gear < lowest {
                Slots::NONE
            } else {
                geometry.awake(gear)
            };
            self.awake() & !staying
        };
        let stale_bytes = |gear| match geometry.is_hot() {
            true => self.hot.unfilled_bytes(leaving(gear)),
            false => each(leaving(gear) & self.sleepers())
                .map(|member| self.stale(member).bytes())
                .sum(),
        };
        let outlook = Outlook {
            geometry,
            settings: &self.state.settings,
            now_ms,
            gear: self.shift.gear(),
            wanted: self.shift.wanted(),
            in_gear_ms: self.shift.in_gear_ms(now_ms),
            idle_ms: self.meter.idle_ms(now_ms),
            spin_up_ms: self.power.spin_up_ms(),
            cycles_left: &|gear| self.cycles_left(leaving(gear)),
            stale_bytes: &stale_bytes,
        };
        let least = self.least_gear().max(self.hints.gear().unwrap_or(0));
        let chosen = policy.choose(&outlook).max(least);
        let rests = self.shift.gear() == lowest
            && lowest > 0
            && self.goal(now_ms) == (lowest, Reason::Load)
            && chosen == lowest
            && self.shift.upshift().is_none()
            && self.power.spinning() | self.power.wake_pending() == self.awake();
        let parks = rests && policy.parks(&outlook);
        let wanted = geometry.gears().find(|&gear| gear >= chosen);
        self.shift.want(wanted.unwrap_or(self.top()));
        self.policy = policy;
        if parks {
            self.park();
        }
    }
}
