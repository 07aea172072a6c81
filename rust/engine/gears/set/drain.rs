// SPDX-License-Identifier: GPL-2.0

//! The drain of an upshift: replays the journal a batch at a time, and releases what is durable.

use super::super::address::{JournalPosition, MemberOffset};
use super::super::shift::Upshift;
use super::super::slots::{each, Slots};
use super::fetch::Fetch;
use super::{Error, Platform, Set, Task};

/// When users ask for more than one disk's worth, the drain rests this many times as long as it works.
const CROWDED_REST: u64 = 15;
/// The bytes and records of a batch then, and when users ask for less.
const CROWDED_BATCH: (usize, usize) = (256 << 10, 32);
const BUSY_BATCH: (usize, usize) = (4 << 20, 1024);
/// How many ranges leave the index in one turn.
const RANGES_PER_TURN: usize = 4096;

impl<P: Platform> Set<P> {
    /// Once no more than this is left to drain, writers wait for the rest.
    pub(super) fn last_batch_bytes(&self) -> u64 {
        2 * self.geometry().frame_bytes() as u64
    }

    /// Whether a drain that began then may no longer rest.
    pub(super) fn is_drain_pressing(&self, began_ms: u64) -> bool {
        let (now_ms, patience_ms) = (
            self.now_ms(),
            u64::from(self.settings().long_window_s) * 1000,
        );
        self.journal.is_filling(&self.state)
            || self.shift.is_top_requested(now_ms)
            || now_ms > began_ms + patience_ms
    }

    /// Whether background work is to leave the disks to users. It does not if they wait for it.
    pub(super) fn should_yield(&self) -> bool {
        let is_awaited = self.shift.is_paused()
            || self.is_blocked()
            || self.journal.has_been_full()
            || self.closing() != Slots::NONE;
        self.agenda.is_running && self.meter.is_busy(self.now_ms()) && !is_awaited
    }
}

impl<P: Platform> Task<'_, P> {
    /// Drains one batch of the frames before `end`.
    pub(super) async fn drain_batch(&mut self, end: JournalPosition) {
        let (Some(upshift), members) = (self.shift.upshift(), self.upshifting()) else {
            return;
        };
        let (began_ms, load_percent) = (
            self.now_ms(),
            self.policy.averages().load_percent(self.all()),
        );
        let is_pressing = self.is_drain_pressing(upshift.began_ms);
        self.order_preflushes(members).await;
        let most = self.geometry().journal_bytes() as usize / 8;
        let ((bytes, records), rest_percent) = match self.should_yield() {
            true if is_pressing => (BUSY_BATCH, 0),
            true if load_percent > 100 => (CROWDED_BATCH, 100 * CROWDED_REST),
            true => (BUSY_BATCH, load_percent),
            false => ((usize::MAX, usize::MAX), 0),
        };
        let fetch = Fetch {
            members,
            end: Some(end),
            bytes: bytes.min(most),
            records,
            is_thorough: false,
        };
        // The rest of the journal may be the volume's alone.
        let replayed =
            match upshift.position < self.journal.end_of(members) || !self.volume.is_held() {
                true => self.replay(upshift.position, fetch).await,
                false => Ok(Some(end)),
            };
        let position = match replayed {
            Ok(Some(next)) => next,
            _ => {
                self.abandon_drain(members).await;
                end
            }
        };
        let now_ms = self.now_ms();
        let due_ms = now_ms + (now_ms - began_ms) * rest_percent / 100;
        self.shift
            .change_upshift(|upshift| (upshift.position, upshift.due_ms) = (position, due_ms));
    }

    /// Fails the members that cannot be made whole. Their disks say so, and the journal stays as it
    /// is, so they can still catch up if a mirror comes back.
    async fn abandon_drain(&mut self, members: Slots) {
        self.platform
            .log(format_args!("no disk can read the journal"));
        self.block(super::Reason::Failure);
        self.until(|set| set.journal.unwritten() & members == Slots::NONE)
            .await;
        for member in each(self.working(members)) {
            if self.journal.index().may_hold(member) {
                // Without the list, a forced assembly can only say that the loss is unknown.
                let _ = self.store_journalled_as_lost(member).await;
                self.forget_lost(member);
                self.fail(member);
            }
        }
    }

    /// Makes what has been drained durable. If a disk has lost some of it, the drain starts again.
    pub(super) async fn flush_drained(
        &mut self,
        upshift: Upshift,
        also: Slots,
    ) -> Result<(), Error> {
        let woken = self.upshifting();
        // An error shows below, or has failed its disk.
        let _ = self.flush_disks(woken | also).await;
        self.await_md_flushes(woken).await;
        if self.caches.losses == upshift.cache_losses {
            return Ok(());
        }
        self.begin_attempt(upshift.attempt + 1, upshift.cache_losses);
        self.platform
            .log(format_args!("draining the journal again"));
        self.restart_drain(upshift.gear, upshift.attempt + 1);
        Err(Error::Io)
    }

    /// Lets writers have the room of what has been drained so far, if they are running out.
    pub(super) async fn release_drained(&mut self, upshift: Upshift) {
        let woken = self.upshifting();
        let released = self.state.first_needed(woken).unwrap_or(upshift.position);
        let is_whole = |set: &Set<P>| {
            !set.is_blocked() && each(woken).all(|member| set.lost_ranges(member).is_empty())
        };
        if !self
            .journal
            .is_worth_releasing(released..upshift.position, &self.state)
            || !is_whole(self)
        {
            return;
        }
        // The drain has skipped records for newer ones, which must now outlast a crash.
        if self.flush_journal().await.is_err()
            || self.flush_drained(upshift, Slots::NONE).await.is_err()
            || !is_whole(self)
        {
            return;
        }
        self.state.release(woken, upshift.position);
        self.commit_once(self.geometry().awake(upshift.gear)).await;
        self.free_released(woken, upshift.position).await;
    }

    /// Forgets these members' frames before `position`, which their disks know to be released.
    pub(super) async fn free_released(&mut self, members: Slots, position: JournalPosition) {
        for member in each(self.working(members)) {
            let mut offset = MemberOffset::START;
            while let Some(next) =
                self.journal
                    .index()
                    .release(member, offset, position, RANGES_PER_TURN)
            {
                offset = next;
                self.give_way().await;
            }
        }
        if self.uses_journal() {
            // A read may still be using a frame that is about to be written over.
            self.barrier(self.mirrors()).await;
            let (used_bytes, least_bytes) = (
                self.journal.used_bytes(&self.state),
                self.last_batch_bytes(),
            );
            self.state.advance_head();
            self.journal.freed(used_bytes, least_bytes);
            self.retry_crowded_out();
        }
    }
}
