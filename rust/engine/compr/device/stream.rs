// SPDX-License-Identifier: GPL-2.0

//! Notices a sequential reader, and says what to read and unpack ahead of it.

use super::super::geometry::Geometry;
use super::super::settings::Settings;
use super::plan::Purpose;
use core::ops::Range;

/// A reader is sequential after this much.
const SEQUENTIAL_BYTES: u64 = 256 << 10;
/// What one job unpacks, and what one reads.
const UNPACK_BYTES: u64 = 128 << 10;
const FETCH_BYTES: u64 = 256 << 10;
const MAX_UNPACKED_BYTES: u64 = 2 << 20;
const MAX_FETCHED_BYTES: u64 = 6 << 20;
/// What is unpacked ahead takes at most this fraction of the ucache.
const UCACHE_SHARE: u64 = 4;
/// What is read ahead takes at most this fraction of the ccache, counted before compression.
const CCACHE_SHARE: u64 = 5;

/// All in bytes of the device.
#[derive(Default)]
pub(super) struct Stream {
    /// What the latest reads have covered without a gap.
    read: Range<u64>,
    unpacked_to: u64,
    fetched_to: u64,
    /// The disk is read ahead only once the reader has needed it, so that hits never wake it.
    pub(super) uses_disk: bool,
}

impl Stream {
    pub(super) fn note_read(&mut self, bytes: Range<u64>) {
        if bytes.start != self.read.end {
            *self = Self::default();
            self.read.start = bytes.start;
        }
        self.read.end = bytes.end;
    }

    /// Notes that a request for this byte needs the disk.
    pub(super) fn note_miss(&mut self, offset: u64) {
        self.uses_disk |= self.read.contains(&offset);
    }

    /// What is due to be unpacked, and to be read.
    fn pending(&self, geometry: &Geometry, settings: &Settings) -> [Range<u64>; 2] {
        let len = self.read.end - self.read.start;
        if len < SEQUENTIAL_BYTES {
            return [0..0, 0..0];
        }
        let ublock_bytes = geometry.ublock_bytes() as u64;
        let next = self.read.end.next_multiple_of(ublock_bytes);
        let range = |from: u64, ahead: u64, step: u64| {
            // Whole steps, unless the cache is too small for one.
            let (from, ahead) = (from.max(next), ahead / ublock_bytes * ublock_bytes);
            let step = step.min(ahead).max(ublock_bytes);
            let len = (next + ahead).saturating_sub(from) / step.max(1) * step;
            from..(from + len).min(geometry.logical_bytes())
        };
        let unpacked = len.min(u64::from(settings.ucache_bytes) / UCACHE_SHARE);
        let unpack = range(
            self.unpacked_to,
            unpacked.min(MAX_UNPACKED_BYTES),
            UNPACK_BYTES,
        );
        let fetched = len
            .saturating_mul(4)
            .min(u64::from(settings.ccache_bytes) / CCACHE_SHARE);
        let fetched = if self.uses_disk {
            fetched.min(MAX_FETCHED_BYTES)
        } else {
            0
        };
        let fetch = range(self.fetched_to.max(unpack.end), fetched, FETCH_BYTES);
        [unpack, fetch]
    }

    /// About how many jobs there is work for.
    pub(super) fn due(&self, geometry: &Geometry, settings: &Settings) -> usize {
        let [unpack, fetch] = self.pending(geometry, settings);
        unpack
            .end
            .saturating_sub(unpack.start)
            .div_ceil(UNPACK_BYTES) as usize
            + usize::from(!fetch.is_empty())
    }

    /// Hands out one job's work. The disk comes first, so that it is busy while a CPU is.
    pub(super) fn next(
        &mut self,
        geometry: &Geometry,
        settings: &Settings,
    ) -> Option<(Purpose, Range<u64>)> {
        let [unpack, fetch] = self.pending(geometry, settings);
        let (purpose, range, step, done) = match (unpack.is_empty(), fetch.is_empty()) {
            (true, true) => return None,
            (false, false) if self.unpacked_to > self.read.end => {
                (Purpose::Fetch, fetch, FETCH_BYTES, &mut self.fetched_to)
            }
            (true, false) => (Purpose::Fetch, fetch, FETCH_BYTES, &mut self.fetched_to),
            (false, _) => (Purpose::Unpack, unpack, UNPACK_BYTES, &mut self.unpacked_to),
        };
        *done = range.end.min(range.start + step);
        Some((purpose, range.start..*done))
    }
}
