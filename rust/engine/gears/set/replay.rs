// SPDX-License-Identifier: GPL-2.0

//! Copies journal records to their members' own disks and to their replicas, for a drain or for
//! recovery. So nothing that was journalled is left to copy.

use super::super::address::JournalPosition;
use super::super::batch::{Batch, Change, Content};
use super::super::layout::{Place, BLOCK, MAX_DISKS, PIECE};
use super::super::schedule::{command, Schedule};
use super::super::slots::{has, only, Slots};
use super::fetch::Fetch;
use super::{part, Error, Platform, Set, Task, SPARE};
use crate::engine::common::io::Action;
use core::mem::take;

/// Where a change's data lies in the buffer. Zeroes come from its spare part.
pub(super) fn data_start(change: &Change) -> Option<usize> {
    match change.content {
        Content::Buffer(start) => Some(start as usize),
        Content::Zeroes => Some(SPARE),
        Content::Lost => None,
    }
}

impl<P: Platform> Set<P> {
    /// Adds the writes of one change.
    fn schedule_change(&mut self, schedule: &mut Schedule, change: &Change) {
        let (member, range) = (change.member(), change.range());
        let mut write = |place, part: Change| {
            if let Some(start) = data_start(&part) {
                schedule.push(command(Action::Write, place, start, part.len()));
            }
        };
        write(Place::native(member, range.start), *change);
        if self.geometry().is_hot() {
            let copies = self.hot.overwrite(member, range, &self.state.geometry);
            copies.for_each(|(place, range)| write(place, change.within(range)));
        } else if !self.stale(member).all(range.start, range.end - range.start) {
            let replicas = self.geometry().replicas(member, range.start);
            replicas.for_each(|place| write(place, *change));
        }
    }

    /// Stops serving the replicas of a change.
    pub(super) fn outdate(&mut self, change: &Change) {
        let (member, range) = (change.member(), change.range());
        self.stale(member)
            .mark(range.start, range.end - range.start);
        self.hot
            .invalidate(member, range.start, range.end - range.start);
    }
}

impl<P: Platform> Task<'_, P> {
    /// Applies some frames from `position` on, and gives the next position, or `None` at the journal's
    /// end. Fails if no mirror can tell.
    pub(super) async fn replay(
        &mut self,
        position: JournalPosition,
        fetch: Fetch,
    ) -> Result<Option<JournalPosition>, Error> {
        let mut batch = take(&mut self.buffers.batch);
        batch.clear();
        let next = self.fetch(&mut batch, position, fetch).await;
        batch.sort();
        self.apply(&batch).await;
        self.buffers.batch = batch;
        next
    }

    async fn apply(&mut self, batch: &Batch) {
        let mut members = Slots::NONE;
        for change in batch.changes() {
            let range = change.range();
            members |= only(change.member());
            self.want_intent(change.member(), range.start, range.end - range.start);
        }
        for change in batch.changes() {
            self.declare(change.member(), change.range()).await;
        }
        // A write that went straight to the disk must land before a record does.
        self.barrier(members & self.opened()).await;
        self.prepare_zeroes(batch);
        let (mut schedule, mut refused) = (take(&mut self.buffers.schedule), Slots::NONE);
        for change in batch.newest() {
            if schedule.room() <= MAX_DISKS {
                refused |= self.run_schedule(&mut schedule).await;
            }
            if !self.is_failed(change.member()) {
                self.schedule_change(&mut schedule, &change);
            }
        }
        refused |= self.run_schedule(&mut schedule).await;
        self.buffers.schedule = schedule;
        self.probe(self.working(refused)).await;
        for change in batch.newest() {
            self.settle_change(&change, refused).await;
        }
    }

    pub(super) fn prepare_zeroes(&mut self, batch: &Batch) {
        let zeroes = batch
            .changes()
            .iter()
            .filter(|change| change.content == Content::Zeroes);
        let len = zeroes
            .map(|change| change.range().end - change.offset())
            .max()
            .unwrap_or(0);
        part(&mut self.buffer, SPARE, PIECE.min(len as usize))
            .unwrap_or(&mut [])
            .fill(0);
    }

    /// Brings the lost ranges and the stale map up to date with a change that has been written.
    async fn settle_change(&mut self, change: &Change, refused: Slots) {
        let (member, range) = (change.member(), change.range());
        if self.is_failed(member) {
            return;
        }
        let start = data_start(change);
        if refused != Slots::NONE || start.is_none() {
            self.outdate(change);
        }
        let Some(start) = start else {
            return self.lose_record(member, range).await;
        };
        if self.regain(member, range).is_err() {
            self.fail(member);
        }
        if has(refused, member) {
            self.write_by_block(change, start).await;
        }
    }

    /// Finds the blocks that refuse a change. md was told that the write had completed, so they must
    /// not give their old data.
    async fn write_by_block(&mut self, change: &Change, start: usize) {
        let (member, range) = (change.member(), change.range());
        let mut offset = range.start;
        let len = (range.end - offset) as usize;
        if self
            .try_write(Place::native(member, offset), start, len)
            .await
            .is_ok()
        {
            return;
        }
        while offset < range.end && !self.is_failed(member) {
            let end = range.end.min((offset + 1).next_multiple_of(BLOCK as u64));
            let from = start + (offset - range.start) as usize;
            if self
                .try_write(Place::native(member, offset), from, (end - offset) as usize)
                .await
                .is_err()
            {
                self.lose(member, offset..end);
            }
            offset = end;
        }
    }
}
