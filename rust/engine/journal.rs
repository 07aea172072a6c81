// SPDX-License-Identifier: GPL-2.0

//! The journal's records: a header block, then the data padded to whole blocks.

use super::codec::{seal, unseal, Crc};
use super::layout::{BLOCK, PIECE};
use super::superblock::Superblock;

/// The space that the largest record takes.
pub(crate) const MAX_RECORD_BYTES: usize = BLOCK + PIECE;
const MAGIC: [u8; 8] = *b"PARAIDJR";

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

    pub(crate) fn overlaps(&self, other: &Self) -> bool {
        self.member == other.member
            && self.offset < other.offset + other.len as u64
            && other.offset < self.offset + self.len as u64
    }

    pub(crate) fn encode(&self, header: &mut [u8], set: &Superblock, position: u64, crc: Crc) {
        seal(header, crc, |out| {
            out.bytes(&MAGIC);
            out.bytes(&set.uuid);
            out.u64(set.epoch);
            out.u64(position);
            out.u64(self.offset);
            out.u32(self.len as u32);
            out.u32(self.member as u32);
            out.u32(self.data_crc.is_some().into());
            out.u32(self.data_crc.unwrap_or(0));
            out.u32(self.flushed);
        });
    }

    /// Gives the record only if it was written at `position` in the set's current epoch.
    pub(crate) fn decode(header: &[u8], set: &Superblock, position: u64, crc: Crc) -> Option<Self> {
        let mut input = header.starts_with(&MAGIC).then(|| unseal(header, crc))??;
        let current = input.bytes() == MAGIC
            && input.bytes() == set.uuid
            && input.u64() == set.epoch
            && input.u64() == position;
        let (offset, len, member) = (input.u64(), input.u32() as usize, input.u32() as usize);
        let record = Self {
            member,
            offset,
            len,
            data_crc: (input.u32() == 1).then_some(input.u32()),
            flushed: input.u32(),
        };
        let sound = current
            && member < set.geometry.disks()
            && (1..=PIECE).contains(&len)
            && (offset | len as u64) % 512 == 0
            && offset.checked_add(len as u64)? <= set.geometry.member_bytes()
            && position + record.stored_len() as u64 <= set.geometry.journal_bytes();
        sound.then_some(record)
    }
}
