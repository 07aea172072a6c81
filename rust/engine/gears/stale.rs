// SPDX-License-Identifier: GPL-2.0

//! Which regions of a member have changed since its replicas were made.
//!
//! A bitmap of atomics, so that a write's completion can mark it without a lock or an allocation.

use super::address::MemberOffset;
use super::layout::PIECE;
use core::sync::atomic::{AtomicU64, Ordering::SeqCst};

/// One member's map.
pub struct StaleMap<'a> {
    /// One bit for each region.
    pub words: &'a [AtomicU64],
    /// The span that one bit covers: a power of two.
    pub region_bytes: u64,
}

impl<'a> StaleMap<'a> {
    /// For a slot that has no member.
    pub(crate) const EMPTY: Self = Self {
        words: &[],
        region_bytes: PIECE as u64,
    };

    /// Spreads `words` over a member as finely as is useful.
    pub fn over(words: &'a [AtomicU64], member_bytes: u64) -> Self {
        Self {
            words,
            region_bytes: region_bytes(member_bytes, words.len().max(1) as u64 * 64),
        }
    }

    /// Spares the direct route a division.
    fn shift(&self) -> u32 {
        self.region_bytes.trailing_zeros().min(63)
    }

    /// The start of the region that holds `offset`.
    pub(crate) fn region_start(&self, offset: MemberOffset) -> MemberOffset {
        MemberOffset(offset.0 >> self.shift() << self.shift())
    }

    /// Whether a region starts at `offset`.
    pub(crate) fn is_boundary(&self, offset: MemberOffset) -> bool {
        offset.0.trailing_zeros() >= self.shift()
    }

    /// Each word that a range touches, with the range's bits in it.
    fn spread(&self, offset: MemberOffset, len: u64) -> impl Iterator<Item = (&'a AtomicU64, u64)> {
        let first = offset.0 >> self.shift();
        let last = offset.0.saturating_add(len).saturating_sub(1) >> self.shift();
        let words = self.words;
        (first / 64..last / 64 + u64::from(len > 0))
            .take_while(move |_| len > 0)
            .map_while(move |at| {
                let low = first.saturating_sub(at * 64);
                let high = (last - at * 64).min(63);
                let bits = (u64::MAX << low) & (u64::MAX >> (63 - high));
                Some((words.get(at as usize)?, bits))
            })
    }

    /// Marks a range. Call it after the write completes, or a copy could clear the mark first.
    pub fn mark(&self, offset: MemberOffset, len: u64) {
        for (word, bits) in self.spread(offset, len) {
            // Most writes find their mark set, and then need not own the cache line.
            if word.load(SeqCst) & bits != bits {
                word.fetch_or(bits, SeqCst);
            }
        }
    }

    pub(crate) fn any(&self, offset: MemberOffset, len: u64) -> bool {
        self.spread(offset, len)
            .any(|(word, bits)| word.load(SeqCst) & bits != 0)
    }

    pub(crate) fn all(&self, offset: MemberOffset, len: u64) -> bool {
        self.spread(offset, len)
            .all(|(word, bits)| word.load(SeqCst) & bits == bits)
    }

    pub(crate) fn fill(&self) {
        self.words
            .iter()
            .for_each(|word| word.store(u64::MAX, SeqCst));
    }

    pub(crate) fn clear(&self) {
        self.words.iter().for_each(|word| word.store(0, SeqCst));
    }

    /// Word `at` of this map, as a map with regions of `region_bytes` would have it.
    pub(crate) fn coarse_word(&self, at: usize, region_bytes: u64) -> u64 {
        let start = MemberOffset(at as u64 * 64 * region_bytes);
        // Most of a large map is blank, and whole words need no masks.
        let count = (region_bytes >> self.shift()) as usize;
        let words = self
            .words
            .get(at * count..(at + 1) * count)
            .filter(|_| count > 0);
        let is_blank = match words {
            Some(words) => words.iter().all(|word| word.load(SeqCst) == 0),
            None => !self.any(start, 64 * region_bytes),
        };
        if is_blank {
            return 0;
        }
        let marked = (0..64).filter(|bit| self.any(start + bit * region_bytes, region_bytes));
        marked.fold(0, |word, bit| word | (1 << bit))
    }

    /// The reverse of [`Self::coarse_word`].
    pub(crate) fn mark_coarse(&self, at: usize, word: u64, region_bytes: u64, member_bytes: u64) {
        for bit in super::slots::ones(word) {
            let start = (at * 64 + bit) as u64 * region_bytes;
            self.mark(
                MemberOffset(start),
                region_bytes.min(member_bytes.saturating_sub(start)),
            );
        }
    }

    /// Clears the marks that a range touches.
    pub(crate) fn unmark(&self, offset: MemberOffset, len: u64) {
        for (word, bits) in self.spread(offset, len) {
            word.fetch_and(!bits, SeqCst);
        }
    }

    /// The start of the first marked region that starts at or after `offset`.
    pub(crate) fn first_from(&self, offset: MemberOffset) -> Option<MemberOffset> {
        let first = (offset.0 >> self.shift()) + u64::from(!self.is_boundary(offset));
        let mut wanted = u64::MAX << (first % 64);
        let mut words = self.words.iter().enumerate().skip((first / 64) as usize);
        words.find_map(|(at, word)| {
            let marks = word.load(SeqCst) & core::mem::replace(&mut wanted, u64::MAX);
            let bit = at as u64 * 64 + u64::from(marks.trailing_zeros());
            (marks != 0).then(|| MemberOffset(bit * self.region_bytes))
        })
    }

    pub(crate) fn word(&self, at: usize) -> u64 {
        self.words.get(at).map_or(0, |word| word.load(SeqCst))
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.first_from(MemberOffset::START).is_none()
    }

    /// Marks all that a map of any other fineness marks.
    pub(crate) fn mark_all(&self, other: &StaleMap<'_>, member_bytes: u64) {
        for (at, word) in other.words.iter().enumerate() {
            self.mark_coarse(at, word.load(SeqCst), other.region_bytes, member_bytes);
        }
    }

    pub(crate) fn bytes(&self) -> u64 {
        let regions: u64 = self
            .words
            .iter()
            .map(|word| word.load(SeqCst))
            .filter(|&word| word != 0)
            .map(|word| u64::from(word.count_ones()))
            .sum();
        regions * self.region_bytes
    }
}

/// The span of one of `regions` bits that cover a member.
pub(crate) fn region_bytes(member_bytes: u64, regions: u64) -> u64 {
    member_bytes
        .div_ceil(regions.max(1))
        .next_power_of_two()
        .max(PIECE as u64)
}
