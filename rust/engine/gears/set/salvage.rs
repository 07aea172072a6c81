// SPDX-License-Identifier: GPL-2.0

//! Looks for lost ranges in the journal again. A mirror that has come back may have their records.

use super::super::address::JournalPosition;
use super::super::layout::{Place, BLOCK};
use super::super::lost::LostRanges;
use super::super::record::Record;
use super::super::slots::{each, only};
use super::fetch::Found;
use super::{part, Error, Platform, Set};
use core::ops::Range;

impl<P: Platform> Set<P> {
    /// A commit must follow. No epoch begins while a range is lost, so the journal is still theirs.
    pub(super) fn salvage_lost(&mut self) {
        for member in each(self.working(self.state.damaged)) {
            // Until this succeeds the list hides whatever was written.
            let Ok(found) = self.rewrite_lost(member) else {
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
                self.store_lost(only(member), only(member));
            }
        }
    }

    /// Replays a member's records over its lost ranges alone, and gives those that are now right.
    fn rewrite_lost(&mut self, member: usize) -> Result<LostRanges, Error> {
        let (mut found, mut position, losses) = (
            LostRanges::default(),
            JournalPosition(0),
            self.caches.losses,
        );
        while position < self.geometry().journal_end() {
            let (record, is_whole) = match self.fetch(position)? {
                Found::Whole(record) => (record, true),
                Found::Damaged(record) => (record, false),
                Found::End => break,
            };
            let mut rest = record.range();
            while let Some(lost) = self
                .first_lost(member, &rest)
                .filter(|_| record.member == member)
            {
                rest.start = lost.end;
                if is_whole && self.rewrite(&record, &lost).is_ok() {
                    found.insert(lost)?;
                } else {
                    found.remove(lost)?;
                }
            }
            position = position + record.stored_len() as u64;
        }
        self.flush_disks(only(member))?;
        (self.caches.losses == losses)
            .then_some(found)
            .ok_or(Error::Io)
    }

    /// The first lost part of a range.
    fn first_lost(&self, member: usize, range: &Range<u64>) -> Option<Range<u64>> {
        let ranges = self.lost_ranges(member);
        let lost = ranges.get(ranges.partition_point(|lost| lost.end <= range.start))?;
        Some(lost.start.max(range.start)..lost.end.min(range.end)).filter(|part| !part.is_empty())
    }

    /// Writes part of the record that lies at the start of the buffer.
    fn rewrite(&mut self, record: &Record, range: &Range<u64>) -> Result<(), Error> {
        let (member, len) = (record.member, range.end - range.start);
        let start = BLOCK + (range.start - record.offset) as usize;
        if record.data_crc.is_none() {
            part(&mut self.buffer, start, len as usize)?.fill(0);
        }
        self.declare(member, range.start, len);
        self.stale(member).mark(range.start, len);
        self.write_from(
            core::iter::once(Place::native(member, range.start)),
            start,
            len as usize,
        )
    }
}
