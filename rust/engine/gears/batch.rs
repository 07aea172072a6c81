// SPDX-License-Identifier: GPL-2.0

//! Journal records that are replayed together: sorted by place, with only the newest data of each
//! sector. It does no I/O.

use super::address::{JournalPosition, MemberOffset};
use super::record::{key, split_key, Record};
use super::Error;
use crate::engine::common::memory::{table, Table};
use crate::engine::common::sort::sort_by_key;
use core::ops::Range;

/// What a range is to hold.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum Content {
    /// The data at this offset of the buffer.
    Buffer(u32),
    #[default]
    Zeroes,
    /// Data of which no good copy is left.
    Lost,
}

/// A range of a member. It crosses no piece boundary.
#[derive(Clone, Copy, Default)]
pub(crate) struct Change {
    /// The member and the offset, so that changes sort by both.
    key: u64,
    len: u32,
    /// The greater is newer.
    order: u32,
    pub(crate) content: Content,
    /// Where its record's frame starts, and where that record's data does.
    pub(crate) frame: JournalPosition,
    position: JournalPosition,
}

impl Change {
    pub(crate) fn member(&self) -> usize {
        split_key(self.key).0
    }

    pub(crate) fn offset(&self) -> MemberOffset {
        split_key(self.key).1
    }

    pub(crate) fn range(&self) -> Range<MemberOffset> {
        self.offset()..self.offset() + u64::from(self.len)
    }

    pub(crate) fn len(&self) -> usize {
        self.len as usize
    }

    fn end(&self) -> u64 {
        self.key + u64::from(self.len)
    }

    /// For the index, of a change as it was added.
    pub(crate) fn record(&self) -> Record {
        let len = self.len();
        Record {
            member: self.member(),
            offset: self.offset(),
            len,
            stored: if self.content == Content::Zeroes {
                0
            } else {
                len
            },
            position: self.position,
            crc: None,
        }
    }

    /// The part of it that lies in a range of its member.
    pub(crate) fn within(&self, range: Range<MemberOffset>) -> Self {
        let own = self.range();
        let start = range.start.clamp(own.start, own.end);
        let skip = start - own.start;
        Self {
            key: self.key + skip,
            len: (range.end.clamp(start, own.end) - start) as u32,
            content: match self.content {
                Content::Buffer(start) => Content::Buffer(start + skip as u32),
                other => other,
            },
            ..*self
        }
    }
}

#[derive(Default)]
pub(crate) struct Batch {
    changes: Table<Change>,
    len: usize,
    /// The journal was durable up to here, by the word of the batch's headers.
    pub(crate) flushed: JournalPosition,
    /// A mirror is left with a bad copy of one of its records.
    pub(crate) has_bad_copy: bool,
}

impl Batch {
    pub(crate) fn new(records: usize) -> Result<Self, Error> {
        let changes = table(2 * records, Change::default).ok_or(Error::NoMemory)?;
        Ok(Self {
            changes,
            ..Self::default()
        })
    }

    pub(crate) fn clear(&mut self) {
        (self.len, self.flushed, self.has_bad_copy) = Default::default();
    }

    /// How many more records it can take.
    pub(crate) fn room(&self) -> usize {
        (self.changes.len() - self.len) / 2
    }

    /// Adds a record that is newer than the others. `data` says what became of what it stored.
    pub(crate) fn push(&mut self, record: &Record, frame: JournalPosition, data: Content) {
        let key = key(record.member, record.offset);
        let zeroes = (record.stored, record.len - record.stored, Content::Zeroes);
        for (skip, len, content) in [(0, record.stored, data), zeroes] {
            if let Some(change) = self.changes.get_mut(self.len).filter(|_| len > 0) {
                *change = Change {
                    key: key + skip as u64,
                    len: len as u32,
                    order: self.len as u32,
                    content,
                    frame,
                    position: record.position,
                };
                self.len += 1;
            }
        }
    }

    /// In the order in which they were added, until they are sorted.
    pub(crate) fn changes(&self) -> &[Change] {
        self.changes.get(..self.len).unwrap_or(&[])
    }

    pub(crate) fn sort(&mut self) {
        let changes = self.changes.get_mut(..self.len).unwrap_or(&mut []);
        sort_by_key(changes, |change| change.key);
    }

    /// Of a sorted batch, the parts that nothing newer covers, ascending.
    pub(crate) fn newest(&self) -> impl Iterator<Item = Change> + '_ {
        let (mut rest, mut done) = (self.changes(), 0);
        core::iter::from_fn(move || {
            rest = rest.get(rest.iter().position(|change| change.end() > done)?..)?;
            let start = done.max(rest.first()?.key);
            let begun = rest.iter().take_while(|change| change.key <= start);
            let covering = begun.filter(|change| change.end() > start);
            let top = covering.max_by_key(|change| change.order)?;
            let mut later = rest.iter().take_while(|change| change.key < top.end());
            let newer = later.find(|change| change.key > start && change.order > top.order);
            done = newer.map_or(top.end(), |newer| newer.key);
            Some(top.within(split_key(start).1..split_key(done).1))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_sector_gets_its_newest_data_once_and_in_order() {
        fastrand::seed(1);
        for _ in 0..2000 {
            let (mut batch, mut model) = (Batch::new(30).unwrap(), [[None; 60]; 2]);
            for number in 0..fastrand::u32(..30) {
                let (member, offset, len) = (
                    fastrand::usize(..2),
                    fastrand::usize(..40),
                    fastrand::usize(1..20),
                );
                let stored = fastrand::usize(..=len);
                for at in 0..len {
                    let data = Content::Buffer(100 * number + at as u32);
                    model[member][offset + at] =
                        Some(if at < stored { data } else { Content::Zeroes });
                }
                let record = Record {
                    member,
                    offset: MemberOffset(offset as u64),
                    len,
                    stored,
                    ..Record::default()
                };
                batch.push(&record, JournalPosition(0), Content::Buffer(100 * number));
            }
            batch.sort();
            assert!(batch
                .newest()
                .is_sorted_by(|low, high| low.end() <= high.key));
            let mut seen = [[None; 60]; 2];
            for change in batch.newest() {
                for at in (0..change.len() as u64).map(|skip| change.offset() + skip) {
                    seen[change.member()][at.0 as usize] = Some(change.within(at..at + 1).content);
                }
            }
            assert!(seen == model);
        }
    }
}
