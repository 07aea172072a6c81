// SPDX-License-Identifier: GPL-2.0

//! Up-shifts: wake disks, replay the journal onto them, then open their members.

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
    /// `Caches::losses` when the drain began.
    cache_losses: u64,
    attempt: u32,
    due_ms: u64,
}

impl<P: Platform> Set<P> {
    /// Blocks until the set is in top gear. It allocates nothing.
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
        while let Some(rise) = self.rise {
            self.continue_rise(rise);
        }
        self.announce();
    }

    /// Fails with [`Error::Waking`] until the set is in top gear, so that requests are served meanwhile.
    pub(super) fn require_top(&mut self, reason: Reason) -> Result<(), Error> {
        if self.gear == self.top() {
            return Ok(());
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
        self.begin_attempt(0);
        self.rise = Some(Rise {
            gear,
            attempt: 0,
            position: 0,
            opened: self.opened(),
            racing: self.opened(),
            cache_losses: self.caches.losses,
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
        if rise.position == 0 && !self.is_blocked() {
            self.declare_journalled(members);
        }
        if rise.position < self.journal.tail {
            // A write that went straight to the disk must land before a record does.
            self.quiesce(core::mem::take(&mut rise.racing));
            let reach = if crowded { Reach::Short } else { Reach::Long };
            rise.position = match self.replay(rise.position, members, reach) {
                Ok(Some(next)) => next,
                _ => {
                    self.abandon_drain(members);
                    self.journal.tail
                }
            };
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

    /// Fails the members that cannot be made whole. Their disks say so, and the journal stays as it
    /// is, so they can still catch up if a mirror comes back.
    fn abandon_drain(&mut self, members: u64) {
        self.platform
            .log(format_args!("no disk can read the journal"));
        self.block("failure");
        for member in each(self.working(members)) {
            if self.index.is_broken || self.index.next(member, 0).is_some() {
                // Without the list, a forced assembly says that the loss is unknown.
                let _ = self.store_journalled_as_lost(member);
                self.forget_lost(member);
                self.fail(member);
            }
        }
    }

    fn finish_rise(&mut self, rise: Rise, woken: u64) {
        let gear = rise.gear;
        // Forwarded reads may still be using the journal.
        self.quiesce(woken);
        // Records are released only once their data is durable. Those of a failed member wait for it.
        let keeps_records = self.state.journalled & self.state.failed != 0;
        let _ = self.flush_disks(woken | if keeps_records { self.mirrors() } else { 0 });
        self.await_md_flushes(woken);
        if self.caches.losses != rise.cache_losses {
            self.begin_attempt(rise.attempt + 1);
            self.platform
                .log(format_args!("draining the journal again"));
            self.rise = Some(Rise {
                position: 0,
                attempt: rise.attempt + 1,
                cache_losses: self.caches.losses,
                ..rise
            });
            return;
        }
        self.store_lost(woken, woken);
        for member in each(self.working(woken)) {
            if let Some(released) = self.state.released.get_mut(member) {
                *released = self.journal.tail as u32;
            }
        }
        self.state.journalled &= !self.working(woken);
        // A direct write may follow only when no recovery would replay older data over it.
        self.commit(self.geometry().awake(gear));
        each(woken).for_each(|member| self.index.release(member));
        self.copier.unsettled &= !woken;
        if gear == self.top() {
            (self.journal, self.index) = Default::default();
            self.blocked = None;
        }
        self.rise = None;
        self.enter(gear);
        self.reroute(woken);
    }
}
