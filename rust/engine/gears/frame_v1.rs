// SPDX-License-Identifier: GPL-2.0

//! Reads the journal of format 1, in which each record has a header block of its own.

use super::address::{JournalPosition, MemberOffset};
use super::codec::Reader;
use super::layout::{Geometry, BLOCK};
use super::record::{split_key, Record};

pub(crate) const MAGIC: [u8; 8] = *b"PARAIDJR";
const FIELDS_OFFSET: usize = 40;
const HISTORY_OFFSET: usize = 68;
const HISTORY_RECORDS: usize = 128;
const SUMMARY_BYTES: usize = 16;
const HAS_DATA: u32 = 1 << 31;

/// Gives a header's record, and the position up to which the journal had been flushed.
pub(crate) fn decode(
    header: &[u8],
    geometry: &Geometry,
    at: JournalPosition,
) -> Option<(Record, JournalPosition)> {
    let mut input = Reader::at(header, FIELDS_OFFSET);
    let (offset, len, member) = (input.u64(), input.u32() as usize, input.u32() as usize);
    let record = Record {
        member,
        offset: MemberOffset(offset),
        len,
        stored: if input.u32() == 1 { len } else { 0 },
        position: at + BLOCK as u64,
        crc: Some(input.u32()),
    };
    let flushed = JournalPosition(input.u32().into());
    is_sound(&record, geometry, at).then_some((record, flushed))
}

/// The record whose header was `at` an earlier position, if this header describes it.
pub(crate) fn recall(header: &[u8], geometry: &Geometry, at: JournalPosition) -> Option<Record> {
    let summaries = header.get(HISTORY_OFFSET..)?.chunks_exact(SUMMARY_BYTES);
    summaries.take(HISTORY_RECORDS).find_map(|summary| {
        let mut input = Reader(summary);
        let (position, flagged, place) = (input.u32(), input.u32(), input.u64());
        let len = (flagged & !HAS_DATA) as usize;
        let (member, offset) = split_key(place);
        let record = Record {
            member,
            offset,
            len,
            stored: if flagged & HAS_DATA != 0 { len } else { 0 },
            position: at + BLOCK as u64,
            crc: None,
        };
        (u64::from(position) == at.0 && is_sound(&record, geometry, at)).then_some(record)
    })
}

/// That journal was no ring.
fn is_sound(record: &Record, geometry: &Geometry, at: JournalPosition) -> bool {
    record.is_sound(geometry, &(at..JournalPosition(geometry.journal_bytes())))
}
