// SPDX-License-Identifier: GPL-2.0

//! Follows the sequential requests of one member: which are scans, and how far ahead of a slow reader
//! the hot zone is to be filled. It does no I/O.

use super::address::MemberOffset;
use core::ops::{Range, RangeInclusive};

const STREAMS: usize = 8;
/// A stream goes on after a gap of this, or of a stripe's parity, which md steps over now and then.
const LEAST_GAP_BYTES: u64 = 1 << 20;
/// md reads and writes the stripes that it has in hand in any order, so a request may come this late.
const LATE_BYTES: u64 = 2 << 20;
/// A stream this long is a scan, and is not worth keeping.
const SCAN_BYTES: u64 = 8 << 20;
/// From this length on a reader's rate is measured, for at least this long.
const TRIAL_BYTES: u64 = 1 << 20;
const TRIAL_MS: u64 = 3000;
/// A reader is silent, and keeps no disk spinning, after twice its longest pause, within these limits.
/// The kernel reads whole stripes ahead, so a film on a wide array makes long pauses.
const SILENT_MS: RangeInclusive<u64> = 10_000..=240_000;
const GONE_MS: u64 = 3_600_000;
/// A reader gets this many times as much as it has read, so little is wasted on one that soon stops.
const DEPTH_FACTOR: u64 = 64;
const MAX_DEPTH_S: u64 = 4 * 3600;

#[derive(Clone, Copy, Default)]
struct Stream {
    end: MemberOffset,
    bytes: u64,
    has_written: bool,
    used_ms: u64,
    longest_pause_ms: u64,
    /// When it last broke a silence.
    resumed_ms: u64,
    /// When it passed `TRIAL_BYTES`, and its length then.
    trial: Option<(u64, u64)>,
    /// What lies from `end` up to here has been taken into the zone for it, and up to `wanted` is to be.
    fetched: MemberOffset,
    wanted: MemberOffset,
}

impl Stream {
    /// In bytes a second, once it has gone on reading for long enough to tell.
    fn rate(&self) -> Option<u64> {
        let (began_ms, bytes) = self.trial.filter(|_| !self.has_written)?;
        let taken_ms = self.used_ms.saturating_sub(began_ms);
        (taken_ms >= TRIAL_MS).then(|| (self.bytes - bytes).saturating_mul(1000) / taken_ms)
    }

    fn is_on_trial(&self) -> bool {
        self.trial.is_some() && !self.has_written && self.rate().is_none()
    }

    fn ahead_bytes(&self) -> u64 {
        self.end.bytes_to(self.fetched)
    }

    fn is_silent(&self, now_ms: u64) -> bool {
        let patience_ms = (2 * self.longest_pause_ms).clamp(*SILENT_MS.start(), *SILENT_MS.end());
        now_ms > self.used_ms + patience_ms
    }

    fn goes_on_at(&self, offset: MemberOffset, gap_bytes: u64) -> bool {
        self.bytes > 0 && (self.end..=self.end + gap_bytes).contains(&offset)
    }

    /// A stray request where a reader left off does not show that the reader is back.
    fn is_steady(&self) -> bool {
        self.rate().is_some() && self.used_ms >= self.resumed_ms + TRIAL_MS
    }

    /// Whether a request is a late part of this stream, once that is a scan.
    fn has_just_passed(&self, offset: MemberOffset, now_ms: u64) -> bool {
        self.is_scan()
            && (1..=LATE_BYTES).contains(&offset.bytes_to(self.end))
            && !self.is_silent(now_ms)
    }

    fn is_scan(&self) -> bool {
        self.bytes > SCAN_BYTES || self.fetched > MemberOffset::START
    }

    /// Whatever lies between its end and `range` is skipped.
    fn advance(&mut self, range: Range<MemberOffset>, reads: bool, now_ms: u64) {
        if self.is_silent(now_ms) {
            self.resumed_ms = now_ms;
        }
        let pause_ms = now_ms.saturating_sub(self.used_ms);
        // One that is too long to wait for was a break, and says nothing of the reader's pace.
        if self.bytes > 0 && pause_ms <= *SILENT_MS.end() / 2 {
            self.longest_pause_ms = self.longest_pause_ms.max(pause_ms);
        }
        (self.end, self.used_ms) = (range.end, now_ms);
        self.bytes += range.end - range.start;
        self.has_written |= !reads;
        if self.bytes >= TRIAL_BYTES {
            self.trial.get_or_insert((now_ms, self.bytes));
        }
    }
}

/// What a request is to its stream.
pub(crate) struct Use {
    /// The last request had already used its first extent.
    pub(crate) repeats_extent: bool,
    pub(crate) is_scan: bool,
    /// What the stream has now left behind of what was fetched for it.
    pub(crate) passed: Range<MemberOffset>,
}

/// What may be fetched for one stream.
#[derive(Clone, Copy)]
pub(crate) struct Allowance {
    /// A faster reader is copying, and is best served by the disks themselves.
    pub(crate) bytes_per_s: u64,
    pub(crate) depth_bytes: u64,
    /// In one call.
    pub(crate) step_bytes: u64,
}

#[derive(Default)]
pub(crate) struct Streams {
    all: [Stream; STREAMS],
    parity_bytes: u64,
}

impl Streams {
    /// How much parity the member has in one piece.
    pub(crate) fn set_parity_bytes(&mut self, parity_bytes: u64) {
        self.parity_bytes = parity_bytes;
    }

    fn gap_bytes(&self) -> u64 {
        self.parity_bytes.max(LEAST_GAP_BYTES)
    }

