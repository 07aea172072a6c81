// SPDX-License-Identifier: GPL-2.0

//! Upshifts: wake disks, drain the journal onto them, then open their members.

use super::super::disk_power::WAKE_POLL_MS;
use super::super::shift::Upshift;
use super::super::slots::{each, has, only, Slots};
use super::{Error, Platform, Reason, Set, Task};

impl<P: Platform> Set<P> {
    /// Starts the disks of a higher gear. It need not wait for maintenance to begin the shift.
    pub(super) fn wake_for(&mut self, gear: usize, reason: Reason) {
        if gear > self.shift.reaching() {
            self.unpark(reason);
            self.request_wake(self.geometry().awake(gear) & !self.awake(), reason);
        }
    }

    /// The members that are on their way to the direct route.
    pub(super) fn upshifting(&self) -> Slots {
        match self.shift.upshift() {
            Some(upshift) => self.geometry().awake(upshift.gear) & !self.awake(),
            None => Slots::NONE,
        }
    }

    pub(super) fn opened(&self) -> Slots {
        self.shift
            .upshift()
            .map_or(Slots::NONE, |upshift| upshift.opened)
    }

    /// The members for which the journal takes no more writes.
    pub(super) fn closing(&self) -> Slots {
        match self.shift.upshift() {
            Some(upshift) if upshift.closing => self.upshifting(),
            _ => Slots::NONE,
        }
    }

    /// Whether an upshift lacks only a superblock write, which a backlog of reads would hold up.
    pub(super) fn awaits_only_commit(&self, member: usize) -> bool {
        let woken = self.upshifting();
        has(woken, member)
            && woken & !self.power.ready() == Slots::NONE
            && self.journal.used_bytes(&self.state) == 0
    }

    /// Whether a member's disk may take writes before its drain has ended.
    pub(super) fn open_woken(&mut self, member: usize) -> bool {
        let woken = has(self.upshifting() & self.power.ready(), member) && !self.hot.is_kept();
        // What is journalled leaves nothing to copy, so a drain that no load has called for keeps to that.
        let is_routine = matches!(self.shift.reason(), Reason::Journal | Reason::Drain)
            && self.shift.wanted() <= self.shift.gear()
            && !self.journal.has_been_full()
            && !self.is_blocked();
        if woken && self.state.settings.on_demand_sync != 0 && !is_routine {
            self.shift
                .change_upshift(|upshift| upshift.opened |= only(member));
        }
        has(self.opened(), member)
    }
}

impl<P: Platform> Task<'_, P> {
    /// Returns when the set is in top gear.
    pub(super) async fn upshift_now(&mut self, reason: Reason) {
        self.begin_upshift(self.top(), reason);
        self.wake_now(self.all()).await;
        while let Some(upshift) = self.shift.upshift() {
            self.wait_until_spinning(self.all(), reason).await;
            self.continue_upshift(upshift).await;
        }
        self.announce();
    }

    /// Fails with [`Error::Waking`] until the set is in top gear and its volume is drained, so that other
    /// commands can run meanwhile.
    pub(super) fn require_top(&mut self, reason: Reason) -> Result<(), Error> {
        if !self.uses_journal() {
            return Ok(());
        }
        if self.volume.is_stalled() {
            return Err(Error::VolumeBehind);
        }
        self.begin_upshift(self.top(), reason);
        let now_ms = self.now_ms();
        self.shift.request_top(now_ms);
        Err(Error::Waking)
    }

    /// Does nothing if the set is already in that gear or on its way there.
    pub(super) fn begin_upshift(&mut self, gear: usize, reason: Reason) {
        if gear <= self.shift.reaching() {
            return;
        }
        self.platform
            .log(format_args!("waking disks for gear {gear}: {reason}"));
        self.wake_for(gear, reason);
        self.shift.set_reason(reason);
        each(self.geometry().awake(gear)).for_each(|member| self.hot.end_zero_scan(member));
        self.restart_drain(gear, 0);
    }

    /// Begins the drain from the first frame that a waking member needs.
    pub(super) fn restart_drain(&mut self, gear: usize, attempt: u32) {
        let needed = self.state.first_needed(self.geometry().awake(gear));
        let upshift = Upshift {
            gear,
            attempt,
            began_ms: self.now_ms(),
            position: needed.unwrap_or(self.journal.tail()),
            opened: self.opened(),
            closing: false,
            cache_losses: self.caches.losses,
            due_ms: 0,
        };
        self.shift.set_upshift(upshift);
        self.retry_waiting(Slots::ALL);
    }

    /// Does a bounded part of the shift, and says how long to wait before the next.
    pub(super) async fn continue_upshift(&mut self, upshift: Upshift) -> u32 {
        let (now_ms, needed) = (
            self.now_ms(),
            self.working(self.geometry().awake(upshift.gear)),
        );
        if needed & !self.power.spinning() != Slots::NONE {
            let reason = self.shift.reason();
            self.request_wake(needed, reason);
            return WAKE_POLL_MS;
        }
        self.stop_keeping_zone().await;
        if self.should_yield() && now_ms < upshift.due_ms {
            return (upshift.due_ms - now_ms).min(WAKE_POLL_MS.into()) as u32;
        }
        let tail = self.journal.tail();
        if upshift.position < tail {
            self.drain_batch(tail).await;
        }
        let is_nearly_done = |set: &Set<P>, upshift: Upshift| {
            set.journal.has_been_full()
                && upshift.position.bytes_to(set.journal.tail()) <= set.last_batch_bytes()
        };
        match self.shift.upshift() {
            // Writers must not keep the drain from ever ending.
            Some(upshift) if upshift.position >= tail || is_nearly_done(self, upshift) => {
                self.finish_upshift().await
            }
            Some(upshift) => self.release_drained(upshift).await,
            None => {}
        }
        0
    }

    async fn finish_upshift(&mut self) {
        let woken = self.upshifting();
        self.shift.change_upshift(|upshift| upshift.closing = true);
        self.until(|set| set.journal.unwritten() & woken == Slots::NONE)
            .await;
        let tail = self.journal.tail();
        while self
            .shift
            .upshift()
            .is_some_and(|upshift| upshift.position < tail)
        {
            self.drain_batch(tail).await;
        }
        // Records are released only once their data is durable. Those of a failed member wait for it.
        let keeps_records = self.state.journalled & self.state.failed != Slots::NONE;
        let mirrors = if keeps_records {
            self.mirrors()
        } else {
            Slots::NONE
        };
        let Some(upshift) = self.shift.upshift() else {
            return;
        };
        if self.flush_drained(upshift, mirrors).await.is_err() {
            return;
        }
        self.store_lost(woken, woken).await;
        self.state.end_journalling(woken);
        // A direct write may follow only when no recovery would replay older data over it. Each disk's own
        // word decides that, so the members need not wait for the others, which may be overloaded.
        self.commit_once(woken).await;
        self.replicas.settle(woken);
        self.enter(upshift.gear);
        let opened = woken | self.geometry().volume();
        self.reroute(opened);
        self.announce();
        self.shift.set_finishing(true);
        self.commit(self.awake()).await;
        self.free_released(woken, tail).await;
        if !self.uses_journal() {
            self.until(|set| set.appends.is_written()).await;
            self.journal.reset();
        }
        self.shift.set_finishing(false);
    }
}
