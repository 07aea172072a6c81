// SPDX-License-Identifier: GPL-2.0

//! Which regions of a member have changed since its replicas were made.
//!
//! A bitmap of atomics, so that a write's completion can mark it without a lock or an allocation.

use core::sync::atomic::{AtomicU64, Ordering::SeqCst};

/// The words in one member's map.
pub const WORDS: usize = 1024;
pub(crate) const REGIONS: u64 = WORDS as u64 * 64;

/// One member's map.
pub struct StaleMap<'a> {
    /// [`WORDS`] words.
    pub words: &'a [AtomicU64],
    /// From `Geometry::region_bytes`.
    pub region_bytes: u64,
}

impl StaleMap<'_> {
    /// Marks a range. Call it after the write completes, or a copy could clear the mark first.
    pub fn mark(&self, offset: u64, len: u64) {
        if len == 0 {
            return;
        }
        for region in offset / self.region_bytes..(offset + len).div_ceil(self.region_bytes) {
            if let Some(word) = self.words.get((region / 64) as usize) {
                word.fetch_or(1 << (region % 64), SeqCst);
            }
        }
    }

    /// Clears the first mark at or after `offset`, and gives its region's start.
    pub(crate) fn take_from(&self, offset: u64) -> Option<u64> {
        let first = offset.div_ceil(self.region_bytes);
        let mut wanted = u64::MAX << (first % 64);
        for (at, word) in self.words.iter().enumerate().skip((first / 64) as usize) {
            let marks = word.load(SeqCst) & core::mem::replace(&mut wanted, u64::MAX);
            if marks != 0 {
                let bit = u64::from(marks.trailing_zeros());
                word.fetch_and(!(1 << bit), SeqCst);
                return Some((at as u64 * 64 + bit) * self.region_bytes);
            }
        }
        None
    }

    pub(crate) fn bytes(&self) -> u64 {
        let regions: u64 = self
            .words
            .iter()
            .map(|word| u64::from(word.load(SeqCst).count_ones()))
            .sum();
        regions * self.region_bytes
    }
}
