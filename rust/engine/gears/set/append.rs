// SPDX-License-Identifier: GPL-2.0

//! Writes for sleeping members. They are staged in the buffer, and reach the mirrors together.

use super::super::layout::{piece_len, BLOCK};
use super::super::record::MAX_RECORD_BYTES;
use super::super::slots::Slots;
use super::{on_each, part, Error, Platform, Reason, Set, WINDOW_BYTES};

/// The same sector would end the next journal too, and each try costs the sleepers a cycle.
const UNWRITABLE_RETRY_MS: u64 = 3 * 3600 * 1000;

impl<P: Platform> Set<P> {
    /// Journals a range. `fetch` fills each part and returns true, or returns false for zeroes.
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
        if self.journal.needs_flush() {
            self.flush_disks(self.mirrors())?;
            self.journal.flushed()?;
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
            let joined = self.journal.joinable(member, at).filter(|_| joins);
            if joined.is_none() {
                self.journal
                    .close(&mut self.buffer, &self.state, P::crc32c)?;
                if self.journal.staged_bytes() + MAX_RECORD_BYTES > WINDOW_BYTES {
                    self.write_staged()?;
                }
            }
            let range = joined.map_or(at, |open| open.start)..at + piece as u64;
            let start = self.journal.staged_bytes() + BLOCK + (at - range.start) as usize;
            let has_data = fetch(done as usize, part(&mut self.buffer, start, piece)?);
            self.journal.open(member, range, has_data, &self.state)?;
            done += piece as u64;
        }
        Ok(())
    }

    /// Sends the staged records to every mirror. Fails if the journal is out of use.
    pub(super) fn write_staged(&mut self) -> Result<(), Error> {
        self.journal
            .close(&mut self.buffer, &self.state, P::crc32c)?;
        let len = self.journal.take_staged()?;
        if len == 0 {
            return Ok(());
        }
        let offset = self.geometry().journal_place(self.journal.tail());
        let written = self.write_from(on_each(self.mirrors(), offset), 0, len);
        if written.is_err() && !self.is_blocked() {
            self.platform
                .log(format_args!("a sector of the journal refuses writes"));
            self.block(Reason::Unwritable);
            self.replicas
                .stall_until(self.platform.now_ms() + UNWRITABLE_RETRY_MS);
        }
        self.journal.written(len)
    }

    /// Lets the journal take writes for these members, which are still direct. Each disk says so
    /// itself first, so that it knows what it lacks if it leaves and comes back.
    pub(super) fn open_journal(&mut self, members: Slots) -> Result<(), Error> {
        if self.is_in_top_gear() {
            let mirrors = self.wanted_mirrors().ok_or(Error::Degraded)?;
            self.state.begin_epoch(mirrors);
            self.commit_once(self.all());
        }
        if self.state.failed == Slots::NONE {
            self.state.begin_journalling(members);
            self.commit_once(self.awake());
        }
        (self.state.failed == Slots::NONE)
            .then_some(())
            .ok_or(Error::Degraded)
    }
}
