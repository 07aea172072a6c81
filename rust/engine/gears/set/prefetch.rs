// SPDX-License-Identifier: GPL-2.0

//! Fetches far ahead of a slow stream, such as a film, so that the disks can sleep while it plays.

use super::super::slots::{each, those, Slots};
use super::super::streams::{Allowance, Streams};
use super::{Platform, Reason, Set};

/// How much of one member enters the zone at a time, as requests wait meanwhile.
const STEP_BYTES: u64 = 256 << 20;
/// Added to the spin-up time, for the first of the fetch.
const LEAD_MARGIN_MS: u64 = 5000;

impl<P: Platform> Set<P> {
    /// Takes what the streams will need into the zone, and wakes the disks for one that is running out.
    pub(super) fn prefetch(&mut self) {
        if !self.geometry().is_hot()
            || self.hints.holds_top_for_md()
            || self.shift.upshift().is_some()
            || self.power.holds_all()
        {
            return;
        }
        let width = match self.is_striped() {
            true => self.top() as u64,
            false => 1,
        };
        let allowance = Allowance {
            bytes_per_s: u64::from(self.settings().sync_kib_per_s) * 1024 / 2 / width,
            depth_bytes: self.geometry().hot_bytes() / 2 / width,
            step_bytes: STEP_BYTES,
        };
        let now_ms = self.now_ms();
        for member in each(self.woken_sleepers()) {
            self.hot.prefetch(member, allowance, now_ms);
        }
        for member in each(self.sleepers()) {
            self.hot.release_abandoned(member, STEP_BYTES, now_ms);
        }
        let needs_wake = |streams: &Streams| streams.needs_wake_in(self.lead_ms(), now_ms);
        for member in each(self.with_streams(self.sleepers() & !self.power.up(), needs_wake)) {
            self.request_wake(self.woken_together(member), Reason::Stream);
        }
    }

    /// The disks that keep spinning for streams, whatever `fill_s` says.
    pub(super) fn prefetching(&self) -> Slots {
        let (woken, now_ms) = (self.woken_sleepers(), self.now_ms());
        let is_needed = |streams: &Streams| {
            streams.has_trial(now_ms) || streams.runs_out_in(self.lead_ms(), now_ms)
        };
        let members = (woken & self.hot.prefetching()) | self.with_streams(woken, is_needed);
        each(members).fold(Slots::NONE, |all, member| all | self.woken_together(member)) & woken
    }

    /// How long before a stream runs out its disks must start.
    fn lead_ms(&self) -> u64 {
        self.power.spin_up_ms() + LEAD_MARGIN_MS
    }

    fn with_streams(&self, members: Slots, test: impl Fn(&Streams) -> bool) -> Slots {
        those(members, |member| {
            self.hot.streams(member).is_some_and(&test)
        })
    }
}
