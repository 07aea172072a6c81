// SPDX-License-Identifier: GPL-2.0

//! Up-shifts: wake disks, replay the journal onto them, then open their members.

use super::super::layout::MAX_DISKS;
use super::super::slots::{bit, each, has};
use super::power::WAKE_POLL_MS;
use super::replay::Reach;
use super::{Error, Platform, Reason, Set};
use core::fmt::Display;

/// When users ask for more than one disk's worth, the drain rests this many times as long as it works.
const CROWDED_REST: u64 = 15;
/// How long top gear is kept for a caller that was told to ask again.
const SUMMONS_MS: u64 = 2000;

/// An up-shift under way. The waking members stay with the engine until it ends.
#[derive(Clone, Copy)]
pub(super) struct Rise {
    pub(super) gear: usize,
    position: u64,
    /// The members that have sent writes straight to their woken disks.
    opened: u64,
    /// Those of them that have since journalled a write, which such a one may overlap.
    racing: u64,
    revivals: u64,
    due_ms: u64,
}

impl<P: Platform> Set<P> {
    /// Blocks until the set is in top gear, or has lost too many disks. It allocates nothing.
    pub fn rise_to_top_now(&mut self, reason: impl Display) {
        if self.gear < self.top() {
            self.platform
                .log(format_args!("top gear is needed: {reason}"));
        }
        self.rise_now("request");
    }

    pub(super) fn rise_now(&mut self, reason: Reason) {
        self.begin_rise(self.top(), reason);
        self.wake_now(self.all());
        self.course.awaited = true;
        while let Some(rise) = self.rise.filter(|_| !self.is_frozen()) {
            self.continue_rise(rise);
        }
        self.announce();
    }

    /// Fails with [`Error::Waking`] until the set is in top gear, so that requests are served meanwhile.
    pub(super) fn require_top(&mut self, reason: Reason) -> Result<(), Error> {
        if self.gear == self.top() {
            return Ok(());
        }
        if self.is_frozen() {
            let tolerance = self.geometry().tolerance();
            return Err(Error::TooManyFailures { tolerance });
        }
        self.begin_rise(self.top(), reason);
        self.course.summoned_ms = self.platform.now_ms() + SUMMONS_MS;
        Err(Error::Waking)
    }

    /// Does nothing if the set is already in that gear or on its way there.
    pub(super) fn begin_rise(&mut self, gear: usize, reason: Reason) {
        if gear <= self.rise.map_or(self.gear, |rise| rise.gear) {
            return;
        }
        self.platform
            .log(format_args!("waking disks for gear {gear}: {reason}"));
        self.course.reason = reason;
        self.abandon_sweep();
        self.unpark(reason);
        for member in each(self.geometry().awake(gear) & !self.awake()) {
            self.call(member, reason);
            self.end_survey(member);
        }
        self.rise = Some(Rise {
            gear,
            position: 0,
            opened: self.opened(),
            racing: self.opened(),
            revivals: self.platform.revivals(),
            due_ms: 0,
        });
    }

    /// The members that are on their way to the direct route.
    pub(super) fn rising(&self) -> u64 {
        self.rise
            .map_or(0, |rise| self.geometry().awake(rise.gear) & !self.awake())
    }

    pub(super) fn opened(&self) -> u64 {
        self.rise.map_or(0, |rise| rise.opened)
    }

    /// Whether a member's disk may take writes before its drain has ended.
    pub(super) fn open_woken(&mut self, member: usize) -> bool {
        let woken = has(self.rising() & self.spindles.spinning, member);
        if let Some(rise) = &mut self.rise {
            if woken && self.state.settings.on_demand_sync != 0 {
                rise.opened |= bit(member);
            }
        }
        has(self.opened(), member)
    }

    /// Notes that a member has journalled a write.
    pub(super) fn note_race(&mut self, member: usize) {
        if let Some(rise) = &mut self.rise {
            rise.racing |= rise.opened & bit(member);
        }
    }

    /// Does a bounded part of the shift, and says how long to wait before the next.
    pub(super) fn continue_rise(&mut self, mut rise: Rise) -> u32 {
        let began_ms = self.platform.now_ms();
        if self.working(self.geometry().awake(rise.gear)) & !self.spindles.spinning != 0 {
            return WAKE_POLL_MS;
        }
        let yields = self.samples.is_busy(began_ms) && !self.course.awaited;
        if yields && began_ms < rise.due_ms {
            return (rise.due_ms - began_ms).min(WAKE_POLL_MS.into()) as u32;
        }
        let crowded = yields && self.policy.monitor().load_percent(self.all()) > 100;
        let members = self.rising();
        if rise.position == 0 && !self.blocked {
            self.declare_journalled(members);
        }
        if rise.position < self.journal.tail {
            // A write that went straight to the disk must land before a record does.
            self.quiesce(core::mem::take(&mut rise.racing));
            let reach = if crowded { Reach::Short } else { Reach::Long };
            match self.replay(rise.position, members, reach) {
                Ok(Some(next)) => rise.position = next,
                _ => {
                    self.platform
                        .log(format_args!("no disk can read the journal"));
                    (self.journal.lost, self.changed) = (true, true);
                    return 0;
                }
            }
        }
        // Users get the disks for at least as long as the drain had them.
        let now_ms = self.platform.now_ms();
        rise.due_ms = now_ms + (now_ms - began_ms) * if crowded { CROWDED_REST } else { 1 };
        self.rise = Some(rise);
        if rise.position >= self.journal.tail {
            self.finish_rise(rise, members);
        }
        0
    }

    fn finish_rise(&mut self, rise: Rise, woken: u64) {
        let gear = rise.gear;
        // Forwarded reads may still be using the journal.
        self.quiesce(woken);
        // Records are released only once their data is durable, or their disk has failed.
        let _ = self.flush_disks(woken);
        if self.is_frozen() {
            return;
        }
        let revivals = self.platform.revivals();
        if revivals != rise.revivals {
            self.rise = Some(Rise {
                position: 0,
                revivals,
                ..rise
            });
            return;
        }
        if gear == self.top() {
            self.begin_epoch();
        } else {
            for member in each(woken) {
                if let Some(released) = self.state.released.get_mut(member) {
                    *released = self.journal.tail as u32;
                }
            }
        }
        // A direct write may follow only when no recovery would replay older data over it.
        self.commit(self.geometry().awake(gear));
        if self.is_frozen() {
            return;
        }
        each(woken).for_each(|member| self.index.release(member));
        self.copier.unsettled &= !woken;
        self.blocked &= gear < self.top();
        self.rise = None;
        self.enter(gear);
        self.reroute(woken);
    }

    pub(super) fn begin_epoch(&mut self) {
        self.state.epoch += 1;
        self.state.released = [0; MAX_DISKS];
        self.journal = Default::default();
    }
}
