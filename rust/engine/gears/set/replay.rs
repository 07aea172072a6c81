// SPDX-License-Identifier: GPL-2.0

//! Copies journal records to their members' own disks, for a drain or for recovery.

use super::super::address::JournalPosition;
use super::super::index::{Source, Span};
use super::super::layout::{Place, BLOCK, PIECE};
use super::super::record::{Record, MAX_RECORD_BYTES};
use super::super::slots::{each, has, only, Slots};
use super::fetch::Found;
use super::{Error, Platform, Set, SPARE, WINDOW_BYTES};

/// The most records in the window.
pub(super) const MAX_REPLAYED: usize = WINDOW_BYTES / BLOCK;

/// How much one replay takes on.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Reach {
    /// Little, as users are waiting for the disks.
    Short,
    Long,
    /// As `Long`, but the journal's end is unknown and there is no index.
    Recovery,
}

/// A record that is ready to be written, and where its data lies in the buffer.
#[derive(Clone, Copy, Default)]
pub(super) struct Replayed {
    record: Record,
    start: usize,
}

impl Replayed {
    /// Zeroes come from the spare part of the buffer.
    fn new(record: Record, header_start: usize) -> Self {
        let start = record.data_crc.map_or(SPARE, |_| header_start + BLOCK);
        Self { record, start }
    }
}

impl<P: Platform> Set<P> {
    /// Applies some records from `position` on to `members`, and gives the next position, or
    /// `None` at the journal's end. Fails if no mirror can tell.
    pub(super) fn replay(
        &mut self,
        position: JournalPosition,
        members: Slots,
        reach: Reach,
    ) -> Result<Option<JournalPosition>, Error> {
        let (end, most) = match reach {
            Reach::Short => (self.journal.tail(), MAX_RECORD_BYTES),
            Reach::Long => (self.journal.tail(), WINDOW_BYTES),
            Reach::Recovery => (self.geometry().journal_end(), WINDOW_BYTES),
        };
        let len = position.bytes_to(end).min(most as u64) as usize;
        if len == 0 {
            return Ok(None);
        }
        let disk = each(self.mirrors()).next().ok_or(Error::JournalMissing)?;
        let offset = self.geometry().journal_place(position);
        if !self.scrub.is_running() && self.read_own(Place { disk, offset }, 0, len).is_ok() {
            let applied = self.apply(position, len, members, reach)?;
            if applied > 0 {
                return Ok(Some(position + applied as u64));
            }
        }
        let record = match self.fetch(position)? {
            Found::End => return Ok(None),
            Found::Whole(record) => {
                self.apply(position, record.stored_len(), members, reach)?;
                record
            }
            Found::Damaged(record) => {
                self.platform
                    .log(format_args!("a journal record has no good copy"));
                if self.is_wanted(&record, position, members, reach) {
                    self.lose_record(record.member, record.range());
                }
                record
            }
        };
        Ok(Some(position + record.stored_len() as u64))
    }

    fn is_wanted(
        &mut self,
        record: &Record,
        position: JournalPosition,
        members: Slots,
        reach: Reach,
    ) -> bool {
        let released = self.state.released.get(record.member).copied().unwrap_or(0);
        if !has(self.working(members), record.member) || position.0 < released.into() {
            return false;
        }
        if reach == Reach::Recovery || self.is_blocked() {
            return true;
        }
        let superseded = matches!(
            self.journal.index().source(record.member, record.offset),
            Source::Journal(Span { len, position: Some(newer) })
                if len >= record.len as u64 && newer >= position + record.stored_len() as u64
        );
        !superseded
    }

    /// Applies the whole records at the start of the window, and gives their length.
    fn apply(
        &mut self,
        position: JournalPosition,
        len: usize,
        members: Slots,
        reach: Reach,
    ) -> Result<usize, Error> {
        let (mut done, mut count) = (0, 0);
        while let Some(record) = self.whole_record(position + done as u64, done, len - done) {
            if self.is_wanted(&record, position + done as u64, members, reach) {
                self.declare(record.member, record.offset, record.len as u64);
                let mut earlier = self.replayed.iter().take(count);
                if earlier.any(|earlier| earlier.record.overlaps(&record)) {
                    self.write_replayed(core::mem::take(&mut count));
                }
                self.insert_replayed(count, Replayed::new(record, done))?;
                count += 1;
            }
            done += record.stored_len();
        }
        self.write_replayed(count);
        Ok(done)
    }

    /// Keeps the first `count` in the order of their places, so that the disks can merge them.
    fn insert_replayed(&mut self, count: usize, new: Replayed) -> Result<(), Error> {
        let place = |one: &Replayed| (one.record.member, one.record.offset);
        let mut moving = new;
        for one in self
            .replayed
            .iter_mut()
            .take(count)
            .filter(|one| place(one) > place(&new))
        {
            core::mem::swap(one, &mut moving);
        }
        *self.replayed.get_mut(count).ok_or(Error::NoMemory)? = moving;
        Ok(())
    }

    fn write_replayed(&mut self, count: usize) {
        let began_ms = self.platform.now_ms();
        let table = core::mem::take(&mut self.replayed);
        let replayed = table.iter().take(count);
        if replayed.clone().any(|one| one.start == SPARE) {
            let zeroes = self.buffer.get_mut(SPARE..SPARE + PIECE);
            zeroes.unwrap_or(&mut []).fill(0);
        }
        let working = self.working(self.all());
        let replayed = replayed.filter(move |one| has(working, one.record.member));
        let refused = self.try_write(replayed.clone().map(|Replayed { record, start }| {
            (
                Place::native(record.member, record.offset),
                *start,
                record.len,
            )
        }));
        self.probe(refused);
        let mut written = Slots::NONE;
        for &Replayed { record, start } in replayed {
            self.stale(record.member)
                .mark(record.offset, record.len as u64);
            written |= only(record.member);
            if self.regain(record.member, record.range()).is_err() {
                self.fail(record.member);
            }
            if has(refused, record.member) {
                self.write_by_block(&record, start);
            }
        }
        self.replayed = table;
        self.count_own_io(written, began_ms);
    }

    /// Finds the blocks that refuse a record. md was told that the write had completed, so they must
    /// not give their old data.
    fn write_by_block(&mut self, record: &Record, start: usize) {
        let mut done = 0;
        while done < record.len && !self.is_failed(record.member) {
            let offset = record.offset + done as u64;
            let len = (record.len - done).min(BLOCK - offset as usize % BLOCK);
            let place = Place::native(record.member, offset);
            if self.try_write(core::iter::once((place, start + done, len))) != Slots::NONE {
                self.lose(record.member, offset..offset + len as u64);
            }
            done += len;
        }
    }
}
