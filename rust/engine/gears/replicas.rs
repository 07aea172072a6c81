// SPDX-License-Identifier: GPL-2.0

//! What is to be copied to the replicas next, and how fast. It does no I/O.

use super::layout::piece_len;
use super::settings::Settings;
use super::slots::{each, only, Slots};
use super::stale::StaleMap;

/// Copies may run this far ahead of the rate limit, as timers are coarser than one copy.
const BURST_US: u64 = 20_000;

/// One pass over the stale regions of some members.
#[derive(Clone, Copy)]
struct Sweep {
    members: Slots,
    /// Those that the pass has yet to finish. The first of them has got to `offset`.
    left: Slots,
    offset: u64,
}

/// Part of a member, to be copied in one go.
#[derive(Clone, Copy)]
pub(crate) struct Piece {
    pub(crate) member: usize,
    pub(crate) offset: u64,
    pub(crate) len: usize,
}

#[derive(Default)]
pub(crate) struct Replicas {
    sweep: Option<Sweep>,
    /// Off the direct route, with replicas that are not yet up to date.
    unsettled: Slots,
    /// Every replica is to be refreshed, in top gear.
    syncing: bool,
    /// Until then a bad sector is in the way of a copy, and the set stays in top gear.
    stalled_ms: u64,
    due_us: u64,
}

impl Replicas {
    pub(crate) fn unsettled(&self) -> Slots {
        self.unsettled
    }

    pub(crate) fn unsettle(&mut self, members: Slots) {
        self.unsettled |= members;
    }

    /// These members' replicas are up to date, or are no longer read.
    pub(crate) fn settle(&mut self, members: Slots) {
        self.unsettled &= !members;
    }

    pub(crate) fn is_syncing(&self) -> bool {
        self.syncing
    }

    pub(crate) fn set_syncing(&mut self, on: bool) {
        self.syncing = on;
    }

    pub(crate) fn is_stalled(&self, now_ms: u64) -> bool {
        now_ms < self.stalled_ms
    }

    /// 0 ends a stall.
    pub(crate) fn stall_until(&mut self, ms: u64) {
        self.stalled_ms = ms;
    }

    /// How long the rate limit holds the next copy back, if it does.
    pub(crate) fn delay_ms(&self, now_ms: u64) -> Option<u64> {
        let now_us = now_ms * 1000;
        (self.due_us > now_us + BURST_US).then(|| (self.due_us - now_us) / 1000)
    }

    /// Counts a copy against the rate limit, as having taken at least `least_ms`.
    pub(crate) fn charge(&mut self, len: usize, began_ms: u64, least_ms: u64, settings: &Settings) {
        let bytes_per_s = u64::from(settings.sync_kib_per_s).max(1) * 1024;
        let cost_us = (len as u64 * 1_000_000 / bytes_per_s).max(1000 * least_ms);
        self.due_us = self.due_us.max(began_ms * 1000) + cost_us;
    }

    /// The next piece of a pass over these members, or `None` at its end. A region's mark is cleared
    /// before its first piece is read, so that a write meanwhile sets it again.
    pub(crate) fn next_piece<'a>(
        &mut self,
        members: Slots,
        member_bytes: u64,
        stale: impl Fn(usize) -> StaleMap<'a>,
    ) -> Option<Piece> {
        if self.sweep.is_some_and(|sweep| sweep.members != members) {
            self.abandon_sweep(&stale);
        }
        let fresh = Sweep {
            members,
            left: members,
            offset: 0,
        };
        let mut sweep = self.sweep.take().unwrap_or(fresh);
        loop {
            let member = each(sweep.left).next()?;
            let stale = stale(member);
            let mid_region = !stale.is_boundary(sweep.offset);
            let next = mid_region.then_some(sweep.offset);
            match next.or_else(|| stale.take_from(sweep.offset)) {
                Some(offset) if offset < member_bytes => {
                    self.sweep = Some(Sweep { offset, ..sweep });
                    let len = piece_len(offset, member_bytes - offset);
                    return Some(Piece {
                        member,
                        offset,
                        len,
                    });
                }
                _ => (sweep.left, sweep.offset) = (sweep.left & !only(member), 0),
            }
        }
    }

    /// A piece that was not copied ends the pass, and leaves its region stale.
    pub(crate) fn end_piece(&mut self, piece: Piece, is_copied: bool, stale: &StaleMap<'_>) {
        match &mut self.sweep {
            Some(sweep) if is_copied => sweep.offset += piece.len as u64,
            _ => {
                stale.mark(piece.offset, 1);
                self.sweep = None;
            }
        }
    }

    /// Ends a pass early. The region that it was half-way through is still stale.
    pub(crate) fn abandon_sweep<'a>(&mut self, stale: impl Fn(usize) -> StaleMap<'a>) {
        let Some(Sweep { left, offset, .. }) = self.sweep.take() else {
            return;
        };
        if let Some(stale) = each(left).next().map(stale) {
            stale.mark(
                offset.saturating_sub(1),
                u64::from(!stale.is_boundary(offset)),
            );
        }
    }
}
