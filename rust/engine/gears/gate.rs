// SPDX-License-Identifier: GPL-2.0

//! What a member's direct requests share with the engine. It takes no lock.

use super::layout::{Geometry, PIECE};
use super::queue::Op;
use super::stale::{self, StaleMap};
use super::write_cache::WriteCache;
use super::Error;
use crate::engine::common::memory::{table, Table};
use core::ops::Range;
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize, Ordering::*};

/// With its checksum, the write-intent map fills one sector.
pub(crate) const INTENT_WORDS: usize = 63;

/// 2 MiB for a member.
const MAX_STALE_WORDS: u64 = 1 << 18;
const HAS_LOST_RANGES: u32 = 1;
const OWES_FLUSH_ERROR: u32 = 2;
const LOG_LEN: usize = 256;
/// An entry of the access log packs a flag, a sector number and a count of sectors.
const COUNT_BITS: u32 = 16;
const IS_READ: u64 = 1 << 63;

/// One member's stale map, write-intent map, and access log.
pub struct Gate {
    /// What the member's disk has yet to flush.
    pub cache: WriteCache,
    /// The reasons for which the engine checks each request.
    diverted: AtomicU32,
    stale: Table<AtomicU64>,
    /// The regions that the disk itself says may differ from their replicas.
    intent: Table<AtomicU64>,
    /// What a bit of each map covers, worked out once and not for every write.
    stale_region_bytes: AtomicU64,
    intent_region_bytes: AtomicU64,
    logging: AtomicBool,
    access_log: Table<AtomicU64>,
    logged: AtomicUsize,
}

fn words(len: usize) -> Result<Table<AtomicU64>, Error> {
    table(len, || AtomicU64::new(0)).ok_or(Error::NoMemory)
}

fn map<'a>(words: &'a [AtomicU64], region_bytes: &AtomicU64) -> StaleMap<'a> {
    StaleMap {
        words,
        region_bytes: region_bytes.load(Relaxed),
    }
}

impl Gate {
    /// A gate for one slot of a set.
    pub fn new(geometry: &Geometry) -> Result<Self, Error> {
        let wanted = geometry.disk_bytes().div_ceil(64 * PIECE as u64);
        let stale_words = wanted.clamp(stale::WORDS as u64, MAX_STALE_WORDS);
        Self::with_stale_words(geometry, stale_words as usize)
    }

    /// As [`Self::new`]. Few words give a small disk the coarse regions of a large one.
    pub fn with_stale_words(geometry: &Geometry, stale_words: usize) -> Result<Self, Error> {
        let gate = Self {
            cache: WriteCache::default(),
            diverted: AtomicU32::new(0),
            stale: words(stale_words)?,
            intent: words(INTENT_WORDS)?,
            stale_region_bytes: AtomicU64::new(0),
            intent_region_bytes: AtomicU64::new(0),
            logging: AtomicBool::new(false),
            access_log: words(LOG_LEN)?,
            logged: AtomicUsize::new(0),
        };
        gate.resize(geometry.member_bytes());
        Ok(gate)
    }

    /// Whether a request on the direct route may go ahead. If not, it joins `Queue::Incoming`.
    pub fn admits(&self, op: Op, offset: u64, len: u64) -> bool {
        self.diverted.load(SeqCst) == 0 && (op == Op::Read || self.intent().all(offset, len))
    }

    /// Notes the end of a direct or forwarded request, good or bad, before anyone is told.
    pub fn completed(&self, op: Op, offset: u64, len: u64) {
        if op != Op::Read {
            map(&self.stale, &self.stale_region_bytes).mark(offset, len);
        }
        if matches!(op, Op::Read | Op::Write) && len > 0 && self.logging.load(Relaxed) {
            let sectors = (len >> 9).min((1 << COUNT_BITS) - 1);
            if let Some(entry) = self
                .access_log
                .get(self.logged.fetch_add(1, Relaxed) % LOG_LEN)
            {
                let read = if op == Op::Read { IS_READ } else { 0 };
                entry.store(read | ((offset >> 9) << COUNT_BITS) | sectors, Relaxed);
            }
        }
    }

    /// For `Platform::stale_words`.
    pub fn stale_words(&self) -> &[AtomicU64] {
        &self.stale
    }

    pub(crate) fn intent(&self) -> StaleMap<'_> {
        map(&self.intent, &self.intent_region_bytes)
    }

    /// No request may be in flight.
    pub(crate) fn resize(&self, member_bytes: u64) {
        let finest = |words| StaleMap::over(words, member_bytes).region_bytes;
        self.stale_region_bytes.store(finest(&self.stale), SeqCst);
        // Each new mark costs a flush, so small members get few regions.
        let least = (member_bytes / 64)
            .next_power_of_two()
            .clamp(4 << 20, 256 << 20);
        self.intent_region_bytes
            .store(finest(&self.intent).max(least), SeqCst);
    }

    pub(crate) fn guard_lost_ranges(&self, on: bool) {
        self.divert(HAS_LOST_RANGES, on);
    }

    /// Sets whether md's next flush is to fail, and tells whether it was before.
    pub(crate) fn owe_flush_error(&self, on: bool) -> bool {
        self.divert(OWES_FLUSH_ERROR, on)
    }

    /// Only the engine writes the reasons.
    fn divert(&self, reason: u32, on: bool) -> bool {
        let old = self.diverted.load(SeqCst);
        if (old & reason != 0) != on {
            self.diverted.store(old ^ reason, SeqCst);
        }
        old & reason != 0
    }

    pub(crate) fn log_accesses(&self, on: bool) {
        self.logging.store(on, Relaxed);
    }

    /// The entries since the last call. Under heavy load they are only the latest.
    pub(crate) fn take_accesses(&self) -> Range<usize> {
        let logged = self.logged.swap(0, Relaxed);
        logged.saturating_sub(LOG_LEN)..logged
    }

    /// A request's offset and length, and whether it read.
    pub(crate) fn access(&self, at: usize) -> Option<(u64, u64, bool)> {
        let entry = self.access_log.get(at % LOG_LEN)?.swap(0, Relaxed);
        let sectors = entry & ((1 << COUNT_BITS) - 1);
        let offset = ((entry & !IS_READ) >> COUNT_BITS) << 9;
        Some((offset, sectors << 9, entry & IS_READ != 0))
    }
}
