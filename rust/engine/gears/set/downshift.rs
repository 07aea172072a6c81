// SPDX-License-Identifier: GPL-2.0

//! Downshifts: bring replicas up to date, then let disks sleep.
//!
//! One pass copies what is stale while the members stay direct. Their writes then turn to the
//! journal, so a second pass over the now unchanging disks ends, and no request waits for it.

use super::super::layout::Place;
use super::super::meter::SAMPLE_MS;
use super::super::replicas::Piece;
use super::super::slots::Slots;
use super::{stale_maps, Error, Platform, Reason, Set};

/// A failed copy is not retried sooner, so that a bad sector is not hammered.
const RETRY_MS: u64 = 60_000;

impl<P: Platform> Set<P> {
    /// Begins to drain the journal and refresh every replica.
    pub fn sync(&mut self) {
        self.abandon_sweep();
        self.replicas.set_syncing(true);
        self.replicas.stall_until(0);
    }

    /// Runs `copy`, which gives the bytes that it moved, if the rate limit allows. Says in how
    /// many milliseconds to call again.
    pub(super) fn paced(&mut self, copy: impl FnOnce(&mut Self) -> Result<usize, Error>) -> u32 {
        let began_ms = self.platform.now_ms();
        if let Some(delay_ms) = self.replicas.delay_ms(began_ms) {
            return delay_ms.min(SAMPLE_MS.into()) as u32;
        }
        let outcome = copy(self);
        let now_ms = self.platform.now_ms();
        match outcome {
            Ok(len) => {
                // Users get the disks for at least as long as the copy had them.
                let turns = if self.meter.is_busy(now_ms) { 2 } else { 0 };
                let least_ms = turns * (now_ms - began_ms);
                self.replicas
                    .charge(len, began_ms, least_ms, &self.state.settings);
            }
            Err(_) => {
                self.replicas.stall_until(now_ms + RETRY_MS);
                self.shift.note_read_error(now_ms);
            }
        }
        0
    }

    pub(super) fn advance_sync(&mut self) -> Result<usize, Error> {
        let members = self.sleepers();
        if let Some(len) = self.refresh_piece(members)? {
            return Ok(len);
        }
        self.replicas.set_syncing(false);
        self.quiesce(members);
        let narrowed = self.narrow_intents(members);
        self.reroute(members);
        narrowed.map(|()| 0)
    }

    /// The first pass, and then the change of route.
    pub(super) fn advance_downshift(
        &mut self,
        gear: usize,
        reason: Reason,
    ) -> Result<usize, Error> {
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
            self.state.end_journalling(leaving);
        } else {
            self.outdate_hot(leaving);
            self.replicas.unsettle(leaving);
            if self.state.held.is_some() {
                self.power.waive(self.power.waived() | leaving);
            }
            self.shift.set_reason(reason);
            self.enter(gear);
        }
        self.reroute(leaving);
        flushed.map(|()| 0)
    }

    /// The second pass.
    pub(super) fn advance_settling(&mut self) -> Result<usize, Error> {
        let members = self.replicas.unsettled();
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
        self.replicas.settle(members);
        self.stop_idle();
        Ok(0)
    }

    /// Copies one piece of full replicas. Gives its length, or `None` at the end of a pass.
    fn refresh_piece(&mut self, members: Slots) -> Result<Option<usize>, Error> {
        if self.geometry().is_hot() {
            return Ok(None);
        }
        let stale = stale_maps(&self.platform, &self.state.geometry);
        let member_bytes = self.state.geometry.member_bytes();
        let Some(piece) = self.replicas.next_piece(members, member_bytes, stale) else {
            return Ok(None);
        };
        let losses = self.caches.losses;
        let copied = self.copy(piece);
        let is_copied = copied.is_ok() && self.caches.losses == losses;
        let stale = stale_maps(&self.platform, &self.state.geometry)(piece.member);
        self.replicas.end_piece(piece, is_copied, &stale);
        copied.map(|()| Some(piece.len))
    }

    pub(super) fn abandon_sweep(&mut self) {
        let stale = stale_maps(&self.platform, &self.state.geometry);
        self.replicas.abandon_sweep(stale);
    }

    /// A member's replicas lie on disks that sleep later than its own, so those are all spinning.
    fn copy(&mut self, piece: Piece) -> Result<(), Error> {
        let Piece {
            member,
            offset,
            len,
        } = piece;
        self.read_own(Place::native(member, offset), 0, len)
            .inspect_err(|_| {
                self.platform.log(format_args!(
                    "cannot copy member {member} at byte {offset}: let md repair it with a check"
                ));
            })?;
        let geometry = self.state.geometry;
        self.write_own(geometry.replicas(member, offset), 0, len)
    }
}
