// SPDX-License-Identifier: GPL-2.0

//! Compares the replicas with their members. The drain on the way to top gear checks the journal.

use super::super::layout::{piece_len, Place};
use super::super::slots::{each, first, only, Slots};
use super::super::zone::EXTENT;
use super::{Error, Platform, Set, SPARE};

#[derive(Default)]
pub(super) struct Scrub {
    /// The next member and offset; in a hot zone, the next entry and 0.
    cursor: Option<(usize, u64)>,
    pub(super) done_bytes: u64,
    pub(super) repaired: u64,
}

impl Scrub {
    pub(super) fn is_running(&self) -> bool {
        self.cursor.is_some()
    }

    pub(super) fn end(&mut self) {
        self.cursor = None;
    }

    pub(super) fn count_repairs(&mut self, copies: u32) {
        if self.is_running() {
            self.repaired += u64::from(copies);
        }
    }
}

impl<P: Platform> Set<P> {
    /// Begins to compare and repair every journal record and replica.
    pub fn scrub(&mut self) -> Result<(), Error> {
        if self.state.failed != Slots::NONE {
            return Err(Error::Degraded);
        }
        self.abandon_sweep();
        self.scrub = Scrub {
            cursor: Some((0, 0)),
            ..Scrub::default()
        };
        Ok(())
    }

    pub(super) fn advance_scrub(&mut self) -> Result<usize, Error> {
        let Some((at, offset)) = self.scrub.cursor else {
            return Ok(0);
        };
        let next = if self.geometry().is_hot() {
            self.scrub_entry(at)
        } else {
            self.scrub_piece(at, offset)
        };
        self.scrub.cursor = next.map(|(cursor, _)| cursor);
        let Some((_, len)) = next else {
            self.platform.log(format_args!(
                "scrub found {} bad copies",
                self.scrub.repaired
            ));
            self.sync();
            return Ok(0);
        };
        self.scrub.done_bytes += len as u64;
        Ok(len)
    }

    /// Gives the next cursor and the bytes compared, or `None` at the end.
    fn scrub_piece(&mut self, from_member: usize, offset: u64) -> Option<((usize, u64), usize)> {
        let geometry = self.state.geometry;
        let member = each(self.sleepers() & !first(from_member)).next()?;
        let len = piece_len(offset, geometry.member_bytes().saturating_sub(offset));
        if len == 0 {
            return Some(((member + 1, 0), 0));
        }
        self.compare(member, offset, len, geometry.replicas(member, offset));
        Some(((member, offset + len as u64), len))
    }

    fn scrub_entry(&mut self, from: usize) -> Option<((usize, u64), usize)> {
        let at = (from..self.hot.map().len()).find(|&at| self.hot.map().entry(at).is_fresh())?;
        let (member, extent) = self.hot.map().extent(at)?;
        let place = self.hot.map().place(at, self.geometry());
        self.compare(
            member,
            extent * EXTENT,
            EXTENT as usize,
            core::iter::once(place),
        );
        Some(((at + 1, 0), EXTENT as usize))
    }

    /// Marks a range stale if a replica differs or cannot be read, so that it is copied again.
    fn compare(
        &mut self,
        member: usize,
        offset: u64,
        len: usize,
        mut replicas: impl Iterator<Item = Place>,
    ) {
        let stale = |set: &Self| set.stale(member).any(offset, len as u64);
        // A bad sector of the member's own is for md's check to find.
        if stale(self)
            || self
                .read_own(Place::native(member, offset), 0, len)
                .is_err()
        {
            return;
        }
        if replicas.all(|place| {
            self.read_own(place, SPARE, len).is_ok()
                && self.buffer.get(..len) == self.buffer.get(SPARE..SPARE + len)
        }) {
            return;
        }
        // A write in flight would explain the difference, and marks the range when it ends.
        self.quiesce(only(member));
        self.scrub.count_repairs(u32::from(!stale(self)));
        self.stale(member).mark(offset, len as u64);
        self.reroute(only(member));
    }
}
