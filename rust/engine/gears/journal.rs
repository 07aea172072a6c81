// SPDX-License-Identifier: GPL-2.0

//! The journal in memory: a ring of frames, and how far it is staged, written, flushed and released.
//! It does no I/O.

use super::address::{JournalPosition, MemberOffset};
use super::codec::Crc;
use super::frame::{encode_header, History, Stamp, Stretch, MAX_HEADER_BYTES, MAX_RECORDS};
use super::index::{Index, SpanMap};
use super::layout::{MAX_DISKS, PIECE};
use super::reason::Reason;
use super::record::Record;
use super::slots::{each, only, Slots};
use super::superblock::Superblock;
use super::Error;
use crate::engine::common::memory::{table, Table};
use core::ops::Range;

/// A record's data, its zeroes, and the far part of a range that it cuts in two.
const RANGES_PER_RECORD: usize = 3;

/// Why a piece of a write cannot be staged.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Refusal {
    /// It must wait for the next frame.
    FrameFull,
    /// It must wait for a drain.
    JournalFull,
}

/// What a flush that starts now will cover.
#[derive(Clone, Copy)]
pub(crate) struct FlushMark {
    resets: u64,
    tail: JournalPosition,
}

#[derive(Default)]
pub(crate) struct Journal<M> {
    index: Index<M>,
    flushed: JournalPosition,
    /// Where the frame after those that every mirror has starts.
    tail: JournalPosition,
    /// Where the staged frame will start. It is past the tail while a frame is being written.
    next: JournalPosition,
    /// The records of the staged frame. Their positions count from the start of its data.
    staged: Table<Record>,
    staged_count: usize,
    /// Whether the last of them may still grow.
    is_open: bool,
    /// How many records the frame that is being written has.
    writing_count: usize,
    /// The members of both of those frames.
    staged_members: Slots,
    writing_members: Slots,
    /// For each member, the tail after its last record.
    written: Table<JournalPosition>,
    history: History,
    /// A write found no room.
    full: bool,
    /// How much of the ring writers may use, if a drain has had to make room for them.
    limit_bytes: Option<u64>,
    /// Why it takes no write until top gear.
    blocked: Option<Reason>,
    /// It serves no read either.
    unreadable: bool,
    /// A read of all of this failed, so its frames are loaded one by one until the bad sector is found.
    pub(crate) suspect: Range<JournalPosition>,
    resets: u64,
}

impl<M: SpanMap> Journal<M> {
    pub(crate) fn new() -> Result<Self, Error> {
        Ok(Self {
            staged: table(MAX_RECORDS, Record::default).ok_or(Error::NoMemory)?,
            written: table(MAX_DISKS, JournalPosition::default).ok_or(Error::NoMemory)?,
            history: History::new()?,
            ..Self::default()
        })
    }

    /// Empties it, once every working member has been drained and no frame is under way.
    pub(crate) fn reset(&mut self) {
        self.index = Index::default();
        self.written.fill(JournalPosition(0));
        (self.full, self.unreadable, self.limit_bytes) = (false, false, None);
        self.resume(JournalPosition(0));
    }

    /// Takes writes again, from `position` on. All before that is durable, and no frame is under way.
    pub(crate) fn resume(&mut self, position: JournalPosition) {
        [self.flushed, self.tail, self.next] = [position; 3];
        self.history.clear(position);
        self.suspect = Range::default();
        self.blocked = None;
        self.resets += 1;
    }

    /// Where the frames that have records of these members end.
    pub(crate) fn end_of(&self, members: Slots) -> JournalPosition {
        let ends = each(members).filter_map(|member| self.written.get(member));
        ends.max().copied().unwrap_or_default()
    }

    pub(crate) fn tail(&self) -> JournalPosition {
        self.tail
    }

    /// The ranges that have been written. A lookup moves the tree's cursor, so it needs `&mut`.
    pub(crate) fn index(&mut self) -> &mut Index<M> {
        &mut self.index
    }

    pub(crate) fn ranges(&self) -> u32 {
        self.index.len
    }

    pub(crate) fn used_bytes(&self, set: &Superblock) -> u64 {
        set.journal_head.bytes_to(self.tail)
    }

    pub(crate) fn blocked(&self) -> Option<Reason> {
        self.blocked
    }

    /// Whether the index, and every working mirror, still have all that was written.
    pub(crate) fn is_readable(&self) -> bool {
        !self.unreadable
    }

