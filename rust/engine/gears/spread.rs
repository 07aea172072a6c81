// SPDX-License-Identifier: GPL-2.0

//! Guesses whether a miss under a volume will be followed by misses on other members. It does no I/O.
//!
//! A file is striped, so its reads would each wait for another disk unless all wake together. But where
//! misses keep coming alone, that only spends every disk's cycles.

/// Misses this close together are one piece of work.
const CLOSE_MS: u64 = 5000;
/// A read this long is taken for part of a file that goes on.
const LONG_BYTES: u64 = 64 << 10;
/// After this many in a row that have stayed on one member, the next is expected to.
const LONE_MISSES: u8 = 2;

#[derive(Default)]
pub(crate) struct Spread {
    /// The last member that was missed, and when that read was, or will be, served.
    last: Option<(usize, u64)>,
    /// The pieces of work since one has spread, with the present one.
    lone: u8,
}

impl Spread {
    /// `wait_ms` is how long the read has yet to wait for its disk.
    pub(crate) fn note_miss(&mut self, member: usize, len: u64, now_ms: u64, wait_ms: u64) {
        self.lone = match self.last.filter(|last| now_ms < last.1 + CLOSE_MS) {
            _ if len >= LONG_BYTES => 0,
            Some((last, _)) if last != member => 0,
            Some(_) => self.lone,
            None => self.lone.saturating_add(1),
        };
        self.last = Some((member, now_ms + wait_ms));
    }

    /// Whether the last miss was of another member, and was served since then.
    pub(crate) fn has_missed_since(&self, since_ms: u64, member: usize) -> bool {
        self.last
            .is_some_and(|last| last.0 != member && last.1 > since_ms)
    }

    pub(crate) fn is_expected(&self) -> bool {
        self.lone <= LONE_MISSES
    }
}
