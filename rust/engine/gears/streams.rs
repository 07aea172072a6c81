// SPDX-License-Identifier: GPL-2.0

//! Follows the sequential requests of one member: which are scans, and how far ahead of a slow reader
//! the hot zone is to be filled. It does no I/O.

use super::address::MemberOffset;
use core::ops::Range;

const STREAMS: usize = 8;
/// md steps over a chunk of parity now and then, and the stream goes on.
const GAP_BYTES: u64 = 1 << 20;
/// A stream this long is a scan, and is not worth keeping.
const SCAN_BYTES: u64 = 8 << 20;
/// From this length on a reader's rate is measured, for at least this long.
const TRIAL_BYTES: u64 = 1 << 20;
const TRIAL_MS: u64 = 3000;
/// A reader that has been silent this long keeps no disk spinning, and after the longer time has gone.
const SILENT_MS: u64 = 10_000;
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

    fn ahead_bytes(&self) -> u64 {
        self.end.bytes_to(self.fetched)
    }

    fn is_silent(&self, now_ms: u64) -> bool {
        now_ms > self.used_ms + SILENT_MS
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
pub(crate) struct Streams([Stream; STREAMS]);

impl Streams {
    pub(crate) fn follow(
        &mut self,
        range: Range<MemberOffset>,
        reads: bool,
        extent_bytes: u64,
        now_ms: u64,
    ) -> Use {
        let goes_on = |stream: &Stream| {
            stream.bytes > 0 && (stream.end..=stream.end + GAP_BYTES).contains(&range.start)
        };
        // Scattered requests take each other's places, and leave the long streams theirs.
        let worth = |stream: &Stream| match goes_on(stream) {
            true => (0, u64::MAX - stream.end.0),
            false if stream.ahead_bytes() > 0 => (3, stream.bytes),
            false if stream.is_silent(now_ms) => (1, stream.used_ms),
            false => (2, stream.bytes),
        };
        let [first, others @ ..] = &mut self.0;
        let stream =
            others
                .iter_mut()
                .fold(first, |best, other| match worth(other) < worth(best) {
                    true => other,
                    false => best,
                });
        if !goes_on(stream) {
            *stream = Stream::default();
        }
        let before = core::mem::replace(&mut stream.end, range.end);
        stream.bytes += range.end - range.start;
        (stream.used_ms, stream.has_written) = (now_ms, stream.has_written || !reads);
        if stream.bytes >= TRIAL_BYTES {
            stream.trial.get_or_insert((now_ms, stream.bytes));
        }
        Use {
            repeats_extent: before
                .0
                .checked_sub(1)
                .is_some_and(|last| last / extent_bytes == range.start / extent_bytes),
            is_scan: stream.bytes > SCAN_BYTES || stream.fetched > MemberOffset::START,
            passed: before..range.end.min(stream.fetched),
        }
    }

    /// Whether the request that starts at `offset` would go on with a scan.
    pub(crate) fn is_scanning(&self, offset: MemberOffset) -> bool {
        let near = |stream: &&Stream| stream.end.0.abs_diff(offset.0) <= GAP_BYTES;
        self.0
            .iter()
            .filter(near)
            .any(|stream| stream.bytes > SCAN_BYTES)
    }

    /// Whether a reader is being timed, and may be about to need its disk for a fetch.
    pub(crate) fn has_trial(&self, now_ms: u64) -> bool {
        self.0.iter().any(|stream| {
            let is_timed = stream.trial.is_some() && !stream.has_written && stream.rate().is_none();
            is_timed && !stream.is_silent(now_ms)
        })
    }

    /// Gives the next range to take into the zone, for a member whose disk spins.
    pub(crate) fn next_fetch(
        &mut self,
        allowance: Allowance,
        now_ms: u64,
    ) -> Option<Range<MemberOffset>> {
        self.0.iter_mut().find_map(|stream| {
            let rate = stream
                .rate()
                .filter(|&rate| rate <= allowance.bytes_per_s && !stream.is_silent(now_ms))?;
            let depth_bytes = (stream.bytes.saturating_mul(DEPTH_FACTOR))
                .min(rate.saturating_mul(MAX_DEPTH_S))
                .min(allowance.depth_bytes);
            // In few large steps, between which the disk can stop.
            if stream.end.bytes_to(stream.wanted) < depth_bytes / 2 {
                stream.wanted = stream.end + depth_bytes;
            }
            let start = stream.fetched.max(stream.end);
            (start < stream.wanted).then(|| {
                stream.fetched = stream.wanted.min(start + allowance.step_bytes);
                start..stream.fetched
            })
        })
    }

    /// Whether a reader will have used up what was fetched for it in `lead_ms`.
    pub(crate) fn runs_out_in(&self, lead_ms: u64, now_ms: u64) -> bool {
        self.0.iter().any(|stream| {
            let needed_bytes =
                stream.rate().unwrap_or(0).saturating_mul(lead_ms) / 1000 + GAP_BYTES;
            (1..=needed_bytes).contains(&stream.ahead_bytes()) && !stream.is_silent(now_ms)
        })
    }

    /// Gives part of what was fetched for a reader that has gone.
    pub(crate) fn take_abandoned(
        &mut self,
        step_bytes: u64,
        now_ms: u64,
    ) -> Option<Range<MemberOffset>> {
        let is_gone =
            |stream: &&mut Stream| stream.ahead_bytes() > 0 && now_ms > stream.used_ms + GONE_MS;
        let stream = self.0.iter_mut().find(is_gone)?;
        let end = stream.fetched;
        stream.fetched = end.saturating_sub(stream.ahead_bytes().min(step_bytes));
        stream.wanted = stream.fetched;
        Some(stream.fetched..end)
    }
}
