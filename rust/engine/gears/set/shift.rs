// SPDX-License-Identifier: GPL-2.0

//! Which gear to be in, and the order of the background work of getting there.

use super::super::meter::SAMPLE_MS;
use super::super::platform::Notice;
use super::super::slots::Slots;
use super::power::WAKE_POLL_MS;
use super::{Error, Platform, Reason, Set};

impl<P: Platform> Set<P> {
    /// Holds a gear, or with `None` leaves the choice to the policy.
    pub fn hold(&mut self, gear: Option<usize>) -> Result<(), Error> {
        if let Some(gear) = gear {
            self.check_gear(gear)?;
            if self.state.failed != Slots::NONE && gear != self.top() {
                return Err(Error::Degraded);
            }
            let least = self.least_gear();
            if gear < least {
                return Err(Error::GearBearsLess { least });
            }
            self.power
                .waive(self.power.spinning() & !self.geometry().awake(gear));
            self.shift.want(gear);
        }
        self.replicas.stall_until(0);
        self.state.hold(gear);
        self.commit(self.awake());
        Ok(())
    }

    pub(super) fn check_gear(&self, gear: usize) -> Result<(), Error> {
        let known = self.geometry().gears().any(|known| known == gear);
        known.then_some(()).ok_or(Error::NoSuchGear)
    }

    /// Does a bounded amount of background work, and says in how many milliseconds more is due.
    pub fn step(&mut self) -> u32 {
        let now_ms = self.platform.now_ms();
        self.sample(now_ms);
        let (goal, reason) = self.goal(now_ms);
        self.begin_upshift(goal, reason);
        self.spin_up();
        let wait_ms = self.work(goal, reason, now_ms);
        self.announce();
        if self.power.wake_pending() == Slots::NONE {
            wait_ms
        } else {
            wait_ms.min(WAKE_POLL_MS)
        }
    }

    /// The gear to be in, and why.
    pub(super) fn goal(&self, now_ms: u64) -> (usize, Reason) {
        let drain_ms = self.shift.left_top_ms() + u64::from(self.settings().drain_age_s) * 1000;
        let has_bad_sector =
            self.shift.has_recent_read_error(now_ms) || self.replicas.is_stalled(now_ms);
        let needs_top = [
            (self.state.failed != Slots::NONE, Reason::Failure),
            (
                self.is_blocked(),
                self.journal.blocked().unwrap_or_default(),
            ),
            (self.state.damaged != Slots::NONE, Reason::Lost),
            (self.shift.is_paused(), Reason::Suspend),
            (has_bad_sector, Reason::Unreadable),
            (
                self.hints.holds_top_for_md() || self.mirrors_must_change(),
                Reason::Md,
            ),
            (self.shift.is_top_requested(now_ms), Reason::Request),
            (self.scrub.is_running(), Reason::Scrub),
            (self.replicas.is_syncing(), Reason::Sync),
            (self.journal.is_filling(&self.state), Reason::Journal),
            (!self.is_in_top_gear() && now_ms >= drain_ms, Reason::Drain),
        ];
        let need = needs_top.iter().find(|need| need.0);
        let (gear, reason) = match (need, self.state.held, self.hints.gear()) {
            (Some(&(_, reason)), ..) => (self.top(), reason),
            (None, Some(held), _) => (held, Reason::Held),
            (None, None, Some(hinted)) if hinted >= self.shift.wanted() => (hinted, Reason::Hint),
            (None, None, _) => (self.shift.wanted(), Reason::Load),
        };
        (gear.max(self.least_gear()), reason)
    }

    fn work(&mut self, goal: usize, reason: Reason, now_ms: u64) -> u32 {
        if let Some(upshift) = self.shift.upshift() {
            return self.continue_upshift(upshift);
        }
        if self.is_in_top_gear() && (self.shift.take_check() || self.state.has_unrecorded_failure())
        {
            self.commit(self.all());
            self.shift.hold_for_repair(self.platform.now_ms());
        }
        if self.state.failed != Slots::NONE {
            self.abandon_sweep();
            self.replicas.set_syncing(false);
            self.scrub.end();
            SAMPLE_MS
        } else if self.shift.is_paused() || self.replicas.is_stalled(now_ms) {
            SAMPLE_MS
        } else if self.scrub.is_running() {
            self.paced(Self::advance_scrub)
        } else if self.replicas.is_syncing() {
            self.paced(Self::advance_sync)
        } else if goal < self.shift.gear() {
            if self.wear_is_uneven() && self.rotate().is_ok() {
                return 0;
            }
            self.paced(|set| set.advance_downshift(goal, reason))
        } else if self.replicas.unsettled() != Slots::NONE {
            self.paced(Self::advance_settling)
        } else if self.hot_work_is_due() {
            self.paced(Self::advance_hot_work)
        } else {
            self.stop_idle();
            SAMPLE_MS
        }
    }

    pub(super) fn enter(&mut self, gear: usize) {
        self.shift.enter(gear, self.top(), self.platform.now_ms());
    }

    /// The gear as users know it: a shift down counts once its disks can stop.
    pub(super) fn shown_gear(&self) -> usize {
        if self.power.holds_all() {
            return 0;
        }
        let needed = self.awake() | self.replicas.unsettled();
        let mut gears = self.geometry().gears();
        gears
            .find(|&gear| needed & !self.geometry().awake(gear) == Slots::NONE)
            .unwrap_or(self.shift.gear())
    }

    pub(super) fn announce(&mut self) {
        let gear = self.shown_gear();
        if let Some(before) = self.shift.announce(gear) {
            self.platform.log(format_args!(
                "gear {before} to {gear}: {}",
                self.shift.reason()
            ));
            self.platform.notify(Notice::Shift { gear });
        }
    }
}