    pub(crate) fn follow(
        &mut self,
        range: Range<MemberOffset>,
        reads: bool,
        extent_bytes: u64,
        now_ms: u64,
    ) -> Use {
        let gap_bytes = self.gap_bytes();
        let goes_on = |stream: &Stream| stream.goes_on_at(range.start, gap_bytes);
        let is_late = |stream: &Stream| stream.has_just_passed(range.start, now_ms);
        // Scattered requests take each other's places, and leave the long streams theirs.
        let worth = |stream: &Stream| match goes_on(stream) {
            true => (0, u64::MAX - stream.end.0),
            false if is_late(stream) => (1, 0),
            false if stream.ahead_bytes() > 0 => (4, stream.bytes),
            false if stream.is_silent(now_ms) => (2, stream.used_ms),
            false => (3, stream.bytes),
        };
        let [first, others @ ..] = &mut self.all;
        let stream =
            others
                .iter_mut()
                .fold(first, |best, other| match worth(other) < worth(best) {
                    true => other,
                    false => best,
                });
        if !goes_on(stream) && !is_late(stream) {
            *stream = Stream::default();
        }
        let before = stream.end;
        if range.end > before {
            stream.advance(range.start.max(before)..range.end, reads, now_ms);
        }
        Use {
            repeats_extent: before
                .0
                .checked_sub(1)
                .is_some_and(|last| last / extent_bytes == range.start / extent_bytes),
            is_scan: stream.is_scan(),
            passed: before..range.end.min(stream.fetched),
        }
    }

    /// Whether the request that starts at `offset` would go on with a scan.
    pub(crate) fn is_scanning(&self, offset: MemberOffset) -> bool {
        let near = |stream: &&Stream| stream.end.0.abs_diff(offset.0) <= self.gap_bytes();
        self.all
            .iter()
            .filter(near)
            .any(|stream| stream.bytes > SCAN_BYTES)
    }

    /// Whether the request at `offset` is of a reader that is being timed, or fetched for.
    pub(crate) fn is_fetching_for(&self, offset: MemberOffset) -> bool {
        let is_served = |stream: &Stream| stream.is_on_trial() || stream.ahead_bytes() > 0;
        self.all
            .iter()
            .any(|stream| stream.goes_on_at(offset, self.gap_bytes()) && is_served(stream))
    }

    /// Whether a reader is being timed, and may be about to need its disk for a fetch.
    pub(crate) fn has_trial(&self, now_ms: u64) -> bool {
        self.all
            .iter()
            .any(|stream| stream.is_on_trial() && !stream.is_silent(now_ms))
    }

    /// Takes more into the zone, for a member whose disk spins, and tells whether it did. `reserve` is
    /// offered a range, and gives the offset up to which the zone had room.
    pub(crate) fn fetch(
        &mut self,
        allowance: Allowance,
        now_ms: u64,
        mut reserve: impl FnMut(Range<MemberOffset>) -> MemberOffset,
    ) -> bool {
        self.all.iter_mut().any(|stream| {
            let is_slow = |&rate: &u64| rate <= allowance.bytes_per_s && !stream.is_silent(now_ms);
            let Some(rate) = stream.rate().filter(is_slow) else {
                return false;
            };
            let depth_bytes = (stream.bytes.saturating_mul(DEPTH_FACTOR))
                .min(rate.saturating_mul(MAX_DEPTH_S))
                .min(allowance.depth_bytes);
            // In few large steps, between which the disk can stop.
            if stream.end.bytes_to(stream.wanted) < depth_bytes / 2 {
                stream.wanted = stream.end + depth_bytes;
            }
            let start = stream.fetched.max(stream.end);
            let end = stream.wanted.min(start + allowance.step_bytes);
            // It stops at a gap, so that the disks are woken in time for that.
            let reached = if start < end {
                reserve(start..end)
            } else {
                start
            };
            if reached > start {
                stream.fetched = reached;
            }
            reached > start
        })
    }

    /// The readers that will have asked for more than was fetched for them in `lead_ms`.
    fn running_out(&self, lead_ms: u64, now_ms: u64) -> impl Iterator<Item = &Stream> {
        self.all.iter().filter(move |stream| {
            let rate = stream.rate().unwrap_or(0);
            let needed_bytes =
                rate.saturating_mul(lead_ms + stream.longest_pause_ms) / 1000 + self.gap_bytes();
            (1..=needed_bytes).contains(&stream.ahead_bytes()) && !stream.is_silent(now_ms)
        })
    }

    /// Whether one of those keeps the disk spinning.
    pub(crate) fn runs_out_in(&self, lead_ms: u64, now_ms: u64) -> bool {
        self.running_out(lead_ms, now_ms).next().is_some()
    }

    /// Whether one of those is worth a spin-up.
    pub(crate) fn needs_wake_in(&self, lead_ms: u64, now_ms: u64) -> bool {
        self.running_out(lead_ms, now_ms).any(Stream::is_steady)
    }

    /// Gives part of what was fetched for a reader that has gone.
    pub(crate) fn take_abandoned(
        &mut self,
        step_bytes: u64,
        now_ms: u64,
    ) -> Option<Range<MemberOffset>> {
        let is_gone =
            |stream: &&mut Stream| stream.ahead_bytes() > 0 && now_ms > stream.used_ms + GONE_MS;
        let stream = self.all.iter_mut().find(is_gone)?;
        let end = stream.fetched;
        stream.fetched = end.saturating_sub(stream.ahead_bytes().min(step_bytes));
        stream.wanted = stream.fetched;
        Some(stream.fetched..end)
    }
}
