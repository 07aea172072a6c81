// SPDX-License-Identifier: GPL-2.0

//! Which gear a set is in, which it is heading for, and why. It does no I/O.

use super::address::JournalPosition;
use super::reason::Reason;
use super::slots::Slots;

/// How long top gear is kept after a read error, for md's repair write.
const READ_ERROR_HOLD_MS: u64 = 5000;
/// How long top gear is kept for a caller that was told to ask again.
const REQUEST_HOLD_MS: u64 = 2000;

/// An upshift under way. The waking members stay with the engine until it ends.
#[derive(Clone, Copy)]
pub(crate) struct Upshift {
    pub(crate) gear: usize,
    /// How far the journal has been drained.
    pub(crate) position: JournalPosition,
    /// The members that have sent writes straight to their woken disks.
    pub(crate) opened: Slots,
    /// The last records are being drained, and the journal takes no more for the waking members.
    pub(crate) closing: bool,
    /// The count of lost caches when this attempt at the drain began.
    pub(crate) cache_losses: u64,
    pub(crate) attempt: u32,
    pub(crate) began_ms: u64,
    /// The drain rests until then, if users are busy.
    pub(crate) due_ms: u64,
}

#[derive(Default)]
pub(crate) struct ShiftState {
    /// The members that are awake in this gear take direct requests.
    gear: usize,
    upshift: Option<Upshift>,
    /// An upshift has opened its members, and is yet to tell the other disks.
    is_finishing: bool,
    /// The gear that the policy asks for.
    wanted: usize,
    /// The gear that the system was last told of.
    announced: usize,
    shifts: u64,
    shifted_ms: u64,
    left_top_ms: u64,
    /// Why the last shift began.
    reason: Reason,
    /// The system is going down or to sleep.
    paused: bool,
    /// Until then a control request needs top gear.
    requested_ms: u64,
    /// After a read error, every disk is to prove that it still takes a superblock.
    needs_check: bool,
    read_error_ms: u64,
    /// Until then a bad sector keeps the journal out of use.
    unwritable_ms: u64,
    /// The policy has asked for the set to park.
    should_park: bool,
}

impl ShiftState {
    pub(crate) fn new(top: usize) -> Self {
        Self {
            gear: top,
            wanted: top,
            announced: top,
            ..Self::default()
        }
    }

    pub(crate) fn gear(&self) -> usize {
        self.gear
    }

    pub(crate) fn enter(&mut self, gear: usize, top: usize, now_ms: u64) {
        if self.gear == top {
            self.left_top_ms = now_ms;
        }
        (self.gear, self.upshift) = (gear, None);
        self.wanted = self.wanted.max(gear);
        self.shifted_ms = now_ms;
    }

    pub(crate) fn upshift(&self) -> Option<Upshift> {
        self.upshift
    }

    /// Begins an upshift.
    pub(crate) fn set_upshift(&mut self, upshift: Upshift) {
        self.upshift = Some(upshift);
    }

    pub(crate) fn change_upshift(&mut self, change: impl FnOnce(&mut Upshift)) {
        self.upshift.as_mut().map(change);
    }

    pub(crate) fn set_finishing(&mut self, on: bool) {
        self.is_finishing = on;
    }

    pub(crate) fn is_shifting_up(&self) -> bool {
        self.upshift.is_some() || self.is_finishing
    }

    /// The gear that the set is in, or is shifting up to.
    pub(crate) fn reaching(&self) -> usize {
        self.upshift.map_or(self.gear, |upshift| upshift.gear)
    }

    pub(crate) fn wanted(&self) -> usize {
        self.wanted
    }

    pub(crate) fn want(&mut self, gear: usize) {
        self.wanted = gear;
    }

    pub(crate) fn reason(&self) -> Reason {
        self.reason
    }

    pub(crate) fn set_reason(&mut self, reason: Reason) {
        self.reason = reason;
    }

    /// Counts a shift if `gear` is news, and then gives the gear before it.
    pub(crate) fn announce(&mut self, gear: usize) -> Option<usize> {
        let before = core::mem::replace(&mut self.announced, gear);
        self.shifts += u64::from(before != gear);
        (before != gear).then_some(before)
    }

    pub(crate) fn shifts(&self) -> u64 {
        self.shifts
    }

    pub(crate) fn in_gear_ms(&self, now_ms: u64) -> u64 {
        now_ms.saturating_sub(self.shifted_ms)
    }

    /// When the journal last came into use.
    pub(crate) fn left_top_ms(&self) -> u64 {
        self.left_top_ms
    }

    pub(crate) fn is_paused(&self) -> bool {
        self.paused
    }

    pub(crate) fn pause(&mut self) {
        self.paused = true;
    }

    /// At the start too. The time in this gear counts from now.
    pub(crate) fn resume(&mut self, now_ms: u64) {
        (self.paused, self.shifted_ms) = (false, now_ms);
    }

    pub(crate) fn request_top(&mut self, now_ms: u64) {
        self.requested_ms = now_ms + REQUEST_HOLD_MS;
    }

    pub(crate) fn is_top_requested(&self, now_ms: u64) -> bool {
        now_ms < self.requested_ms
    }

    /// 0 lets the journal be tried again at once.
    pub(crate) fn avoid_journal_until(&mut self, ms: u64) {
        self.unwritable_ms = ms;
    }

    pub(crate) fn avoids_journal(&self, now_ms: u64) -> bool {
        now_ms < self.unwritable_ms
    }

    pub(crate) fn request_parking(&mut self, on: bool) {
        self.should_park = on;
    }

    pub(crate) fn take_parking(&mut self) -> bool {
        core::mem::take(&mut self.should_park)
    }

    /// Errors in quick succession share one check of the disks.
    pub(crate) fn note_read_error(&mut self, now_ms: u64) {
        self.needs_check |= now_ms >= self.read_error_ms;
        self.hold_for_repair(now_ms);
    }

    pub(crate) fn hold_for_repair(&mut self, now_ms: u64) {
        self.read_error_ms = now_ms + READ_ERROR_HOLD_MS;
    }

    pub(crate) fn has_recent_read_error(&self, now_ms: u64) -> bool {
        self.needs_check || now_ms < self.read_error_ms
    }

    /// Tells whether the disks are to be checked now.
    pub(crate) fn take_check(&mut self) -> bool {
        core::mem::take(&mut self.needs_check)
    }
}
