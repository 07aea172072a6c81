// SPDX-License-Identifier: GPL-2.0

//! Downshifts: turn the members' writes to the journal, copy for a while, then let their disks stop.
//!
//! A replica need not be whole by then. A read of what is still stale wakes its disk.

use super::super::slots::Slots;
use super::{Error, Platform, Reason, Route, Task};

impl<P: Platform> Task<'_, P> {
    pub(super) async fn downshift(&mut self, gear: usize, reason: Reason) -> Result<(), Error> {
        let leaving = self.awake() & !self.geometry().awake(gear);
        let volume = match self.volume.route() {
            Route::Direct => self.geometry().volume(),
            _ => Slots::NONE,
        };
        let mut outcome = self.open_journal(leaving | volume).await;
        if outcome.is_ok() && volume != Slots::NONE {
            outcome = self.hold_volume().await;
        }
        self.pause_members(leaving).await;
        if outcome.is_ok() {
            self.store_exact_intents(leaving).await;
            // From here on a flush of these members flushes only the journal.
            outcome = self.flush_paused(leaving).await;
            self.outdate_hot(leaving).await;
        }
        if self.state.failed != Slots::NONE || self.is_blocked() {
            outcome = Err(Error::Degraded);
        }
        if outcome.is_ok() {
            self.leave_gear(leaving, gear, reason);
        } else {
            // They stay direct, and their disks must say so before another epoch begins.
            let direct = if self.volume.is_held() {
                leaving
            } else {
                leaving | volume
            };
            self.state.end_journalling(direct);
            self.commit_once(self.awake()).await;
        }
        self.resume_members(leaving);
        outcome
    }

    fn leave_gear(&mut self, leaving: Slots, gear: usize, reason: Reason) {
        let (now_ms, member_bytes) = (self.now_ms(), self.geometry().member_bytes());
        self.forget_wanted_intents(leaving);
        self.replicas.unsettle(leaving);
        let guarded = leaving & self.guarded();
        self.replicas.begin_pass(guarded, member_bytes);
        self.power.left_gear(leaving, now_ms);
        if self.state.held.is_some() {
            let waived = self.power.waived() | leaving;
            self.power.waive(waived);
        }
        self.shift.set_reason(reason);
        self.enter(gear);
    }

    /// The copying for the disks that left the gear has ended, or has had its time.
    pub(super) async fn settle(&mut self) {
        let members = self.replicas.unsettled();
        self.checkpoint(members).await;
        if !self.is_blocked() {
            self.replicas.settle(members);
            self.stop_idle().await;
        }
    }
}