    /// The first reason stays.
    pub(crate) fn block(&mut self, reason: Reason) {
        self.blocked.get_or_insert(reason);
        self.unreadable |= matches!(reason, Reason::Restart | Reason::Memory);
    }

    fn check_unblocked(&self) -> Result<(), Error> {
        self.blocked.map_or(Ok(()), |_| Err(Error::Degraded))
    }

    /// Whether the journal or its index is three quarters full.
    pub(crate) fn is_filling(&self, set: &Superblock) -> bool {
        self.full || self.is_past_quarters(3, set)
    }

    /// Whether writers are running out of room, and would gain enough by these frames' to pay for a commit.
    pub(crate) fn is_worth_releasing(
        &self,
        drained: Range<JournalPosition>,
        state: &Superblock,
    ) -> bool {
        drained.start.bytes_to(drained.end) > self.used_bytes(state) / 4 && self.is_filling(state)
    }

    pub(crate) fn is_past_quarters(&self, quarters: u32, set: &Superblock) -> bool {
        self.used_bytes(set) > set.geometry.journal_bytes() / 4 * u64::from(quarters)
            || self.index.len > set.settings.journal_ranges / 4 * quarters
    }

    /// Whether writers have had to wait for the present drain.
    pub(crate) fn has_been_full(&self) -> bool {
        self.full || self.limit_bytes.is_some()
    }

    /// A drain has made room in a journal that had `used_bytes`. Writers that keep filling it get less
    /// each time, or the drain might never end.
    pub(crate) fn freed(&mut self, used_bytes: u64, least_bytes: u64) {
        if self.has_been_full() {
            self.limit_bytes = Some(least_bytes.max(used_bytes / 8 * 7));
        }
        self.full = false;
    }

    /// The members that have records which are not yet written.
    pub(crate) fn unwritten(&self) -> Slots {
        self.staged_members | self.writing_members
    }

    /// Whether a drain or a recovery may write any of a range. The index lacks the frames that are under
    /// way, and one that went out while the journal was being blocked.
    pub(crate) fn may_overlap(&mut self, member: usize, range: Range<MemberOffset>) -> bool {
        let overlaps = |record: Record| {
            record.member == member && record.offset < range.end && range.start < record.range().end
        };
        let mut staged = self.staged.iter().take(self.staged_count).copied();
        staged.any(overlaps)
            || (self.next != self.tail && self.history.last_frame().any(overlaps))
            || self
                .index
                .next(member, range.start)
                .is_some_and(|(start, _)| start < range.end)
    }

    pub(crate) fn has_staged(&self) -> bool {
        self.staged_count > 0
    }

    fn last_staged(&mut self) -> Option<&mut Record> {
        self.staged.get_mut(self.staged_count.checked_sub(1)?)
    }

    fn staged_bytes(&mut self) -> usize {
        self.last_staged()
            .map_or(0, |last| last.position.0 as usize + last.stored)
    }

