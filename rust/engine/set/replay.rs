// SPDX-License-Identifier: GPL-2.0

//! Copies journal records to their members' own disks, for a drain or for recovery.

use super::super::index::{Source, Span};
use super::super::journal::{Record, MAX_RECORD_BYTES};
use super::super::layout::{Place, BLOCK, PIECE};
use super::super::slots::{bit, each, has};
use super::{native, part, Error, Platform, Set, SPARE, WINDOW_BYTES};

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

/// What a mirror has at a position.
enum Found {
    Whole(Record),
    /// A record whose data cannot be read.
    Header(Record),
    Nothing,
}

impl<P: Platform> Set<P> {
    /// Applies some records from `position` on to `members`, and gives the next position, or
    /// `None` at the journal's end. Fails if no mirror can tell.
    pub(super) fn replay(
        &mut self,
        position: u64,
        members: u64,
        reach: Reach,
    ) -> Result<Option<u64>, Error> {
        let (end, most) = match reach {
            Reach::Short => (self.journal.tail, MAX_RECORD_BYTES),
            Reach::Long => (self.journal.tail, WINDOW_BYTES),
            Reach::Recovery => (self.geometry().journal_bytes(), WINDOW_BYTES),
        };
        let len = end.saturating_sub(position).min(most as u64) as usize;
        if len == 0 {
            return Ok(None);
        }
        let disk = each(self.mirrors()).next().ok_or(Error::Io)?;
        let offset = self.geometry().journal_offset() + position;
        if !self.scrub.is_running() && self.read_own(Place { disk, offset }, 0, len).is_ok() {
            let applied = self.apply(position, len, members, reach)?;
            if applied > 0 {
                return Ok(Some(position + applied as u64));
            }
        }
        let record = match self.fetch(position).or(Err(Error::JournalDamaged))? {
            Found::Nothing if self.was_flushed(position) => return Err(Error::JournalDamaged),
            Found::Nothing => return Ok(None),
            Found::Whole(record) => {
                self.apply(position, record.stored_len(), members, reach)?;
                record
            }
            Found::Header(record) => {
                if self.is_wanted(&record, position, members, reach) {
                    self.state.incomplete |= bit(record.member);
                    self.fail(record.member);
                }
                record
            }
        };
        Ok(Some(position + record.stored_len() as u64))
    }

    /// Tells a record that has decayed from the journal's torn end, by the records after it.
    fn was_flushed(&mut self, position: u64) -> bool {
        let len = (self.geometry().journal_bytes() - position).min(WINDOW_BYTES as u64) as usize;
        let offset = self.geometry().journal_offset() + position;
        each(self.mirrors()).any(|disk| {
            self.read_into(Place { disk, offset }, 0, len).is_ok()
                && (0..len).step_by(BLOCK).any(|at| {
                    let header = self.buffer.get(at..at + BLOCK).unwrap_or(&[]);
                    Record::decode(header, &self.state, position + at as u64, P::crc32c)
                        .is_some_and(|later| u64::from(later.flushed) > position)
                })
        })
    }

    fn is_wanted(&mut self, record: &Record, position: u64, members: u64, reach: Reach) -> bool {
        let released = self.state.released.get(record.member).copied().unwrap_or(0);
        if !has(members, record.member) || position < released.into() {
            return false;
        }
        if self.is_failed(record.member) {
            self.state.incomplete |= bit(record.member);
            return false;
        }
        if reach == Reach::Recovery || self.blocked {
            return true;
        }
        let superseded = matches!(
            self.index.source(record.member, record.offset),
            Source::Journal(Span { len, position: Some(newer) })
                if len >= record.len as u64 && newer >= position + record.stored_len() as u64
        );
        !superseded
    }

