// SPDX-License-Identifier: GPL-2.0

//! Writes for sleeping members. They are staged in the buffer, and reach the mirrors together.

use super::super::index::Span;
use super::super::journal::{Record, MAX_RECORD_BYTES};
use super::super::layout::{piece_len, BLOCK, MAX_DISKS, PIECE};
use super::{on_each, part, Error, Platform, Set, WINDOW_BYTES};

/// The same sector would end the next journal too, and each try costs the sleepers a cycle.
const UNWRITABLE_RETRY_MS: u64 = 3 * 3600 * 1000;

/// The state of the current epoch.
#[derive(Default)]
pub(super) struct Journal {
    flushed: u64,
    /// The end of what every mirror has been sent.
    pub(super) tail: u64,
    /// The bytes of sealed records in the buffer.
    staged: usize,
    /// The record after those, which may still grow. Its checksum is not yet set.
    open: Option<Record>,
    /// A write found no room.
    pub(super) full: bool,
    /// How many records have been sealed.
    records: usize,
}

impl<P: Platform> Set<P> {
    /// Journals a range. `fetch` fills each part and returns true, or returns false for zeroes.
    /// After an error, call [`Set::rise_to_top_now`] and use the member's own disk.
    pub fn write(
        &mut self,
        member: usize,
        offset: u64,
        len: u64,
        fetch: impl FnMut(usize, &mut [u8]) -> bool,
    ) -> Result<(), Error> {
        let staged = self.stage(member, offset, len, false, fetch);
        self.write_staged().and(staged)
    }

    /// Makes every journalled write durable on every mirror.
    pub fn flush(&mut self) -> Result<(), Error> {
        self.write_staged()?;
        if self.journal.flushed < self.journal.tail {
            self.flush_disks(self.mirrors())?;
            self.check_unblocked()?;
            self.journal.flushed = self.journal.tail;
        }
        Ok(())
    }

    /// As [`Set::write`], but leaves the records in the buffer. With `joins`, `fetch` always gives
    /// data, which may extend the last record: md sends parity RAID's writes a page at a time.
    pub(super) fn stage(
        &mut self,
        member: usize,
        offset: u64,
        len: u64,
        joins: bool,
        mut fetch: impl FnMut(usize, &mut [u8]) -> bool,
    ) -> Result<(), Error> {
        let mut done = 0;
        while done < len {
            let at = offset + done;
            let piece = piece_len(at, len - done);
            let extended = self.journal.open.filter(|open| {
                let follows = open.member == member && open.offset + open.len as u64 == at;
                joins && follows && open.data_crc.is_some() && at % PIECE as u64 != 0
            });
            if extended.is_none() {
                self.seal_record()?;
                if self.journal.staged + MAX_RECORD_BYTES > WINDOW_BYTES {
                    self.write_staged()?;
                }
            }
            let (offset, before) = extended.map_or((at, 0), |open| (open.offset, open.len));
            let start = self.journal.staged + BLOCK;
            let has_data = fetch(
                done as usize,
                part(&mut self.buffer, start + before, piece)?,
            );
            self.open_record(Record {
                member,
                offset,
                len: before + piece,
                data_crc: has_data.then_some(0),
                flushed: self.journal.flushed as u32,
            })?;
            done += piece as u64;
        }
        Ok(())
    }

    fn open_record(&mut self, record: Record) -> Result<(), Error> {
        self.check_unblocked()?;
        let position = self.journal.tail + self.journal.staged as u64;
        if position + record.stored_len() as u64 > self.geometry().journal_bytes()
            || self.index.len + 2 > self.state.settings.journal_ranges
        {
            self.journal.full = true;
            return Err(Error::JournalFull);
        }
        self.journal.open = Some(record);
        let span = Span {
            len: record.len as u64,
            position: record.data_crc.map(|_| position + BLOCK as u64),
        };
        let indexed = self.index.record(record.member, record.offset, span);
        indexed.inspect_err(|_| self.block("memory"))
    }

    fn seal_record(&mut self) -> Result<(), Error> {
        let Some(mut record) = self.journal.open.take() else {
            return Ok(());
        };
        let start = self.journal.staged;
        let stored = part(&mut self.buffer, start, record.stored_len())?;
        let (header, data) = stored.split_at_mut(BLOCK);
        record.data_crc = record.data_crc.and(data.get(..record.len)).map(P::crc32c);
        let position = self.journal.tail + start as u64;
        record.encode(header, &self.state, position, &self.history, P::crc32c);
        record.add_to_history(&mut self.history, self.journal.records, position);
        self.journal.records += 1;
        self.journal.staged += record.stored_len();
        Ok(())
    }

    /// Sends the staged records to every mirror. Fails if the journal is out of use.
    pub(super) fn write_staged(&mut self) -> Result<(), Error> {
        self.seal_record()?;
        let len = core::mem::take(&mut self.journal.staged);
        self.check_unblocked()?;
        if len > 0 {
            let offset = self.geometry().journal_offset() + self.journal.tail;
            let written = self.write_from(on_each(self.mirrors(), offset), 0, len);
            if written.is_err() && !self.is_blocked() {
                self.platform
                    .log(format_args!("a sector of the journal refuses writes"));
                self.block("unwritable");
                self.copier.stalled_ms = self.platform.now_ms() + UNWRITABLE_RETRY_MS;
            }
            self.check_unblocked()?;
            self.journal.tail += len as u64;
        }
        Ok(())
    }

    fn check_unblocked(&self) -> Result<(), Error> {
        self.blocked.map_or(Ok(()), |_| Err(Error::Degraded))
    }

    /// Gives up the old journal, for an empty one on these slots. No slot may have failed.
    pub(super) fn begin_epoch(&mut self, mirrors: u64) {
        // Unlike a count, this cannot repeat an epoch that only a missing disk has seen.
        self.state.epoch = self.state.epoch.max(self.state.generation) + 1;
        self.state.released = [0; MAX_DISKS];
        (self.state.mirrors, self.state.journalled) = (mirrors, 0);
        self.history.fill(0);
    }

    /// Lets the journal take writes for these members, which are still direct. Each disk says so
    /// itself first, so that it knows what it lacks if it leaves and comes back.
    pub(super) fn open_journal(&mut self, members: u64) -> Result<(), Error> {
        if self.gear == self.top() {
            self.begin_epoch(self.wanted_mirrors().ok_or(Error::Degraded)?);
            self.commit_once(self.all());
        }
        if self.state.failed == 0 {
            self.state.journalled |= members;
            self.commit_once(self.awake());
        }
        (self.state.failed == 0)
            .then_some(())
            .ok_or(Error::Degraded)
    }

    /// Whether the journal or its index is three quarters full.
    pub(super) fn journal_is_filling(&self) -> bool {
        self.journal.full
            || self.journal.tail > self.geometry().journal_bytes() / 4 * 3
            || self.index.len > self.state.settings.journal_ranges / 4 * 3
    }
}
