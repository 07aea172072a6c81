// SPDX-License-Identifier: GPL-2.0

//! A journal record: one write to a sleeping member, and where its data lies.

use super::address::{JournalPosition, MemberOffset};
use super::codec::{Crc, Reader, Writer, SECTOR};
use super::layout::{piece_len, Geometry};
use core::ops::Range;

/// The space that a record takes in a frame's header.
pub(crate) const RECORD_BYTES: usize = 24;
const MEMBER_SHIFT: u32 = 56;

/// A member and an offset as one number, which sorts by both.
pub(crate) fn key(member: usize, offset: MemberOffset) -> u64 {
    ((member as u64) << MEMBER_SHIFT) | offset.0
}

/// The reverse of [`key`].
pub(crate) fn split_key(key: u64) -> (usize, MemberOffset) {
    (
        (key >> MEMBER_SHIFT) as usize,
        MemberOffset(key & ((1 << MEMBER_SHIFT) - 1)),
    )
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Record {
    pub(crate) member: usize,
    pub(crate) offset: MemberOffset,
    pub(crate) len: usize,
    /// How much of it has data in the journal. The rest is zeroes.
    pub(crate) stored: usize,
    /// Where that data starts. It lies after the start of the record's frame, and not after its end.
    pub(crate) position: JournalPosition,
    /// Of that data, if it is known.
    pub(crate) crc: Option<u32>,
}

impl Record {
    pub(crate) fn range(&self) -> Range<MemberOffset> {
        self.offset..self.offset + self.len as u64
    }

    /// Whether `data` starts with what the record stored.
    pub(crate) fn matches(&self, data: &[u8], crc: Crc) -> bool {
        self.stored == 0 || (self.crc.is_some() && data.get(..self.stored).map(crc) == self.crc)
    }

    pub(crate) fn encode(&self, out: &mut Writer<'_>) {
        out.u64(key(self.member, self.offset));
        out.u64(self.position.0);
        out.u16((self.len / SECTOR) as u16);
        out.u16((self.stored / SECTOR) as u16);
        out.u32(self.crc.unwrap_or(0));
    }

    /// Reads a list of records, without checking them.
    pub(crate) fn decode_all(list: &[u8]) -> impl Iterator<Item = Self> + Clone + '_ {
        list.chunks_exact(RECORD_BYTES).map(|bytes| {
            let mut input = Reader(bytes);
            let (member, offset) = split_key(input.u64());
            Self {
                member,
                offset,
                position: JournalPosition(input.u64()),
                len: usize::from(input.u16()) * SECTOR,
                stored: usize::from(input.u16()) * SECTOR,
                crc: Some(input.u32()),
            }
        })
    }

    /// Whether it is one piece of a member, with its data within `frames`.
    pub(crate) fn is_sound(&self, geometry: &Geometry, frames: &Range<JournalPosition>) -> bool {
        self.len > 0
            && self.len == piece_len(self.offset, self.len as u64)
            && self.stored <= self.len
            && (self.offset.0 | self.len as u64 | self.position.0) % SECTOR as u64 == 0
            && self.offset.saturating_add(self.len as u64) <= geometry.address_limit(self.member)
            && self.position > frames.start
            && self.position <= frames.end
            && self.stored as u64 <= self.position.bytes_to(frames.end)
            && self.stored as u64 <= geometry.journal_run(self.position)
    }
}
