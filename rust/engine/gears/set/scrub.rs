// SPDX-License-Identifier: GPL-2.0

//! Compares the replicas with their members. The drain on the way to top gear checks the journal.

use super::super::address::MemberOffset;
use super::super::layout::{piece_len, Place};
use super::super::slots::{each, first, only, Slots};
use super::super::zone::{extent_start, EXTENT};
use super::{Coarse, Error, Platform, Set, Task, SPARE, WINDOW};

#[derive(Default)]
pub(super) struct Scrub {
    /// The next member and offset; in a hot zone, the next entry and 0.
    cursor: Option<(usize, MemberOffset)>,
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
        self.agenda.call_maintenance();
        self.scrub = Scrub {
            cursor: Some((0, MemberOffset::START)),
            ..Scrub::default()
        };
        Ok(())
    }
}

impl<P: Platform> Task<'_, P> {
    pub(super) async fn advance_scrub(&mut self) -> usize {
        let Some((at, offset)) = self.scrub.cursor else {
            return 0;
        };
        let next = if self.geometry().is_hot() {
            self.scrub_entry(at).await
        } else {
            self.scrub_piece(at, offset).await
        };
        self.scrub.cursor = next.map(|(cursor, _)| cursor);
        let Some((_, len)) = next else {
            self.platform.log(format_args!(
                "scrub found {} bad copies",
                self.scrub.repaired
            ));
            self.sync();
            return 0;
        };
        self.scrub.done_bytes += len as u64;
        len
    }

    /// Gives the next cursor and the bytes compared, or `None` at the end.
    async fn scrub_piece(
        &mut self,
        from_member: usize,
        offset: MemberOffset,
    ) -> Option<((usize, MemberOffset), usize)> {
        let geometry = self.state.geometry;
        let member = each(self.sleepers() & !first(from_member)).next()?;
        let len = piece_len(offset, offset.bytes_to(geometry.member_end()));
        if len == 0 {
            return Some(((member + 1, MemberOffset::START), 0));
        }
        let is_partial = self.coarse(member, Coarse::Partial).any(offset, 1);
        let replicas =
            geometry
                .replicas(member, offset)
                .take(if is_partial { 1 } else { usize::MAX });
        self.compare(member, offset, len, replicas).await;
        Some(((member, offset + len as u64), len))
    }

    async fn scrub_entry(&mut self, from: usize) -> Option<((usize, MemberOffset), usize)> {
        let at = (from..self.hot.map().len()).find(|&at| self.hot.map().entry(at).is_fresh())?;
        let (member, extent) = self.hot.map().extent(at)?;
        let place = self.hot.map().place(at, self.geometry());
        self.compare(
            member,
            extent_start(extent),
            EXTENT as usize,
            core::iter::once(place),
        )
        .await;
        Some(((at + 1, MemberOffset::START), EXTENT as usize))
    }

    /// Marks a range stale if a replica differs or cannot be read, so that it is copied again.
    async fn compare(
        &mut self,
        member: usize,
        offset: MemberOffset,
        len: usize,
        replicas: impl Iterator<Item = Place>,
    ) {
        let stale = |set: &Self| set.stale(member).any(offset, len as u64);
        // A bad sector of the member's own is for md's check to find.
        if stale(self)
            || self
                .read_into(Place::native(member, offset), WINDOW, len)
                .await
                .is_err()
        {
            return;
        }
        let mut is_same = true;
        for place in replicas {
            is_same = is_same
                && self.read_into(place, SPARE, len).await.is_ok()
                && self.buffer.get(WINDOW..WINDOW + len) == self.buffer.get(SPARE..SPARE + len);
        }
        if is_same {
            return;
        }
        // A write in flight would explain the difference, and marks the range when it ends.
        self.pause_members(only(member)).await;
        let is_repair = !stale(self);
        self.scrub.count_repairs(is_repair.into());
        self.stale(member).mark(offset, len as u64);
        self.resume_members(only(member));
    }
}
