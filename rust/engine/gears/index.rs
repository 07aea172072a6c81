// SPDX-License-Identifier: GPL-2.0

//! The ranges of sleeping members whose newest data is in the journal.

use super::address::JournalPosition;
use super::Error;

/// A range of a member. Its key in the map is its end.
#[derive(Clone, Copy, Debug)]
pub struct Span {
    pub(crate) len: u64,
    /// Where its data lies in the journal; `None` for zeroes.
    pub(crate) position: Option<JournalPosition>,
}

impl Span {
    fn last(self, len: u64) -> Self {
        Self {
            len,
            position: self.position.map(|position| position + (self.len - len)),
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

fn key(member: usize, offset: u64) -> u64 {
    ((member as u64) << 56) | offset
}

impl<M: SpanMap> Index<M> {
    /// Lays `span` over whatever it overlaps, adding at most two ranges.
    pub(crate) fn record(&mut self, member: usize, offset: u64, span: Span) -> Result<(), Error> {
        let outcome = self.overlay(member, offset, span);
        self.is_broken |= outcome.is_err();
        outcome
    }

    fn overlay(&mut self, member: usize, offset: u64, span: Span) -> Result<(), Error> {
        let start = key(member, offset);
        let end = start + span.len;
        while let Some((old_end, old)) = self.map.first_from(start + 1) {
            let old_start = old_end - old.len;
            if old_start >= end {
                break;
            }
            if old_end > end {
                self.map.insert(old_end, old.last(old_end - end))?;
            } else {
                self.remove(old_end);
            }
            if old_start < start {
                let len = start - old_start;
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
    pub(crate) fn next(&mut self, member: usize, offset: u64) -> Option<(u64, Span)> {
        let (end, span) = self.map.first_from(key(member, offset) + 1)?;
        (end < key(member + 1, 0)).then(|| (end - span.len - key(member, 0), span))
    }

    pub(crate) fn source(&mut self, member: usize, offset: u64) -> Source {
        match self.next(member, offset) {
            Some((start, span)) if start <= offset => {
                Source::Journal(span.last(start + span.len - offset))
            }
            Some((start, _)) => Source::Below {
                len: start - offset,
            },
            None => Source::Below { len: u64::MAX },
        }
    }

    /// Whether the journal may have a write for a member.
    pub(crate) fn may_hold(&mut self, member: usize) -> bool {
        self.is_broken || self.next(member, 0).is_some()
    }

    /// Forgets a member.
    pub(crate) fn release(&mut self, member: usize) {
        while let Some((start, span)) = self.next(member, 0) {
            self.remove(key(member, start + span.len));
        }
    }
}
