// SPDX-License-Identifier: GPL-2.0

//! Down-shifts: bring replicas up to date, then let disks sleep.
//!
//! One pass copies what is stale while the members stay direct. Their writes then turn to the
//! journal, so a second pass over the now unchanging disks ends, and no request waits for it.

use super::super::layout::piece_len;
use super::super::slots::{bit, each};
use super::load::SAMPLE_MS;
use super::{native, Error, Platform, Set};

/// A failed copy is not retried sooner, so that a bad sector is not hammered.
const RETRY_MS: u64 = 60_000;
/// Copies may run this far ahead of the rate limit, as timers are coarser than one copy.
const BURST_US: u64 = 20_000;

/// One pass over the stale regions of some members.
#[derive(Clone, Copy)]
struct Sweep {
    members: u64,
    /// Those that the pass has yet to finish. The first of them has got to `offset`.
    left: u64,
    offset: u64,
}

#[derive(Default)]
pub(super) struct Copier {
    sweep: Option<Sweep>,
    /// Off the direct route, with replicas that are not yet up to date.
    pub(super) unsettled: u64,
    /// Every replica is to be refreshed, in top gear.
    pub(super) syncing: bool,
    /// Until then a bad sector is in the way of a copy, and the set stays in top gear.
    pub(super) stalled_ms: u64,
    /// A disk has refused its write-intent map since the maps were last reset.
    pub(super) intent_is_unwritable: bool,
    due_us: u64,
}

impl<P: Platform> Set<P> {
    /// Begins to drain the journal and refresh every replica.
    pub fn sync(&mut self) {
        self.abandon_sweep();
        self.copier.syncing = true;
        self.copier.stalled_ms = 0;
    }

    /// Runs `copy`, which gives the bytes that it moved, if the rate limit allows. Says in how
    /// many milliseconds to call again.
    pub(super) fn paced(&mut self, copy: impl FnOnce(&mut Self) -> Result<usize, Error>) -> u32 {
        let began_ms = self.platform.now_ms();
        let began_us = began_ms * 1000;
        if self.copier.due_us > began_us + BURST_US {
            return ((self.copier.due_us - began_us) / 1000).min(SAMPLE_MS.into()) as u32;
        }
        let outcome = copy(self);
        let now_ms = self.platform.now_ms();
        match outcome {
            Ok(len) => {
                let bytes_per_s = u64::from(self.state.settings.sync_kib_per_s).max(1) * 1024;
                let mut cost_us = len as u64 * 1_000_000 / bytes_per_s;
                if self.samples.is_busy(now_ms) {
                    // Users get the disks for at least as long as the copy had them.
                    cost_us = cost_us.max(2000 * (now_ms - began_ms));
                }
                self.copier.due_us = self.copier.due_us.max(began_us) + cost_us;
            }
            Err(_) => {
                self.copier.stalled_ms = now_ms + RETRY_MS;
                self.course.suspect(now_ms);
            }
        }
        0
    }

    pub(super) fn advance_sync(&mut self) -> Result<usize, Error> {
        let members = self.sleepers();
        if let Some(len) = self.refresh_piece(members)? {
            return Ok(len);
        }
        self.copier.syncing = false;
        self.quiesce(members);
        let narrowed = self.narrow_intents(members);
        self.reroute(members);
        narrowed.map(|()| 0)
    }

    /// The first pass, and then the change of route.
    pub(super) fn advance_fall(&mut self, gear: usize) -> Result<usize, Error> {
        let leaving = self.awake() & !self.geometry().awake(gear);
        if let Some(len) = self.refresh_piece(leaving)? {
            return Ok(len);
        }
        let flushed = self.open_journal(leaving).and_then(|()| {
            self.quiesce(leaving);
            // From here on a flush of these members flushes only the journal.
            self.flush_quiesced(leaving)
        });
        if flushed.is_err() {
            // They stay direct. A commit follows every error, and tells their disks.
            self.state.journalled &= !self.working(leaving);
        } else {
            self.outdate_hot(leaving);
            self.copier.unsettled |= leaving;
            if self.state.held.is_some() {
                self.spindles.waived |= leaving;
            }
            self.course.reason = self.course.down_reason;
            self.enter(gear);
        }
        self.reroute(leaving);
        flushed.map(|()| 0)
    }

    /// The second pass.
    pub(super) fn advance_settling(&mut self) -> Result<usize, Error> {
        let members = self.copier.unsettled;
        if let Some(len) = self.refresh_piece(members)? {
            return Ok(len);
        }
        if let Some(len) = self.fill_hot(members)? {
            return Ok(len);
        }
        self.narrow_intents(members)?;
        if self.is_blocked() {
            return Ok(0);
        }
        self.copier.unsettled = 0;
        self.stop_idle();
        Ok(0)
    }

    /// Copies one piece of full replicas. Gives its length, or `None` at the end of a pass.
    fn refresh_piece(&mut self, members: u64) -> Result<Option<usize>, Error> {
        if self.geometry().is_hot() {
            return Ok(None);
        }
        if self
            .copier
            .sweep
            .is_some_and(|sweep| sweep.members != members)
        {
            self.abandon_sweep();
        }
        let member_bytes = self.geometry().member_bytes();
        let fresh = Sweep {
            members,
            left: members,
            offset: 0,
        };
        let mut sweep = self.copier.sweep.take().unwrap_or(fresh);
        let member = loop {
            let Some(member) = each(sweep.left).next() else {
                return Ok(None);
            };
            let stale = self.stale(member);
            let mid_region = !stale.is_boundary(sweep.offset);
            match mid_region
                .then_some(sweep.offset)
                .or_else(|| stale.take_from(sweep.offset))
            {
                Some(offset) if offset < member_bytes => {
                    sweep.offset = offset;
                    break member;
                }
                _ => (sweep.left, sweep.offset) = (sweep.left & !bit(member), 0),
            }
        };
        let len = piece_len(sweep.offset, member_bytes - sweep.offset);
        let losses = self.caches.losses;
        let copied = self.copy(member, sweep.offset, len);
        if copied.is_err() || self.caches.losses != losses {
            self.stale(member).mark(sweep.offset, 1);
            return copied.map(|()| Some(len));
        }
        sweep.offset += len as u64;
        self.copier.sweep = Some(sweep);
        Ok(Some(len))
    }

    /// Ends a pass early. The region that it was half-way through is still stale.
    pub(super) fn abandon_sweep(&mut self) {
        let Some(Sweep { left, offset, .. }) = self.copier.sweep.take() else {
            return;
        };
        if let Some(stale) = each(left).next().map(|member| self.stale(member)) {
            stale.mark(
                offset.saturating_sub(1),
                u64::from(!stale.is_boundary(offset)),
            );
        }
    }

    /// A member's replicas lie on disks that sleep later than its own, so those are all spinning.
    fn copy(&mut self, member: usize, offset: u64, len: usize) -> Result<(), Error> {
        self.read_own(native(member, offset), 0, len)
            .inspect_err(|_| {
                self.platform.log(format_args!(
                    "cannot copy member {member} at byte {offset}: let md repair it with a check"
                ));
            })?;
        let geometry = self.state.geometry;
        self.write_own(geometry.replicas(member, offset), 0, len)
    }
}
