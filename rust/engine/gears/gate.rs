// SPDX-License-Identifier: GPL-2.0

//! What a member's direct requests share with the engine. It takes no lock.

use super::address::MemberOffset;
use super::disguise::DISGUISE_END;
use super::hot_zone::extents;
use super::layout::{Geometry, HOT_EXTENT, MAX_DISKS};
use super::queue::{Op, Request, Ticket};
use super::stale::{region_bytes, StaleMap};
use super::write_cache::WriteCache;
use super::Error;
use crate::engine::common::memory::{table, Table};
use core::ops::Range;
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize, Ordering::*};

/// With its checksum, the write-intent map fills one sector.
pub(crate) const INTENT_WORDS: usize = 63;

/// 2 MiB for a member.
const MAX_STALE_WORDS: u64 = 1 << 18;
const CLOSED: u32 = 1;
const HAS_LOST_RANGES: u32 = 2;
const OWES_FLUSH_ERROR: u32 = 4;
/// More extents than a disk reads between two samples.
const LOG_LEN: usize = 4096;
/// An entry of the access log packs a flag, an extent's number and a count of extents.
const COUNT_BITS: u32 = 16;
const IS_READ: u64 = 1 << 63;

/// The ticket of the direct route. The others are two for each disk, which take turns, so that the
/// engine can wait for the requests so far without holding up new ones.
const DIRECT: usize = 2 * MAX_DISKS;

/// One member's route, requests in flight, stale map, write-intent map and access log.
pub struct Gate {
    /// What the member's disk has yet to flush.
    pub(crate) cache: WriteCache,
    /// The reasons for which the engine takes each request.
    diverted: AtomicU32,
    /// It also takes those that touch anything before this offset.
    direct_from: MemberOffset,
    /// By ticket.
    in_flight: Table<AtomicU32>,
    stale: Table<AtomicU64>,
    /// A write has ended since the engine last asked.
    written: AtomicBool,
    /// The regions that the disk itself says may have been written since its last checkpoint.
    intent: Table<AtomicU64>,
    /// What a bit of each map covers, worked out once and not for every write.
    stale_region_bytes: AtomicU64,
    intent_region_bytes: AtomicU64,
    logging: AtomicBool,
    access_log: Table<AtomicU64>,
    logged: AtomicUsize,
    /// The flag of the last entry, and the extent after its last.
    last_logged: AtomicU64,
}

fn words(len: usize) -> Result<Table<AtomicU64>, Error> {
    table(len, || AtomicU64::new(0)).ok_or(Error::NoMemory)
}

impl Gate {
    /// A closed gate for one member of a set. Its stale map also suits any larger member on that disk.
    pub fn new(geometry: &Geometry) -> Result<Self, Error> {
        let words_for = |bytes: u64| bytes.div_ceil(64 * region_bytes(bytes, 64 * MAX_STALE_WORDS));
        let stale_words = words_for(geometry.member_bytes()).max(words_for(geometry.disk_bytes()));
        Self::with_stale_words(geometry, stale_words as usize)
    }

    /// As [`Self::new`]. Few words give a small disk the coarse regions of a large one.
    pub fn with_stale_words(geometry: &Geometry, stale_words: usize) -> Result<Self, Error> {
        let gate = Self::with_tables(stale_words, INTENT_WORDS, LOG_LEN)?;
        gate.resize(geometry.member_bytes());
        Ok(gate)
    }

    /// A closed gate for a volume. It has no maps, and leaves the array's disguised start to the engine.
    pub fn for_volume() -> Result<Self, Error> {
        Ok(Self {
            direct_from: DISGUISE_END,
            ..Self::with_tables(0, 0, 0)?
        })
    }

    fn with_tables(stale_words: usize, intent_words: usize, log_len: usize) -> Result<Self, Error> {
        Ok(Self {
            direct_from: MemberOffset::START,
            cache: WriteCache::default(),
            diverted: AtomicU32::new(CLOSED),
            in_flight: table(DIRECT + 1, || AtomicU32::new(0)).ok_or(Error::NoMemory)?,
            stale: words(stale_words)?,
            written: AtomicBool::new(false),
            intent: words(intent_words)?,
            stale_region_bytes: AtomicU64::new(0),
            intent_region_bytes: AtomicU64::new(0),
            logging: AtomicBool::new(false),
            access_log: words(log_len)?,
            logged: AtomicUsize::new(0),
            last_logged: AtomicU64::new(0),
        })
    }

    /// Lets a request go straight to the member's own disk. Otherwise it joins `Queue::Incoming`.
    #[inline]
    pub fn admit(&self, request: &impl Request) -> Option<Ticket> {
        // Count it before the checks: then the engine waits for it, or it sees the gate closed.
        let (ticket, (offset, len)) = (self.count(DIRECT), request.range());
        let is_declared = || request.op() == Op::Read || self.intent().all(offset, len);
        if self.diverted.load(SeqCst) == 0
            && (offset >= self.direct_from || len == 0)
            && is_declared()
        {
            self.cache.sent(request);
            return Some(ticket);
        }
        self.release(ticket);
        None
    }

