// SPDX-License-Identifier: GPL-2.0

//! Collects ranges of a device. Many repeat or touch, and are joined as they come, to save memory.

use std::ops::Range;

#[derive(Default)]
pub struct Ranges {
    all: Vec<Range<u64>>,
    /// How many there were when they were last joined.
    joined: usize,
}

impl Ranges {
    pub fn push(&mut self, range: Range<u64>) {
        self.all.push(range);
        if self.all.len() > 2 * self.joined + 1024 {
            self.join();
        }
    }

    fn join(&mut self) {
        self.all.sort_by_key(|range| range.start);
        self.all.dedup_by(|next, kept| {
            let touches = next.start <= kept.end;
            if touches {
                kept.end = kept.end.max(next.end);
            }
            touches
        });
        self.joined = self.all.len();
    }

    /// Ascending, and none touches the next.
    pub fn into_sorted(mut self) -> Vec<Range<u64>> {
        self.join();
        self.all
    }
}

impl Extend<Range<u64>> for Ranges {
    fn extend<I: IntoIterator<Item = Range<u64>>>(&mut self, ranges: I) {
        ranges.into_iter().for_each(|range| self.push(range));
    }
}
