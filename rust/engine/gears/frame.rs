// SPDX-License-Identifier: GPL-2.0

//! The journal's frames: a header that lists records, then their data, in whole blocks.
//!
//! A header also lists some records of the frames before it, so that a lost header costs nothing.

use super::address::JournalPosition;
use super::codec::{seal, unseal, Crc, Reader, Writer, SECTOR};
use super::frame_v1;
use super::layout::{Geometry, BLOCK};
use super::record::{Record, RECORD_BYTES};
use super::superblock::Superblock;
use super::Error;
use crate::engine::common::memory::{table, Table};
use core::ops::Range;

const MAGIC: [u8; 8] = *b"PARAIDJF";
const FIELD_BYTES: usize = 64;
const CHECKSUM_BYTES: usize = 4;
/// The most records of a frame, and the most earlier ones that its header lists.
pub(crate) const MAX_RECORDS: usize = 128;
/// The most that a header takes, with the padding of its frame.
pub(crate) const MAX_HEADER_BYTES: usize = 3 * BLOCK;

/// The records of the last frames, oldest first, as a header lists them.
#[derive(Default)]
pub(crate) struct History {
    list: Table<u8>,
    count: usize,
    /// How many of them the last frame had.
    in_last_frame: usize,
    /// The position of the newest record that has been forgotten.
    forgotten: JournalPosition,
}

impl History {
    pub(crate) fn new() -> Result<Self, Error> {
        Ok(Self {
            list: table(4 * MAX_RECORDS * RECORD_BYTES, || 0).ok_or(Error::NoMemory)?,
            ..Self::default()
        })
    }

    /// Forgets every record. The next frame starts at `position`.
    pub(crate) fn clear(&mut self, position: JournalPosition) {
        (self.count, self.in_last_frame, self.forgotten) = (0, 0, position);
    }

    /// The last `count` records.
    fn last(&self, count: usize) -> Listed<'_> {
        let all = self.list.get(..self.count * RECORD_BYTES).unwrap_or(&[]);
        let (older, list) = all.split_at(self.count.saturating_sub(count) * RECORD_BYTES);
        let newest = older
            .rchunks(RECORD_BYTES)
            .flat_map(Record::decode_all)
            .next();
        let omitted = newest.map_or(self.forgotten, |record| record.position);
        Listed { list, omitted }
    }

    pub(crate) fn last_frame(&self) -> impl Iterator<Item = Record> + '_ {
        Record::decode_all(self.last(self.in_last_frame).list)
    }

    /// The records of some recent frames, if it has them all.
    pub(crate) fn recall(
        &self,
        geometry: &Geometry,
        frames: Range<JournalPosition>,
    ) -> Option<Stretch<'_>> {
        self.last(MAX_RECORDS).stretch(geometry, frames)
    }

    fn push_frame(&mut self, records: &[u8]) {
        if (self.count + MAX_RECORDS) * RECORD_BYTES > self.list.len() {
            self.forgotten = self.last(MAX_RECORDS).omitted;
            let end = self.count * RECORD_BYTES;
            self.count = self.count.min(MAX_RECORDS);
            self.list
                .copy_within(end - self.count * RECORD_BYTES..end, 0);
        }
        let free = self.list.get_mut(self.count * RECORD_BYTES..);
        Writer(free.unwrap_or(&mut [])).bytes(records);
        self.in_last_frame = records.len() / RECORD_BYTES;
        self.count += self.in_last_frame;
    }
}

/// The records that came last before some frame.
#[derive(Clone, Copy)]
struct Listed<'a> {
    list: &'a [u8],
    /// The position of the newest record before them, or 0.
    omitted: JournalPosition,
}

impl<'a> Listed<'a> {
    /// The records of some frames, if it has them all.
    fn stretch(self, geometry: &Geometry, frames: Range<JournalPosition>) -> Option<Stretch<'a>> {
        let records = Record::decode_all(self.list);
        let before = |frame| {
            records
                .clone()
                .take_while(|old| old.position <= frame)
                .count()
                * RECORD_BYTES
        };
        let list = self.list.get(before(frames.start)..before(frames.end))?;
        let is_sound = Record::decode_all(list).all(|record| record.is_sound(geometry, &frames));
        (self.omitted <= frames.start && is_sound).then_some(Stretch {
            list,
            single: None,
            next: frames.end,
        })
    }
}

/// The records of one frame, or of several in a row.
#[derive(Clone, Copy)]
pub(crate) struct Stretch<'a> {
    list: &'a [u8],
    /// Format 1 has one record to a frame.
    single: Option<Record>,
    /// Where the frame after them starts.
    pub(crate) next: JournalPosition,
}

impl<'a> Stretch<'a> {
    fn of_one(record: Record) -> Self {
        Self {
            list: &[],
            single: Some(record),
            next: record.position + record.stored.next_multiple_of(BLOCK) as u64,
        }
    }

    /// In the order in which they were written.
    pub(crate) fn records(&self) -> impl Iterator<Item = Record> + Clone + 'a {
        Record::decode_all(self.list).chain(self.single)
    }
}

/// A header that was written at its position in the set's current epoch.
#[derive(Clone, Copy)]
pub(crate) struct Header<'a> {
    pub(crate) position: JournalPosition,
    /// Everything before this position was durable when it was written.
    pub(crate) flushed: JournalPosition,
    pub(crate) own: Stretch<'a>,
    pub(crate) frame_len: usize,
    earlier: Earlier<'a>,
}

