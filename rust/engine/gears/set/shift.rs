// SPDX-License-Identifier: GPL-2.0

//! Which gear to be in, and the order of the background work of getting there.

use super::super::platform::Notice;
use super::load::SAMPLE_MS;
use super::power::WAKE_POLL_MS;
use super::{Error, Platform, Reason, Set};

/// How long top gear is kept after a read error, for md's repair write.
const SUSPICION_MS: u64 = 5000;

#[derive(Default)]
pub(super) struct Course {
    /// The gear that the policy asks for.
    pub(super) wanted: usize,
    /// The gear that the system was last told of.
    pub(super) announced: usize,
    pub(super) shifts: u64,
    pub(super) shifted_ms: u64,
    pub(super) left_top_ms: u64,
    /// Why the last shift began.
    pub(super) reason: Reason,
    /// Why a shift down is being prepared.
    pub(super) down_reason: Reason,
    /// Requests are waiting, so background work must not yield.
    pub(super) awaited: bool,
    /// The system is going down or to sleep.
    pub(super) paused: bool,
    /// Until then a control request needs top gear.
    pub(super) summoned_ms: u64,
    /// Every disk is to prove that it still takes a superblock.
    suspect: bool,
    suspect_until_ms: u64,
}

impl Course {
    pub(super) fn suspect(&mut self, now_ms: u64) {
        self.suspect |= now_ms >= self.suspect_until_ms;
        self.suspect_until_ms = now_ms + SUSPICION_MS;
    }
}

impl<P: Platform> Set<P> {
    /// Holds a gear, or with `None` leaves the choice to the policy.
    pub fn hold(&mut self, gear: Option<usize>) -> Result<(), Error> {
        if let Some(gear) = gear {
            self.check_gear(gear)?;
            if self.state.failed != 0 && gear != self.top() {
                return Err(Error::Degraded);
            }
            let least = self.least_gear();
            if gear < least {
                return Err(Error::GearBearsLess { least });
            }
            self.spindles.waived = self.spindles.spinning & !self.geometry().awake(gear);
        }
        self.course.wanted = gear.unwrap_or(self.course.wanted);
        self.copier.stalled_ms = 0;
        self.state.held = gear;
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
        self.begin_rise(goal, reason);
        self.spin_up();
        let wait_ms = self.work(goal, reason, now_ms);
        self.announce();
        if self.spindles.called == 0 {
            wait_ms
        } else {
            wait_ms.min(WAKE_POLL_MS)
        }
    }

    /// The gear to be in, and why.
    pub(super) fn goal(&self, now_ms: u64) -> (usize, Reason) {
        let drain_ms = self.course.left_top_ms + u64::from(self.state.settings.drain_age_s) * 1000;
        let suspect = self.course.suspect || now_ms < self.course.suspect_until_ms;
        let needs_top = [
            (self.state.failed != 0, "failure"),
            (self.is_blocked(), self.blocked.unwrap_or_default()),
            (self.state.damaged != 0, "lost"),
            (self.course.paused, "suspend"),
            (suspect || now_ms < self.copier.stalled_ms, "unreadable"),
            (self.hints.md || self.mirrors_must_change(), "md"),
            (now_ms < self.course.summoned_ms, "request"),
            (self.scrub.is_running(), "scrub"),
            (self.copier.syncing, "sync"),
            (self.journal_is_filling(), "journal"),
            (self.gear < self.top() && now_ms >= drain_ms, "drain"),
        ];
        let need = needs_top.iter().find(|need| need.0);
        let (gear, reason) = match (need, self.state.held, self.hints.gear) {
            (Some(&(_, reason)), ..) => (self.top(), reason),
            (None, Some(held), _) => (held, "held"),
            (None, None, Some(hinted)) if hinted >= self.course.wanted => (hinted, "hint"),
            (None, None, _) => (self.course.wanted, "load"),
        };
        (gear.max(self.least_gear()), reason)
    }

    fn work(&mut self, goal: usize, reason: Reason, now_ms: u64) -> u32 {
        if let Some(rise) = self.rise {
            return self.continue_rise(rise);
        }
        if self.gear == self.top()
            && (core::mem::take(&mut self.course.suspect) || self.unrecorded_failure)
        {
            self.commit(self.all());
            self.course.suspect_until_ms = self.platform.now_ms() + SUSPICION_MS;
        }
        if self.state.failed != 0 {
            self.abandon_sweep();
            self.copier.syncing = false;
            self.scrub.end();
            SAMPLE_MS
        } else if self.course.paused || now_ms < self.copier.stalled_ms {
            SAMPLE_MS
        } else if self.scrub.is_running() {
            self.paced(Self::advance_scrub)
        } else if self.copier.syncing {
            self.paced(Self::advance_sync)
        } else if goal < self.gear {
            if self.wear_is_uneven() && self.rotate().is_ok() {
                return 0;
            }
            self.course.down_reason = reason;
            self.paced(|set| set.advance_fall(goal))
        } else if self.copier.unsettled != 0 {
            self.paced(Self::advance_settling)
        } else if self.hot_work_is_due() {
            self.paced(Self::advance_visits)
        } else {
            self.stop_idle();
            SAMPLE_MS
        }
    }

    pub(super) fn enter(&mut self, gear: usize) {
        let now_ms = self.platform.now_ms();
        if self.gear == self.top() {
            self.course.left_top_ms = now_ms;
        }
        self.course.wanted = self.course.wanted.max(gear);
        self.course.shifted_ms = now_ms;
        self.gear = gear;
    }

    /// The gear as users know it: a shift down counts once its disks can stop.
    pub(super) fn shown_gear(&self) -> usize {
        if self.spindles.closed {
            return 0;
        }
        let needed = self.awake() | self.copier.unsettled;
        let mut gears = self.geometry().gears();
        gears
            .find(|&gear| needed & !self.geometry().awake(gear) == 0)
            .unwrap_or(self.gear)
    }

    pub(super) fn announce(&mut self) {
        let gear = self.shown_gear();
        let before = core::mem::replace(&mut self.course.announced, gear);
        if before != gear {
            self.course.shifts += 1;
            self.platform.log(format_args!(
                "gear {before} to {gear}: {}",
                self.course.reason
            ));
            self.platform.notify(Notice::Shift { gear });
        }
    }
}
