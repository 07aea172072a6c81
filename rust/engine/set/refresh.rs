// SPDX-License-Identifier: GPL-2.0

//! Down-shifts: bring replicas up to date, then let disks sleep.

use super::super::layout::{piece_len, NATIVE_OFFSET};
use super::{part, Error, Platform, Route, Set};

/// One pass over the stale regions of the members that sleep in `gear` but are awake now.
#[derive(Clone, Copy)]
pub(super) struct Sweep {
    gear: usize,
    member: usize,
    offset: u64,
}

impl<P: Platform> Set<P> {
    /// Copies one piece towards `gear`. Gives its length, or `None` at the end of a pass.
    pub(super) fn refresh_piece(&mut self, gear: usize) -> Result<Option<usize>, Error> {
        if self.sweep.is_some_and(|sweep| sweep.gear != gear) {
            self.abandon_sweep();
        }
        let geometry = self.state.geometry;
        let Sweep {
            mut member,
            mut offset,
            ..
        } = self.sweep.take().unwrap_or(Sweep {
            gear,
            member: gear,
            offset: 0,
        });
        if offset % geometry.region_bytes() == 0 || offset >= geometry.member_bytes() {
            offset = loop {
                if member >= self.gear {
                    return Ok(None);
                }
                match self.stale(member).take_from(offset) {
                    Some(start) if start < geometry.member_bytes() => break start,
                    _ => (member, offset) = (member + 1, 0),
                }
            };
        }
        let len = piece_len(offset, geometry.member_bytes() - offset);
        if let Err(error) = self.copy(member, offset, len) {
            self.stale(member).mark(offset, 1);
            return Err(error);
        }
        self.sweep = Some(Sweep {
            gear,
            member,
            offset: offset + len as u64,
        });
        Ok(Some(len))
    }

    /// Ends a pass early. The region that it was half-way through is still stale.
    pub(super) fn abandon_sweep(&mut self) {
        if let Some(Sweep { member, offset, .. }) = self.sweep.take() {
            self.stale(member).mark(offset.saturating_sub(1), 1);
        }
    }

    /// Every replica lies on a lower slot than its member, so all of these disks are awake.
    fn copy(&mut self, member: usize, offset: u64, len: usize) -> Result<(), Error> {
        self.platform.read(
            member,
            NATIVE_OFFSET + offset,
            part(&mut self.buffer, 0, len)?,
        )?;
        for place in self.state.geometry.replicas(member, offset) {
            self.on_each(place.disk..place.disk + 1, |set, disk| {
                set.platform
                    .write(disk, place.offset, part(&mut set.buffer, 0, len)?)
            })?;
        }
        Ok(())
    }

    /// Holds the leaving members' requests, copies what changed during the pass, and stops their disks.
    pub(super) fn fall(&mut self, gear: usize) -> Result<(), Error> {
        let leaving = gear..self.gear;
        leaving
            .clone()
            .for_each(|member| self.platform.route(member, Route::Held));
        let outcome = self.quiesce(gear);
        if outcome.is_ok() {
            self.enter(gear);
            leaving.for_each(|disk| self.platform.stop(disk));
        } else {
            leaving.for_each(|member| self.platform.route(member, self.route(member)));
        }
        outcome
    }

    fn quiesce(&mut self, gear: usize) -> Result<(), Error> {
        while self.refresh_piece(gear)?.is_some() {}
        self.flush_disks(gear..self.gear)
    }
}
