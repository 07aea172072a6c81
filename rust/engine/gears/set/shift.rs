// SPDX-License-Identifier: GPL-2.0

//! Which gear to be in, and the order of the background work of getting there.

use super::super::meter::SAMPLE_MS;
use super::super::platform::Notice;
use super::super::replicas::Fill;
use super::super::slots::Slots;
use super::fill::Paced;
use super::{Error, Platform, Reason, Set, Task};

impl<P: Platform> Set<P> {
    pub(super) fn check_gear(&self, gear: usize) -> Result<(), Error> {
        let known = self.geometry().gears().any(|known| known == gear);
        known.then_some(()).ok_or(Error::NoSuchGear)
    }

    /// The gear to be in, and why.
    pub(super) fn goal(&self, now_ms: u64) -> (usize, Reason) {
        let drain_ms = self.shift.left_top_ms() + u64::from(self.settings().drain_age_s) * 1000;
        let has_bad_sector =
            self.shift.has_recent_read_error(now_ms) || self.shift.avoids_journal(now_ms);
        let needs_top = [
            (self.state.failed != Slots::NONE, Reason::Failure),
            (
                self.is_blocked(),
                self.journal.blocked().unwrap_or_default(),
            ),
            (self.state.damaged != Slots::NONE, Reason::Lost),
            (self.shift.is_paused(), Reason::Suspend),
            (self.awaits_volume(), Reason::Volume),
            (has_bad_sector, Reason::Unreadable),
            (
                self.hints.holds_top_for_md() || self.mirrors_must_change(),
                Reason::Md,
            ),
            (self.shift.is_top_requested(now_ms), Reason::Request),
            (self.replacement.copy.is_some(), Reason::Replace),
            (self.scrub.is_running(), Reason::Scrub),
            (self.replicas.is_syncing(), Reason::Sync),
            (self.journal.is_filling(&self.state), Reason::Journal),
            (!self.is_in_top_gear() && now_ms >= drain_ms, Reason::Drain),
            (self.should_drain_early(now_ms), Reason::Drain),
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

impl<P: Platform> Task<'_, P> {
    /// Holds a gear, or with `None` leaves the choice to the policy.
    pub async fn hold(&mut self, gear: Option<usize>) -> Result<(), Error> {
        if let Some(gear) = gear {
            self.check_gear(gear)?;
            if self.state.failed != Slots::NONE && gear != self.top() {
                return Err(Error::Degraded);
            }
            let least = self.least_gear();
            if gear < least {
                return Err(Error::GearBearsLess { least });
            }
            let spare = self.power.spinning() & !self.geometry().awake(gear);
            self.power.waive(spare);
            self.shift.want(gear);
        }
        self.replicas.stall_until(0);
        self.replicas.set_fill(Fill::Off);
        self.shift.avoid_journal_until(0);
        self.state.hold(gear);
        self.commit(self.awake()).await;
        Ok(())
    }

    /// Does a bounded amount of maintenance, and says in how many milliseconds more is due.
    pub(super) async fn step(&mut self) -> u32 {
        self.sweep_doubted().await;
        let now_ms = self.now_ms();
        let (goal, reason) = self.goal(now_ms);
        self.begin_upshift(goal, reason);
        let wait_ms = self.work(goal, reason, now_ms).await;
        self.announce();
        wait_ms
    }

    async fn work(&mut self, goal: usize, reason: Reason, now_ms: u64) -> u32 {
        let parks = self.shift.take_parking();
        if let Some(upshift) = self.shift.upshift() {
            return self.continue_upshift(upshift).await;
        }
        if self.is_in_top_gear() && (self.shift.take_check() || self.state.has_unrecorded_failure())
        {
            self.commit(self.all()).await;
            let now_ms = self.now_ms();
            self.shift.hold_for_repair(now_ms);
        } else if self.is_in_top_gear() && self.volume.is_held() {
            return self.drain_volume().await;
        } else if self.state.failed != Slots::NONE {
            self.replicas.end_passes();
            self.scrub.end();
            self.cancel_copy();
            return SAMPLE_MS;
        } else if self.shift.is_paused() {
            return SAMPLE_MS;
        } else if self.replacement.copy.is_some() {
            return self.advance_copy().await;
        } else if self.scrub.is_running() {
            return self.paced(Paced::Scrub).await;
        } else if self.replicas.is_syncing() {
            return if self.replicas.is_stalled(now_ms) {
                SAMPLE_MS
            } else {
                self.advance_sync().await
            };
        } else if goal < self.shift.gear() {
            let is_rotated = self.wear_is_uneven() && self.rotate().await.is_ok();
            if !is_rotated && self.downshift(goal, reason).await.is_err() {
                self.shift.note_read_error(now_ms);
            }
        } else if parks && self.replicas.unsettled() == Slots::NONE {
            self.park().await;
        } else {
            return self.work_in_gear(goal, now_ms).await;
        }
        0
    }

    /// With no shift to make: lets disks stop, and copies from those that still spin.
    async fn work_in_gear(&mut self, goal: usize, now_ms: u64) -> u32 {
        if self
            .state
            .held
            .is_none_or(|held| goal <= held.max(self.least_gear()))
        {
            self.review_fill();
        }
        self.prefetch();
        let unsettled = self.replicas.unsettled();
        if unsettled != Slots::NONE && unsettled & self.filling() == Slots::NONE {
            self.settle().await;
            return 0;
        }
        self.stop_idle().await;
        // Whole replicas need every disk that holds one.
        let awaits_hosts =
            self.replicas.fill() != Fill::Off && self.power.wake_pending() != Slots::NONE;
        if self.power.holds_all() || awaits_hosts {
            return SAMPLE_MS;
        }
        self.checkpoint(self.due_checkpoints(now_ms)).await;
        if self.should_keep_zone() {
            self.keep_zone().await;
        }
        let woken = self.woken_sleepers();
        let unfilled = self.unfilled(woken | (self.replicas.building() & self.awake()));
        if unfilled & self.hot.prefetching() != Slots::NONE {
            // The disks spin for this alone, so it has no rate limit.
            self.fill_hot(unfilled & self.hot.prefetching(), self.window_bytes())
                .await;
            0
        // Zeroes come next, as they cost no room to remember.
        } else if self.hot.scanning(woken) != Slots::NONE {
            self.paced(Paced::ZeroScan(woken)).await
        } else if unfilled != Slots::NONE {
            self.paced(Paced::Copy(unfilled)).await
        } else {
            SAMPLE_MS
        }
    }
}