    /// Applies the whole records at the start of the window, and gives their length.
    fn apply(
        &mut self,
        position: u64,
        len: usize,
        members: u64,
        reach: Reach,
    ) -> Result<usize, Error> {
        let (mut done, mut count) = (0, 0);
        while let Some(record) = self.whole_record(position + done as u64, done, len - done) {
            let wanted = self.is_wanted(&record, position + done as u64, members, reach);
            if wanted
                && self
                    .declare(record.member, record.offset, record.len as u64)
                    .is_err()
            {
                self.state.incomplete |= bit(record.member);
            } else if wanted {
                let mut earlier = self.replayed.iter().take(count);
                if earlier.any(|earlier| earlier.record.overlaps(&record)) {
                    self.write_replayed(core::mem::take(&mut count))?;
                }
                let start = record.data_crc.map_or(SPARE, |_| done + BLOCK);
                self.insert_replayed(count, Replayed { record, start })?;
                count += 1;
            }
            done += record.stored_len();
        }
        self.write_replayed(count)?;
        Ok(done)
    }

    /// The record of `position`, if the `len` bytes from `start` of the buffer hold it whole.
    fn whole_record(&self, position: u64, start: usize, len: usize) -> Option<Record> {
        let (header, rest) = self
            .buffer
            .get(start..start + len)?
            .split_at_checked(BLOCK)?;
        let record = Record::decode(header, &self.state, position, P::crc32c)?;
        let data = rest.get(..record.stored_len() - BLOCK)?;
        let whole = record
            .data_crc
            .is_none_or(|crc| data.get(..record.len).map(P::crc32c) == Some(crc));
        whole.then_some(record)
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

    fn write_replayed(&mut self, count: usize) -> Result<(), Error> {
        let began_ms = self.platform.now_ms();
        let replayed = self.replayed.get(..count).ok_or(Error::NoMemory)?;

        if replayed.iter().any(|one| one.start == SPARE) {
            part(&mut self.buffer, SPARE, PIECE)?.fill(0);
        }
        let buffer: &[u8] = &self.buffer;
        let writes = replayed.iter().filter_map(|Replayed { record, start }| {
            let data = buffer.get(*start..start + record.len)?;
            Some((native(record.member, record.offset), data))
        });
        let failed = self.platform.write_all(writes);
        let mut written = 0;
        for Replayed { record, .. } in self.replayed.iter().take(count) {
            self.stale(record.member)
                .mark(record.offset, record.len as u64);
            written |= bit(record.member);
        }
        self.count_own_io(written, began_ms);
        self.state.incomplete |= failed;
        // The other members' records are still to be replayed.
        let _ = self.fail_all(failed);
        Ok(())
    }

    /// Loads one record from any mirror that has it whole, and repairs those that do not.
    fn fetch(&mut self, position: u64) -> Result<Found, Error> {
        let (mut best, mut bad) = (Err(Error::Io), 0);
        for disk in each(self.mirrors()) {
            let loaded = matches!(best, Ok(Found::Whole(_)));
            match self.fetch_from(disk, position, if loaded { SPARE } else { 0 }) {
                Ok(found @ Found::Whole(_)) => best = Ok(found),
                found => {
                    bad |= bit(disk);
                    // A mirror that can be read to the end proves that the record was never flushed.
                    let proves_more = matches!(found, Ok(Found::Nothing)) || best.is_err();
                    if !loaded && proves_more {
                        best = found;
                    }
                }
            }
        }
        if let Ok(Found::Whole(record)) = best {
            let offset = self.geometry().journal_offset() + position;
            self.scrub.count_repairs(bad.count_ones());
            // A mirror that refuses has failed, and the record is still good.
            let _ = self.mend_journal(bad, offset, 0, record.stored_len());
        }
        best
    }

    fn fetch_from(&mut self, disk: usize, position: u64, start: usize) -> Result<Found, Error> {
        let offset = self.geometry().journal_offset() + position;
        self.read_own(Place { disk, offset }, start, BLOCK)?;
        let header = part(&mut self.buffer, start, BLOCK)?;
        let Some(record) = Record::decode(header, &self.state, position, P::crc32c) else {
            return Ok(Found::Nothing);
        };
        if self
            .read_own(Place { disk, offset }, start, record.stored_len())
            .is_err()
        {
            return Ok(Found::Header(record));
        }
        Ok(
            match self.whole_record(position, start, record.stored_len()) {
                Some(record) => Found::Whole(record),
                // Below the tail it was once whole, so it has decayed and not been torn.
                None if position < self.journal.tail => Found::Header(record),
                None => Found::Nothing,
            },
        )
    }
}
