// SPDX-License-Identifier: GPL-2.0

//! The ranges of sleeping members whose newest data is in the journal.

use super::Error;

/// A range of a member. Its key in the map is its end.
#[derive(Clone, Copy, Debug)]
pub struct Span {
    pub(crate) len: u64,
    /// Where its data lies in the journal; `None` for zeroes.
    pub(crate) position: Option<u64>,
}

impl Span {
    fn last(self, len: u64) -> Self {
        Self {
            len,
            position: self.position.map(|position| position + self.len - len),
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
    Replica { len: u64 },
}

#[derive(Default)]
pub(crate) struct Index<M>(M);

fn key(member: usize, offset: u64) -> u64 {
    ((member as u64) << 56) | offset
}

impl<M: SpanMap> Index<M> {
    /// Lays `span` over whatever it overlaps. After an error the index must not be read.
    pub(crate) fn record(&mut self, member: usize, offset: u64, span: Span) -> Result<(), Error> {
        let start = key(member, offset);
        let end = start + span.len;
        while let Some((old_end, old)) = self.0.first_from(start + 1) {
            let old_start = old_end - old.len;
            if old_start >= end {
                break;
            }
            if old_end > end {
                self.0.insert(old_end, old.last(old_end - end))?;
            } else {
                self.0.remove(old_end);
            }
            if old_start < start {
                self.0.insert(
                    start,
                    Span {
                        len: start - old_start,
                        ..old
                    },
                )?;
            }
        }
        self.0.insert(end, span)
    }

    pub(crate) fn source(&mut self, member: usize, offset: u64) -> Source {
        let start = key(member, offset);
        match self.0.first_from(start + 1) {
            Some((end, span)) if end - span.len <= start => Source::Journal(span.last(end - start)),
            Some((end, span)) => Source::Replica {
                len: end - span.len - start,
            },
            None => Source::Replica { len: u64::MAX },
        }
    }

    /// Forgets the members that are awake in `gear`.
    pub(crate) fn release(&mut self, gear: usize) {
        while let Some((end, _)) = self.0.first_from(0).filter(|(end, _)| *end < key(gear, 0)) {
            self.0.remove(end);
        }
    }
}
