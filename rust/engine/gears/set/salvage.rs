// SPDX-License-Identifier: GPL-2.0

//! Looks for lost ranges in the journal again. A mirror that has come back may have their records.

use super::super::address::MemberOffset;
use super::super::batch::{Batch, Change};
use super::super::layout::Place;
use super::super::lost::LostRanges;
use super::super::slots::{each, only, those};
use super::fetch::Fetch;
use super::replay::data_start;
use super::{Error, Platform, Set, Task};
use core::ops::Range;

impl<P: Platform> Set<P> {
    /// The first lost part of a range.
    fn first_lost(
        &self,
        member: usize,
        range: &Range<MemberOffset>,
    ) -> Option<Range<MemberOffset>> {
        let ranges = self.lost_ranges(member);
        let lost = ranges.get(ranges.partition_point(|lost| lost.end <= range.start))?;
        Some(lost.start.max(range.start)..lost.end.min(range.end)).filter(|part| !part.is_empty())
    }
}

impl<P: Platform> Task<'_, P> {
    /// A commit must follow. The members must take no request meanwhile.
    pub(super) async fn salvage_lost(&mut self) {
        let damaged = self.working(self.state.damaged) & self.geometry().members();
        for member in each(those(damaged, |member| self.is_lost_from_journal(member))) {
            let mut batch = core::mem::take(&mut self.buffers.batch);
            let found = self.rewrite_lost(&mut batch, member).await;
            self.buffers.batch = batch;
            // Until this succeeds the list hides whatever was written.
            let Ok(found) = found else {
                continue;
            };
            for range in found.ranges() {
                // A list that has no room for the cut keeps the range.
                let _ = self.regain(member, range.clone());
            }
            if !found.ranges().is_empty() {
                self.platform.log(format_args!(
                    "member {member} has lost ranges back from the journal"
                ));
                self.store_lost(only(member), only(member)).await;
            }
        }
    }

    /// Replays a member's records over its lost ranges alone, and gives those that are now right.
    async fn rewrite_lost(
        &mut self,
        batch: &mut Batch,
        member: usize,
    ) -> Result<LostRanges, Error> {
        let (mut found, losses) = (LostRanges::default(), self.caches.losses);
        let (fetch, mut next) = (
            Fetch::unindexed(only(member)),
            Some(self.state.released(member)),
        );
        while let Some(position) = next {
            batch.clear();
            next = self.fetch(batch, position, fetch).await?;
            for change in batch.changes() {
                let mut rest = change.range();
                while let Some(lost) = self.first_lost(member, &rest) {
                    rest.start = lost.end;
                    match self.rewrite(batch, change.within(lost.clone())).await {
                        Ok(()) => found.insert(lost)?,
                        Err(_) => found.remove(lost)?,
                    }
                }
            }
        }
        self.flush_disks(only(member)).await?;
        (self.caches.losses == losses)
            .then_some(found)
            .ok_or(Error::Io)
    }

    async fn rewrite(&mut self, batch: &Batch, change: Change) -> Result<(), Error> {
        let (member, range, start) = (
            change.member(),
            change.range(),
            data_start(&change).ok_or(Error::Io)?,
        );
        let len = range.end - range.start;
        self.declare(member, range.clone()).await;
        self.outdate(&change);
        self.prepare_zeroes(batch);
        self.write_from(
            core::iter::once(Place::native(member, range.start)),
            start,
            len as usize,
        )
        .await
    }
}
