// SPDX-License-Identifier: GPL-2.0

//! The journal in memory: how far it is staged, written and flushed, and what it holds. It does no I/O.

use super::address::JournalPosition;
use super::codec::Crc;
use super::index::{Index, Span, SpanMap};
use super::layout::{BLOCK, PIECE};
use super::reason::Reason;
use super::record::{Record, HISTORY_BYTES};
use super::superblock::Superblock;
use super::Error;
use crate::engine::common::memory::{table, Table};
use core::ops::Range;

#[derive(Default)]
pub(crate) struct Journal<M> {
    index: Index<M>,
    flushed: JournalPosition,
    /// The end of what every mirror has been sent.
    tail: JournalPosition,
    /// The bytes of closed records at the start of the buffer.
    staged: usize,
    /// The record after those, which may still grow. Its checksum is not yet set.
    open: Option<Record>,
    /// A write found no room.
    full: bool,
    /// How many records have been closed.
    records: usize,
    /// The last of them, as the next header is to describe them.
    history: Table<u8>,
    /// Why nothing may be served from the journal until top gear.
    blocked: Option<Reason>,
}

impl<M: SpanMap> Journal<M> {
    pub(crate) fn new() -> Result<Self, Error> {
        Ok(Self {
            history: table(HISTORY_BYTES, || 0).ok_or(Error::NoMemory)?,
            ..Self::default()
        })
    }

    /// Empties it, once every working member has been drained.
    pub(crate) fn reset(&mut self) {
        let mut history = core::mem::take(&mut self.history);
        history.fill(0);
        *self = Self {
            history,
            ..Self::default()
        };
    }

    pub(crate) fn tail(&self) -> JournalPosition {
        self.tail
    }

    /// The journalled ranges. A lookup moves the tree's cursor, so it needs `&mut`.
    pub(crate) fn index(&mut self) -> &mut Index<M> {
        &mut self.index
    }

    pub(crate) fn ranges(&self) -> u32 {
        self.index.len
    }

    pub(crate) fn blocked(&self) -> Option<Reason> {
        self.blocked
    }

    /// The first reason stays.
    pub(crate) fn block(&mut self, reason: Reason) {
        self.blocked.get_or_insert(reason);
    }

    pub(crate) fn check_unblocked(&self) -> Result<(), Error> {
        self.blocked.map_or(Ok(()), |_| Err(Error::Degraded))
    }

    /// Whether the journal or its index is three quarters full.
    pub(crate) fn is_filling(&self, set: &Superblock) -> bool {
        self.full
            || self.tail.0 > set.geometry.journal_bytes() / 4 * 3
            || self.index.len > set.settings.journal_ranges / 4 * 3
    }

    /// Where in the buffer the open record, or else the next one, starts.
    pub(crate) fn staged_bytes(&self) -> usize {
        self.staged
    }

    /// The open record's range, if data for this place can join it.
    pub(crate) fn joinable(&self, member: usize, offset: u64) -> Option<Range<u64>> {
        let open = self
            .open
            .filter(|open| open.member == member && open.data_crc.is_some());
        let follows = |range: &Range<u64>| range.end == offset && offset % PIECE as u64 != 0;
        open.map(|open| open.range()).filter(follows)
    }

    /// Makes this range the open record, and indexes it. Its data is already in the buffer.
    pub(crate) fn open(
        &mut self,
        member: usize,
        range: Range<u64>,
        has_data: bool,
        set: &Superblock,
    ) -> Result<(), Error> {
        self.check_unblocked()?;
        let record = Record {
            member,
            offset: range.start,
            len: (range.end - range.start) as usize,
            data_crc: has_data.then_some(0),
            flushed: self.flushed.0 as u32,
        };
        let position = self.tail + self.staged as u64;
        if position + record.stored_len() as u64 > set.geometry.journal_end()
            || self.index.len + 2 > set.settings.journal_ranges
        {
            self.full = true;
            return Err(Error::JournalFull);
        }
        self.open = Some(record);
        let span = Span {
            len: record.len as u64,
            position: has_data.then_some(position + BLOCK as u64),
        };
        let indexed = self.index.record(member, record.offset, span);
        indexed.inspect_err(|_| self.block(Reason::Memory))
    }

    /// Gives the open record its header, if there is one.
    pub(crate) fn close(
        &mut self,
        buffer: &mut [u8],
        set: &Superblock,
        crc: Crc,
    ) -> Result<(), Error> {
        let Some(mut record) = self.open.take() else {
            return Ok(());
        };
        let stored = buffer.get_mut(self.staged..self.staged + record.stored_len());
        let split = stored.and_then(|stored| stored.split_at_mut_checked(BLOCK));
        let (header, data) = split.ok_or(Error::NoMemory)?;
        record.data_crc = record.data_crc.and(data.get(..record.len)).map(crc);
        let position = self.tail + self.staged as u64;
        record.encode(header, set, position, &self.history, crc);
        record.add_to_history(&mut self.history, self.records, position);
        self.records += 1;
        self.staged += record.stored_len();
        Ok(())
    }

    /// Hands over the closed records, to be written at the tail, and gives their length.
    pub(crate) fn take_staged(&mut self) -> Result<usize, Error> {
        let len = core::mem::take(&mut self.staged);
        self.check_unblocked().map(|()| len)
    }

    /// They count only if nothing blocked the journal while they were written.
    pub(crate) fn written(&mut self, len: usize) -> Result<(), Error> {
        self.check_unblocked()
            .map(|()| self.tail = self.tail + len as u64)
    }

    pub(crate) fn needs_flush(&self) -> bool {
        self.flushed < self.tail
    }

    /// As [`Self::written`].
    pub(crate) fn flushed(&mut self) -> Result<(), Error> {
        self.check_unblocked().map(|()| self.flushed = self.tail)
    }

    /// A recent record, without its checksum.
    pub(crate) fn recall(&self, set: &Superblock, position: JournalPosition) -> Option<Record> {
        Record::recall(&self.history, set, position).filter(|_| position < self.tail)
    }
}
