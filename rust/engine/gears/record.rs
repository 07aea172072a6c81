// SPDX-License-Identifier: GPL-2.0

//! The journal's records: a header block, then the data padded to whole blocks.

use super::address::JournalPosition;
use super::codec::{seal, unseal, Crc, Reader, Writer};
use super::layout::{BLOCK, PIECE};
use super::superblock::Superblock;
use core::ops::Range;

/// The space that the largest record takes.
pub(crate) const MAX_RECORD_BYTES: usize = BLOCK + PIECE;
const MAGIC: [u8; 8] = *b"PARAIDJR";
/// Each header describes this many records before it, so that a lost header's range is known.
const HISTORY_RECORDS: usize = 128;
const SUMMARY_BYTES: usize = 16;
pub(crate) const HISTORY_BYTES: usize = HISTORY_RECORDS * SUMMARY_BYTES;
/// Where the history starts in a header.
const HISTORY_OFFSET: usize = 68;
const HAS_DATA: u32 = 1 << 31;
const MEMBER_SHIFT: u32 = 56;

/// One write to a sleeping member.
#[derive(Clone, Copy, Default)]
pub(crate) struct Record {
    pub(crate) member: usize,
    pub(crate) offset: u64,
    pub(crate) len: usize,
    /// `None` for zeroes, which carry no data.
    pub(crate) data_crc: Option<u32>,
    /// Everything before this position was durable when the record was written.
    pub(crate) flushed: u32,
}

impl Record {
    /// The space that the record takes, header included.
    pub(crate) fn stored_len(&self) -> usize {
        BLOCK
            + self
                .data_crc
                .map_or(0, |_| self.len.next_multiple_of(BLOCK))
    }

    pub(crate) fn range(&self) -> Range<u64> {
        self.offset..self.offset + self.len as u64
    }

    pub(crate) fn overlaps(&self, other: &Self) -> bool {
        self.member == other.member
            && self.offset < other.offset + other.len as u64
            && other.offset < self.offset + self.len as u64
    }

    /// `history` is what [`Self::add_to_history`] made of the records before this one.
    pub(crate) fn encode(
        &self,
        header: &mut [u8],
        set: &Superblock,
        position: JournalPosition,
        history: &[u8],
        crc: Crc,
    ) {
        seal(header, crc, |out| {
            out.bytes(&MAGIC);
            out.bytes(&set.uuid);
            out.u64(set.epoch);
            out.u64(position.0);
            out.u64(self.offset);
            out.u32(self.len as u32);
            out.u32(self.member as u32);
            out.u32(self.data_crc.is_some().into());
            out.u32(self.data_crc.unwrap_or(0));
            out.u32(self.flushed);
            out.bytes(history);
        });
    }

    /// Notes the epoch's `number`th record, over the oldest.
    pub(crate) fn add_to_history(
        &self,
        history: &mut [u8],
        number: usize,
        position: JournalPosition,
    ) {
        let start = number % HISTORY_RECORDS * SUMMARY_BYTES;
        let mut out = Writer(history.get_mut(start..).unwrap_or(&mut []));
        out.u32(position.0 as u32);
        out.u32(self.len as u32 | self.data_crc.map_or(0, |_| HAS_DATA));
        out.u64(((self.member as u64) << MEMBER_SHIFT) | self.offset);
    }

    /// The history in a header that [`Self::decode`] accepts.
    pub(crate) fn history(header: &[u8]) -> &[u8] {
        let range = HISTORY_OFFSET..HISTORY_OFFSET + HISTORY_BYTES;
        header.get(range).unwrap_or(&[])
    }

    /// The record of `position`, without its checksum, if a history has it.
    pub(crate) fn recall(
        history: &[u8],
        set: &Superblock,
        position: JournalPosition,
    ) -> Option<Self> {
        history.chunks_exact(SUMMARY_BYTES).find_map(|summary| {
            let mut input = Reader(summary);
            let (at, len, place) = (input.u32(), input.u32(), input.u64());
            let record = Self {
                member: (place >> MEMBER_SHIFT) as usize,
                offset: place & ((1 << MEMBER_SHIFT) - 1),
                len: (len & !HAS_DATA) as usize,
                data_crc: (len & HAS_DATA != 0).then_some(0),
                flushed: 0,
            };
            (u64::from(at) == position.0 && record.is_sound(set, position)).then_some(record)
        })
    }

    /// Gives the record only if it was written at `position` in the set's current epoch.
    pub(crate) fn decode(
        header: &[u8],
        set: &Superblock,
        position: JournalPosition,
        crc: Crc,
    ) -> Option<Self> {
        let mut input = header.starts_with(&MAGIC).then(|| unseal(header, crc))??;
        let current = input.bytes() == MAGIC
            && input.bytes() == set.uuid
            && input.u64() == set.epoch
            && input.u64() == position.0;
        let (offset, len, member) = (input.u64(), input.u32() as usize, input.u32() as usize);
        let record = Self {
            member,
            offset,
            len,
            data_crc: (input.u32() == 1).then_some(input.u32()),
            flushed: input.u32(),
        };
        (current && record.is_sound(set, position)).then_some(record)
    }

    fn is_sound(&self, set: &Superblock, position: JournalPosition) -> bool {
        self.member < set.geometry.disks()
            && (1..=PIECE).contains(&self.len)
            && (self.offset | self.len as u64) % 512 == 0
            && self.offset.saturating_add(self.len as u64) <= set.geometry.member_bytes()
            && position + self.stored_len() as u64 <= set.geometry.journal_end()
    }
}
