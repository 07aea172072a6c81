// SPDX-License-Identifier: GPL-2.0

//! Upshifts: wake disks, replay the journal onto them, then open their members.

use super::super::address::JournalPosition;
use super::super::shift::Upshift;
use super::super::slots::{each, has, only, Slots};
use super::power::WAKE_POLL_MS;
use super::replay::Reach;
use super::{Error, Platform, Reason, Set};

/// When users ask for more than one disk's worth, the drain rests this many times as long as it works.
const CROWDED_REST: u64 = 15;

impl<P: Platform> Set<P> {
    /// Blocks until the set is in top gear.
    pub(super) fn upshift_now(&mut self, reason: Reason) {
        self.begin_upshift(self.top(), reason);
        self.wake_now(self.all());
        self.has_waiters = true;
        while let Some(upshift) = self.shift.upshift() {
            self.continue_upshift(upshift);
        }
        self.announce();
    }

    /// Fails with [`Error::Waking`] until the set is in top gear, so that requests are served meanwhile.
    pub(super) fn require_top(&mut self, reason: Reason) -> Result<(), Error> {
        if self.is_in_top_gear() {
            return Ok(());
        }
        self.begin_upshift(self.top(), reason);
        self.shift.request_top(self.platform.now_ms());
        Err(Error::Waking)
    }

    /// Does nothing if the set is already in that gear or on its way there.
    pub(super) fn begin_upshift(&mut self, gear: usize, reason: Reason) {
        if gear <= self.shift.reaching() {
            return;
        }
        self.platform
            .log(format_args!("waking disks for gear {gear}: {reason}"));
        self.shift.set_reason(reason);
        self.abandon_sweep();
        self.unpark(reason);
        for member in each(self.geometry().awake(gear) & !self.awake()) {
            self.request_wake(only(member), reason);
            self.hot.end_zero_scan(member);
        }
        self.begin_attempt(0);
        self.shift.set_upshift(Upshift {
            gear,
            attempt: 0,
            position: JournalPosition(0),
            opened: self.opened(),
            racing: self.opened(),
            cache_losses: self.caches.losses,
            due_ms: 0,
        });
    }

    /// The members that are on their way to the direct route.
    pub(super) fn upshifting(&self) -> Slots {
        self.geometry().awake(self.shift.reaching()) & !self.awake()
    }

    pub(super) fn opened(&self) -> Slots {
        self.shift
            .upshift()
            .map_or(Slots::NONE, |upshift| upshift.opened)
    }

    /// Whether a member's disk may take writes before its drain has ended.
    pub(super) fn open_woken(&mut self, member: usize) -> bool {
        let woken = has(self.upshifting() & self.power.spinning(), member);
        let opens = woken && self.state.settings.on_demand_sync != 0;
        if let Some(mut upshift) = self.shift.upshift().filter(|_| opens) {
            upshift.opened |= only(member);
            self.shift.set_upshift(upshift);
        }
        has(self.opened(), member)
    }

    /// Notes that a member has journalled a write.
    pub(super) fn note_race(&mut self, member: usize) {
        if let Some(mut upshift) = self.shift.upshift() {
            upshift.racing |= upshift.opened & only(member);
            self.shift.set_upshift(upshift);
        }
    }

    /// Does a bounded part of the shift, and says how long to wait before the next.
    pub(super) fn continue_upshift(&mut self, mut upshift: Upshift) -> u32 {
        let began_ms = self.platform.now_ms();
        if self.working(self.geometry().awake(upshift.gear)) & !self.power.spinning() != Slots::NONE
        {
            return WAKE_POLL_MS;
        }
        let yields = self.meter.is_busy(began_ms) && !self.has_waiters;
        if yields && began_ms < upshift.due_ms {
            return (upshift.due_ms - began_ms).min(WAKE_POLL_MS.into()) as u32;
        }
        let crowded = yields && self.policy.averages().load_percent(self.all()) > 100;
        let members = self.upshifting();
        if upshift.position == JournalPosition(0) && !self.is_blocked() {
            self.declare_journalled(members);
        }
        if upshift.position < self.journal.tail() {
            // A write that went straight to the disk must land before a record does.
            self.quiesce(core::mem::take(&mut upshift.racing));
            let reach = if crowded { Reach::Short } else { Reach::Long };
            upshift.position = match self.replay(upshift.position, members, reach) {
                Ok(Some(next)) => next,
                _ => {
                    self.abandon_drain(members);
                    self.journal.tail()
                }
            };
        }
        // Users get the disks for at least as long as the drain had them.
        let now_ms = self.platform.now_ms();
        upshift.due_ms = now_ms + (now_ms - began_ms) * if crowded { CROWDED_REST } else { 1 };
        self.shift.set_upshift(upshift);
        if upshift.position >= self.journal.tail() {
            self.finish_upshift(upshift, members);
        }
        0
    }

    /// Fails the members that cannot be made whole. Their disks say so, and the journal stays as it
    /// is, so they can still catch up if a mirror comes back.
    fn abandon_drain(&mut self, members: Slots) {
        self.platform
            .log(format_args!("no disk can read the journal"));
        self.block(Reason::Failure);
        for member in each(self.working(members)) {
            if self.journal.index().may_hold(member) {
                // Without the list, a forced assembly says that the loss is unknown.
                let _ = self.store_journalled_as_lost(member);
                self.forget_lost(member);
                self.fail(member);
            }
        }
    }

    fn finish_upshift(&mut self, upshift: Upshift, woken: Slots) {
        let gear = upshift.gear;
        // Forwarded reads may still be using the journal.
        self.quiesce(woken);
        // Records are released only once their data is durable. Those of a failed member wait for it.
        let keeps_records = self.state.journalled & self.state.failed != Slots::NONE;
        let _ = self.flush_disks(
            woken
                | if keeps_records {
                    self.mirrors()
                } else {
                    Slots::NONE
                },
        );
        self.await_md_flushes(woken);
        if self.caches.losses != upshift.cache_losses {
            self.begin_attempt(upshift.attempt + 1);
            self.platform
                .log(format_args!("draining the journal again"));
            self.shift.set_upshift(Upshift {
                position: JournalPosition(0),
                attempt: upshift.attempt + 1,
                cache_losses: self.caches.losses,
                ..upshift
            });
            return;
        }
        self.store_lost(woken, woken);
        self.state.release(woken, self.journal.tail());
        // A direct write may follow only when no recovery would replay older data over it.
        self.commit(self.geometry().awake(gear));
        each(woken).for_each(|member| self.journal.index().release(member));
        self.replicas.settle(woken);
        if gear == self.top() {
            self.journal.reset();
        }
        self.enter(gear);
        self.reroute(woken);
    }
}