#[derive(Clone, Copy)]
enum Earlier<'a> {
    Listed(Listed<'a>),
    Format1(&'a [u8]),
}

/// For a model disk that keeps no data: how much of a frame's start lists its own records, and how
/// long its header is.
pub fn header_sizes(frame: &[u8]) -> (usize, usize) {
    let mut input = Reader::at(frame, FIELD_BYTES - 8);
    let (len, count) = (usize::from(input.u16()), usize::from(input.u16()));
    (FIELD_BYTES + count * RECORD_BYTES, len * SECTOR)
}

/// Whether a frame was left beyond the journal's end when that went on.
fn is_void(frame: &[u8], set: &Superblock, position: JournalPosition) -> bool {
    position >= set.resumed.position
        && Reader::at(frame, FIELD_BYTES - 2).u16() != set.resumed.count
}

impl<'a> Header<'a> {
    /// The length of the header that starts with this block, if it may be that of `position`.
    pub(crate) fn len_at(
        block: &[u8],
        set: &Superblock,
        position: JournalPosition,
    ) -> Option<usize> {
        let mut input = Reader(block);
        let magic = input.bytes();
        let is_current =
            (input.bytes(), input.u64(), input.u64()) == (set.uuid, set.epoch, position.0);
        let len = match magic {
            MAGIC if is_void(block, set, position) => 0,
            MAGIC => header_sizes(block).1,
            frame_v1::MAGIC => BLOCK,
            _ => 0,
        };
        let most = set
            .geometry
            .journal_run(position)
            .min(MAX_HEADER_BYTES as u64);
        (is_current && (1..=most).contains(&(len as u64))).then_some(len)
    }

    /// Reads the header at the start of `bytes`.
    pub(crate) fn decode(
        bytes: &'a [u8],
        set: &Superblock,
        position: JournalPosition,
        crc: Crc,
    ) -> Option<Self> {
        let (len, geometry) = (Self::len_at(bytes, set, position)?, &set.geometry);
        let Reader(body) = unseal(bytes.get(..len)?, crc)?;
        if body.starts_with(&frame_v1::MAGIC) {
            let (record, flushed) = frame_v1::decode(body, geometry, position)?;
            let own = Stretch::of_one(record);
            return Some(Self {
                position,
                flushed,
                own,
                frame_len: position.bytes_to(own.next) as usize,
                earlier: Earlier::Format1(body),
            });
        }
        let mut input = Reader::at(body, 40);
        let [flushed, omitted] = [(); 2].map(|()| JournalPosition(input.u64()));
        let [_, count, earlier] = [(); 3].map(|()| usize::from(input.u16()));
        let (list, rest) = body
            .get(FIELD_BYTES..)?
            .split_at_checked(count * RECORD_BYTES)?;
        let most = geometry
            .journal_run(position)
            .min(geometry.frame_bytes() as u64);
        let (frame, mut end) = (position..position + most, position + len as u64);
        for record in Record::decode_all(list) {
            (record.position == end && record.is_sound(geometry, &frame)).then_some(())?;
            end = end + record.stored as u64;
        }
        let is_sound = count.max(earlier) <= MAX_RECORDS && end.0 % BLOCK as u64 == 0;
        is_sound.then_some(Self {
            position,
            flushed,
            own: Stretch {
                list,
                single: None,
                next: geometry.frame_start(end),
            },
            frame_len: position.bytes_to(end) as usize,
            earlier: Earlier::Listed(Listed {
                list: rest.get(..earlier * RECORD_BYTES)?,
                omitted,
            }),
        })
    }

    /// The records from the earlier frame at `from` on, if the header lists all of that frame's.
    pub(crate) fn recall(&self, geometry: &Geometry, from: JournalPosition) -> Option<Stretch<'a>> {
        match self.earlier {
            Earlier::Listed(listed) => listed.stretch(geometry, from..self.position),
            Earlier::Format1(body) => frame_v1::recall(body, geometry, from).map(Stretch::of_one),
        }
    }
}

/// What a new header says besides its records.
pub(crate) struct Stamp<'a> {
    pub(crate) set: &'a Superblock,
    pub(crate) position: JournalPosition,
    pub(crate) flushed: JournalPosition,
}

/// Writes the header of `records` at the end of `room`, and gives its length. Their positions count
/// from the start of their data. The header takes up the frame's padding, and fills it with history.
pub(crate) fn encode_header(
    room: &mut [u8],
    stamp: Stamp<'_>,
    records: &[Record],
    history: &mut History,
    crc: Crc,
) -> Option<usize> {
    let data_len: usize = records.iter().map(|record| record.stored).sum();
    let own_len = FIELD_BYTES + records.len() * RECORD_BYTES;
    let least = own_len + history.in_last_frame * RECORD_BYTES + CHECKSUM_BYTES;
    let len = (least + data_len).next_multiple_of(BLOCK) - data_len;
    let earlier = history.last(MAX_RECORDS.min((len - own_len - CHECKSUM_BYTES) / RECORD_BYTES));
    let header = room.get_mut(room.len().checked_sub(len)?..)?;
    seal(header, crc, |out| {
        out.bytes(&MAGIC);
        out.bytes(&stamp.set.uuid);
        out.u64(stamp.set.epoch);
        out.u64(stamp.position.0);
        out.u64(stamp.flushed.0);
        out.u64(earlier.omitted.0);
        let counts = [
            len / SECTOR,
            records.len(),
            earlier.list.len() / RECORD_BYTES,
            stamp.set.resumed.count.into(),
        ];
        counts.into_iter().for_each(|count| out.u16(count as u16));
        for record in records {
            let position = stamp.position + len as u64 + record.position.0;
            Record {
                position,
                ..*record
            }
            .encode(out);
        }
        out.bytes(earlier.list);
    });
    history.push_frame(header.get(FIELD_BYTES..own_len)?);
    Some(len)
}