    /// Adds one piece of a write to the staged frame, whose data is `data`. Gives the room for the
    /// piece's own, which zeroes do not need. md sends parity RAID's writes a page at a time, so a
    /// piece extends the last record if it can.
    pub(crate) fn stage<'a>(
        &mut self,
        piece: Record,
        data: &'a mut [u8],
        sector_bytes: usize,
        set: &Superblock,
    ) -> Result<&'a mut [u8], Refusal> {
        let follows =
            |last: &Record| (last.member, last.range().end) == (piece.member, piece.offset);
        let joins = self.is_open
            && piece.stored > 0
            && piece.offset % PIECE as u64 != 0
            && self.last_staged().is_some_and(|last| follows(last));
        if !joins {
            self.close_record(data, sector_bytes);
        }
        let (start, count) = (self.staged_bytes(), self.staged_count + usize::from(!joins));
        let frame_len = MAX_HEADER_BYTES + start + piece.stored;
        if count > MAX_RECORDS || frame_len > set.geometry.frame_bytes() {
            return Err(Refusal::FrameFull);
        }
        let ranges = self.index.len as usize + (count + self.writing_count) * RANGES_PER_RECORD;
        let used_bytes = set.journal_head.bytes_to(self.next + frame_len as u64);
        if ranges > set.settings.journal_ranges as usize
            || used_bytes
                > self
                    .limit_bytes
                    .unwrap_or(u64::MAX)
                    .min(set.geometry.journal_bytes())
        {
            // Records under way may turn out to add fewer ranges than was allowed for.
            let may_fit_later = self.unwritten() != Slots::NONE;
            self.full |= !may_fit_later;
            return Err(if may_fit_later {
                Refusal::FrameFull
            } else {
                Refusal::JournalFull
            });
        }
        let room = data.get_mut(start..start + piece.stored);
        let room = room.ok_or(Refusal::FrameFull)?;
        self.staged_count = count;
        self.staged_members |= only(piece.member);
        self.is_open = piece.stored > 0;
        let position = JournalPosition(start as u64);
        match self.last_staged() {
            Some(last) if joins => {
                (last.len, last.stored) = (last.len + piece.len, last.stored + piece.len)
            }
            Some(last) => *last = Record { position, ..piece },
            None => {}
        }
        Ok(room)
    }

    /// Stores no zeroes at the end of the last record. Small writes are mostly that.
    fn close_record(&mut self, data: &[u8], sector_bytes: usize) {
        let is_open = core::mem::take(&mut self.is_open);
        let Some(last) = self.last_staged().filter(|_| is_open) else {
            return;
        };
        let start = last.position.0 as usize;
        let stored = data.get(start..start + last.stored).unwrap_or(&[]);
        let used = stored
            .iter()
            .rposition(|&byte| byte != 0)
            .map_or(0, |at| at + 1);
        last.stored = last.stored.min(used.next_multiple_of(sector_bytes.max(1)));
    }

    /// Ends the staged frame. `buffer` has room for a header and then the frame's data. Gives the part
    /// of it to write at the tail, and [`Self::written`] must follow.
    pub(crate) fn seal(
        &mut self,
        buffer: &mut [u8],
        sector_bytes: usize,
        set: &Superblock,
        crc: Crc,
    ) -> Result<Range<usize>, Error> {
        let parts = buffer.split_at_mut_checked(MAX_HEADER_BYTES);
        let (room, data) = parts.ok_or(Error::NoMemory)?;
        self.close_record(data, sector_bytes);
        let data_len = self.staged_bytes();
        self.writing_count = core::mem::take(&mut self.staged_count);
        self.writing_members = core::mem::take(&mut self.staged_members);
        self.check_unblocked()?;
        let records = self.staged.get_mut(..self.writing_count).unwrap_or(&mut []);
        for record in records.iter_mut() {
            let start = record.position.0 as usize;
            record.crc = data.get(start..start + record.stored).map(crc);
        }
        let (position, flushed) = (self.tail, self.flushed);
        let stamp = Stamp {
            set,
            position,
            flushed,
        };
        let len =
            encode_header(room, stamp, records, &mut self.history, crc).ok_or(Error::NoMemory)?;
        self.next = set.geometry.frame_start(position + (len + data_len) as u64);
        Ok(MAX_HEADER_BYTES - len..MAX_HEADER_BYTES + data_len)
    }

    /// Indexes the frame. It counts only if nothing blocked the journal while it was written.
    pub(crate) fn written(&mut self) -> Result<(), Error> {
        (self.writing_count, self.writing_members) = (0, Slots::NONE);
        self.check_unblocked()?;
        self.tail = self.next;
        let mut outcome = Ok(());
        for record in self.history.last_frame() {
            outcome = outcome.and(self.index.record(&record));
            if let Some(written) = self.written.get_mut(record.member) {
                *written = self.tail;
            }
        }
        outcome.inspect_err(|_| self.block(Reason::Memory))
    }

    pub(crate) fn has_unflushed(&self, member: usize) -> bool {
        self.written
            .get(member)
            .is_some_and(|&end| end > self.flushed)
    }

    /// Gives `None` if there is nothing to flush.
    pub(crate) fn begin_flush(&self) -> Result<Option<FlushMark>, Error> {
        let (resets, tail) = (self.resets, self.tail);
        self.check_unblocked()
            .map(|()| (self.flushed < tail).then_some(FlushMark { resets, tail }))
    }

    /// As [`Self::written`].
    pub(crate) fn flushed(&mut self, mark: FlushMark) -> Result<(), Error> {
        self.check_unblocked()?;
        if mark.resets == self.resets {
            self.flushed = self.flushed.max(mark.tail);
        }
        Ok(())
    }

    /// The records from a recent frame on.
    pub(crate) fn recall(&self, set: &Superblock, from: JournalPosition) -> Option<Stretch<'_>> {
        let recalled = self.history.recall(&set.geometry, from..self.tail);
        recalled.filter(|_| from < self.tail)
    }
}
