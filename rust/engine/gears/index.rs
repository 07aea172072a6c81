// SPDX-License-Identifier: GPL-2.0

//! The ranges of sleeping members whose newest data is in the journal.

use super::address::{JournalPosition, MemberOffset};
use super::record::{key, split_key, Record};
use super::Error;

/// A range of a member. Its key in the map is its end.
#[derive(Clone, Copy, Debug)]
pub struct Span {
    pub(crate) len: u32,
    pub(crate) is_zeroes: bool,
    /// Where its data lies in the journal. For zeroes, the position of their record.
    pub(crate) position: JournalPosition,
}

impl Span {
    fn last(self, len: u64) -> Self {
        let skip = if self.is_zeroes {
            0
        } else {
            u64::from(self.len) - len
        };
        Self {
            len: len as u32,
            position: self.position + skip,
            ..self
        }
    }
}

/// An ordered map: a red-black tree in the kernel.
pub trait SpanMap: Default {
    /// Adds or replaces an entry.
    fn insert(&mut self, key: u64, span: Span) -> Result<(), Error>;
    /// Removes an entry.
    fn remove(&mut self, key: u64);
    /// The entry with the least key that is at least `key`.
    fn first_from(&mut self, key: u64) -> Option<(u64, Span)>;
}

/// Where the start of a range is to be read.
pub(crate) enum Source {
    Journal(Span),
    /// The member's own disk, or a replica of it.
    Below {
        len: u64,
    },
}

#[derive(Default)]
pub(crate) struct Index<M> {
    map: M,
    pub(crate) len: u32,
    /// An allocation failed, so ranges are missing and the index must not be read.
    pub(crate) is_broken: bool,
}

impl<M: SpanMap> Index<M> {
    /// Lays a record over whatever it overlaps.
    pub(crate) fn record(&mut self, record: &Record) -> Result<(), Error> {
        let zeroes = (record.stored, record.len - record.stored, true);
        let parts = [(0, record.stored, false), zeroes].into_iter();
        let outcome = parts
            .filter(|part| part.1 > 0)
            .try_for_each(|(skip, len, is_zeroes)| {
                let span = Span {
                    len: len as u32,
                    is_zeroes,
                    position: record.position,
                };
                self.overlay(record.member, record.offset + skip as u64, span)
            });
        self.is_broken |= outcome.is_err();
        outcome
    }

    fn overlay(&mut self, member: usize, offset: MemberOffset, span: Span) -> Result<(), Error> {
        let start = key(member, offset);
        let end = start + u64::from(span.len);
        while let Some((old_end, old)) = self.map.first_from(start + 1) {
            let old_start = old_end - u64::from(old.len);
            if old_start >= end {
                break;
            }
            if old_end > end {
                self.map.insert(old_end, old.last(old_end - end))?;
            } else {
                self.remove(old_end);
            }
            if old_start < start {
                let len = (start - old_start) as u32;
                self.add(start, Span { len, ..old })?;
            }
        }
        self.add(end, span)
    }

    fn add(&mut self, key: u64, span: Span) -> Result<(), Error> {
        self.map.insert(key, span)?;
        self.len += 1;
        Ok(())
    }

    fn remove(&mut self, key: u64) {
        self.map.remove(key);
        self.len = self.len.saturating_sub(1);
    }

    /// The first journalled range of `member` that ends after `offset`, with its start.
    pub(crate) fn next(
        &mut self,
        member: usize,
        offset: MemberOffset,
    ) -> Option<(MemberOffset, Span)> {
        let (end, span) = self.map.first_from(key(member, offset) + 1)?;
        let (owner, start) = split_key(end - u64::from(span.len));
        (owner == member).then_some((start, span))
    }

    pub(crate) fn source(&mut self, member: usize, offset: MemberOffset) -> Source {
        match self.next(member, offset) {
            Some((start, span)) if start <= offset => {
                Source::Journal(span.last(start + u64::from(span.len) - offset))
            }
            Some((start, _)) => Source::Below {
                len: start - offset,
            },
            None => Source::Below { len: u64::MAX },
        }
    }

    /// Whether one range, of the frame at `later` or of one after it, covers a whole record.
    pub(crate) fn covers(&mut self, record: &Record, later: JournalPosition) -> bool {
        let source = self.source(record.member, record.offset);
        matches!(source, Source::Journal(span) if span.len as usize >= record.len && span.position > later)
    }

    /// Whether the journal may have a write for a member.
    pub(crate) fn may_hold(&mut self, member: usize) -> bool {
        self.is_broken || self.next(member, MemberOffset::START).is_some()
    }

    /// Looks at up to `count` of a member's ranges from `offset` on, and forgets those of frames
    /// before `position`. Gives the offset to go on from, if there may be more.
    pub(crate) fn release(
        &mut self,
        member: usize,
        mut offset: MemberOffset,
        position: JournalPosition,
        count: usize,
    ) -> Option<MemberOffset> {
        for _ in 0..count {
            let (start, span) = self.next(member, offset)?;
            offset = start + u64::from(span.len);
            if span.position <= position {
                self.remove(key(member, offset));
            }
        }
        Some(offset)
    }
}