    /// Notes that a disk has ended a request. A failed one joins `Queue::Retry` next, and only then
    /// is its ticket released, so that whoever waits for the ticket finds it there.
    #[inline]
    pub fn completed(&self, request: &impl Request, ok: bool) {
        let (op, (offset, len)) = (request.op(), request.range());
        if op != Op::Read && len > 0 {
            self.stale().mark(offset, len);
            if !self.written.load(Relaxed) {
                self.written.store(true, Relaxed);
            }
        }
        if matches!(op, Op::Read | Op::Write) && len > 0 && self.logging.load(Relaxed) {
            self.log_access(
                extents(offset, len),
                if op == Op::Read { IS_READ } else { 0 },
            );
        }
        if ok {
            self.cache.completed(request);
        }
    }

    /// Parity RAID sends a page at a time, so an extent that has just been logged is left out.
    fn log_access(&self, extents: Range<u64>, read: u64) {
        let is_repeat = self.last_logged.load(Relaxed) == read | (extents.start + 1);
        let first = extents.start + u64::from(is_repeat);
        if first < extents.end {
            self.last_logged.store(read | extents.end, Relaxed);
            let count = (extents.end - first).min((1 << COUNT_BITS) - 1);
            if let Some(entry) = self
                .access_log
                .get(self.logged.fetch_add(1, Relaxed) % LOG_LEN)
            {
                entry.store(read | (first << COUNT_BITS) | count, Relaxed);
            }
        }
    }

    /// The request is no longer in flight.
    #[inline]
    pub fn release(&self, ticket: Ticket) {
        if let Some(count) = self.in_flight.get(usize::from(ticket.0)) {
            count.fetch_sub(1, SeqCst);
        }
    }

    /// Whether the member is on the direct route.
    pub fn is_open(&self) -> bool {
        self.diverted.load(SeqCst) & CLOSED == 0
    }

    #[inline]
    fn count(&self, number: usize) -> Ticket {
        if let Some(count) = self.in_flight.get(number) {
            count.fetch_add(1, SeqCst);
        }
        Ticket(number as u8)
    }

    fn is_counted(&self, number: usize) -> bool {
        let count = self.in_flight.get(number);
        count.is_some_and(|count| count.load(SeqCst) != 0)
    }

    /// Counts a request that the engine sends to a disk.
    pub(crate) fn forward(&self, request: &impl Request, disk: usize, phase: bool) -> Ticket {
        self.cache.sent(request);
        self.count(2 * disk + usize::from(phase))
    }

    pub(crate) fn has_forwarded(&self, disk: usize, phase: bool) -> bool {
        self.is_counted(2 * disk + usize::from(phase))
    }

    /// How many requests the engine has in flight on a disk.
    pub(crate) fn forwarded(&self, disk: usize) -> u32 {
        let counts = self.in_flight.iter().skip(2 * disk).take(2);
        counts.map(|count| count.load(SeqCst)).sum()
    }

    pub(crate) fn has_direct(&self) -> bool {
        self.is_counted(DIRECT)
    }

    /// The regions that may differ from their replicas.
    #[inline]
    pub(crate) fn stale(&self) -> StaleMap<'_> {
        StaleMap {
            words: &self.stale,
            region_bytes: self.stale_region_bytes.load(Relaxed),
        }
    }

    #[inline]
    pub(crate) fn intent(&self) -> StaleMap<'_> {
        StaleMap {
            words: &self.intent,
            region_bytes: self.intent_region_bytes.load(Relaxed),
        }
    }

    pub(crate) fn take_written(&self) -> bool {
        self.written.swap(false, Relaxed)
    }

    /// No request may be in flight.
    pub(crate) fn resize(&self, member_bytes: u64) {
        let finest = |words| StaleMap::over(words, member_bytes).region_bytes;
        self.stale_region_bytes.store(finest(&self.stale), SeqCst);
        // Each new mark costs a write, so small members get few regions.
        let least = (member_bytes / 64)
            .next_power_of_two()
            .clamp(4 << 20, 256 << 20);
        self.intent_region_bytes
            .store(finest(&self.intent).max(least), SeqCst);
    }

    pub(crate) fn set_open(&self, on: bool) {
        self.divert(CLOSED, !on);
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
        self.last_logged.store(0, Relaxed);
        let logged = self.logged.swap(0, Relaxed);
        logged.saturating_sub(LOG_LEN)..logged
    }

    /// The offset and length of a request's extents, and whether it read.
    pub(crate) fn access(&self, at: usize) -> Option<(MemberOffset, u64, bool)> {
        let entry = self.access_log.get(at % LOG_LEN)?.swap(0, Relaxed);
        let (first, count) = (
            (entry & !IS_READ) >> COUNT_BITS,
            entry & ((1 << COUNT_BITS) - 1),
        );
        Some((
            MemberOffset(first * HOT_EXTENT),
            count * HOT_EXTENT,
            entry & IS_READ != 0,
        ))
    }
}
