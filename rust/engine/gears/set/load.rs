// SPDX-License-Identifier: GPL-2.0

//! Measures what users ask of the disks, and puts it to the policy.

use super::super::layout::Place;
use super::super::policy::{Load, Outlook};
use super::super::slots::{bit, each};
use super::{Error, Platform, Set};
use core::mem::{replace, take};

pub(super) const SAMPLE_MS: u32 = 500;

/// A disk's totals at the last sample, and the set's own I/O since.
#[derive(Default)]
pub(super) struct Meter {
    busy_ms: u64,
    waited_ms: u64,
    own_ms: u64,
}

#[derive(Default)]
pub(super) struct Samples {
    pub(super) taken_ms: u64,
    /// When users were last seen.
    pub(super) used_ms: u64,
}

impl Samples {
    pub(super) fn is_busy(&self, now_ms: u64) -> bool {
        now_ms < self.used_ms + 2 * u64::from(SAMPLE_MS)
    }
}

impl<P: Platform> Set<P> {
    /// Takes the time since `began_ms` out of these disks' load.
    pub(super) fn count_own_io(&mut self, disks: u64, began_ms: u64) {
        let taken_ms = self.platform.now_ms().saturating_sub(began_ms);
        for disk in each(disks) {
            if let Some(known) = self.disks.get_mut(disk) {
                // The kernel rounds busy time up to its tick.
                known.meter.own_ms += taken_ms + 1;
            }
        }
    }

    /// As [`Self::read_into`], for background work.
    pub(super) fn read_own(&mut self, from: Place, start: usize, len: usize) -> Result<(), Error> {
        let began_ms = self.platform.now_ms();
        let outcome = self.read_into(from, start, len);
        self.count_own_io(bit(from.disk), began_ms);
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
        let disks = places
            .clone()
            .fold(0, |disks, place| disks | bit(place.disk));
        let outcome = self.write_from(places, start, len);
        self.count_own_io(disks, began_ms);
        outcome
    }

    /// A disk's load since the last call.
    pub(super) fn take_load(&mut self, disk: usize) -> Load {
        let Some(meter) = self.disks.get_mut(disk).map(|known| &mut known.meter) else {
            return Load::default();
        };
        let own_ms = take(&mut meter.own_ms);
        let since =
            |last: &mut u64, total: u64| total.saturating_sub(replace(last, total) + own_ms);
        Load {
            busy_ms: since(&mut meter.busy_ms, self.platform.busy_ms(disk)),
            waited_ms: since(&mut meter.waited_ms, self.platform.waited_ms(disk)),
        }
    }

    pub(super) fn sample(&mut self, now_ms: u64) {
        let elapsed_ms = now_ms.saturating_sub(self.samples.taken_ms);
        if elapsed_ms < SAMPLE_MS.into() {
            return;
        }
        self.samples.taken_ms = now_ms;
        for disk in each(self.all()) {
            let load = self.take_load(disk);
            if load.busy_ms > 0 {
                self.samples.used_ms = now_ms;
            }
            self.policy
                .sample(disk, load, elapsed_ms, &self.state.settings);
        }
        self.account_time(elapsed_ms);
        self.inspect_disks();
        self.review_hints();
        self.tend_hot(now_ms);
        if self.state.held.is_none() && self.state.failed == 0 && !self.spindles.closed {
            self.consult_policy(now_ms);
        }
    }

    fn consult_policy(&mut self, now_ms: u64) {
        let mut policy = take(&mut self.policy);
        let geometry = self.geometry();
        let lowest = geometry.hosts();
        let leaving = |gear| {
            let staying = if gear < lowest {
                0
            } else {
                geometry.awake(gear)
            };
            self.awake() & !staying
        };
        let stale_bytes = |gear| match geometry.is_hot() {
            true => self.unfilled_bytes(leaving(gear)),
            false => each(leaving(gear) & self.sleepers())
                .map(|member| self.stale(member).bytes())
                .sum(),
        };
        let outlook = Outlook {
            geometry,
            settings: &self.state.settings,
            now_ms,
            gear: self.gear,
            wanted: self.course.wanted,
            in_gear_ms: now_ms.saturating_sub(self.course.shifted_ms),
            idle_ms: now_ms.saturating_sub(self.samples.used_ms),
            spin_up_ms: self.spindles.spin_up_ms,
            cycles_left: &|gear| self.cycles_left(leaving(gear)),
            stale_bytes: &stale_bytes,
        };
        let least = self.least_gear().max(self.hints.gear.unwrap_or(0));
        let chosen = policy.choose(&outlook).max(least);
        let rests = self.gear == lowest
            && lowest > 0
            && self.goal(now_ms) == (lowest, "load")
            && chosen == lowest
            && self.rise.is_none()
            && self.spindles.spinning | self.spindles.called == self.awake();
        let parks = rests && policy.parks(&outlook);
        self.course.wanted = geometry
            .gears()
            .find(|&gear| gear >= chosen)
            .unwrap_or(self.top());
        self.policy = policy;
        if parks {
            self.park();
        }
    }
}
