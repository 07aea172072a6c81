// SPDX-License-Identifier: GPL-2.0

//! Turns the volume's writes to the journal, and in top gear drains them into the array.
//!
//! A record is released only once md has flushed it, so a drain that a crash cuts short is done again.

use super::super::address::{JournalPosition, MemberOffset};
use super::super::batch::{Batch, Change, Content};
use super::super::disguise::DISGUISE_END;
use super::super::meter::SAMPLE_MS;
use super::super::schedule::{command, Schedule};
use super::super::slots::{has, Slots};
use super::super::volume::{Drain, HeldBack, MAX_COMMANDS};
use super::fetch::Fetch;
use super::replay::data_start;
use super::{part, Error, Platform, Reason, Route, Set, Task, SPARE};
use crate::engine::common::io::Action;
use core::mem::take;
use core::ops::Range;

/// How long a drain that has failed rests.
const RETRY_MS: u64 = 10_000;
/// While the volume has users, a batch has this many records for each disk, and the drain rests as long
/// as it works.
const BUSY_RECORDS: usize = 16;

impl<P: Platform> Set<P> {
    /// Whether the journal may have writes that the array lacks.
    pub(super) fn is_volume_journalled(&self) -> bool {
        has(self.state.journalled, self.volume_slot())
    }

    /// Whether every disk spins anyway, and a drain now is likely to spare them a wake later.
    pub(super) fn should_drain_early(&self, now_ms: u64) -> bool {
        let due_ms = self.shift.left_top_ms() + u64::from(self.settings().drain_age_s) * 1000 / 2;
        let is_due = || now_ms >= due_ms || self.journal.is_past_quarters(1, &self.state);
        self.volume.is_held()
            && self.state.held.is_none()
            && self.all() & !self.power.spinning() == Slots::NONE
            && is_due()
    }

    /// A drain from the first frame that the array may lack.
    pub(super) fn new_drain(&self) -> Drain {
        let members = self.geometry().members();
        Drain {
            position: self.state.released(self.volume_slot()),
            began_ms: self.now_ms(),
            is_fua: self.caches.write_through & members != Slots::NONE,
            failed: self.state.failed & members,
            ..Drain::default()
        }
    }

    fn drain_action(&self, cached: Action) -> Action {
        match self.volume.drain.as_ref().is_some_and(|drain| drain.is_fua) {
            true => Action::WriteFua,
            false => cached,
        }
    }

    fn is_drain_awaited(&self) -> bool {
        self.is_blocked() || self.journal.has_been_full() || self.volume.is_closing()
    }

    /// Whether the mirrors that work outlive as many more losses as md would.
    fn has_enough_mirrors(&self) -> bool {
        let gone = self.geometry().count_members(self.state.failed);
        self.mirrors().count() as usize > self.state.tolerance().saturating_sub(gone)
    }

    /// Finds the stripe that a batch ends in, if the journal goes on with it. Gives that part of it, and
    /// the first frame that has any of it. RAID-5 would otherwise read for the stripe twice.
    fn unfinished_stripe(
        &mut self,
        batch: &Batch,
    ) -> Option<(Range<MemberOffset>, JournalPosition)> {
        let newest = batch.changes().last()?;
        let end = newest.range().end;
        let stripe = end.saturating_sub(end.0.checked_rem(self.platform.stripe_bytes())?)..end;
        let (following, _) = self.locate_in_journal(newest.member(), end, 1);
        let parts = batch
            .changes()
            .iter()
            .map(|change| change.within(stripe.clone()));
        let frames = parts
            .filter(|part| !part.range().is_empty())
            .map(|part| part.frame);
        following.and(frames.min()).map(|frame| (stripe, frame))
    }
}

impl<P: Platform> Task<'_, P> {
    /// Every disk must know that the volume is journalled.
    pub(super) async fn hold_volume(&mut self) -> Result<(), Error> {
        self.pause_volume().await;
        // From here on a flush of the volume flushes only the journal.
        let mut outcome = self.flush_array().await;
        if self.state.failed != Slots::NONE || self.has_unflushed_requests(self.volume_slot()) {
            outcome = Err(Error::Degraded);
        }
        if outcome.is_ok() {
            self.volume.set_route(Some(Route::Held));
        }
        self.resume_volume();
        outcome
    }

    /// Does a bounded part of the drain, and says how long to wait before the next.
    pub(super) async fn drain_volume(&mut self) -> u32 {
        if self.journal.blocked() == Some(Reason::Failure) {
            self.resume_journal().await;
        }
        let (began_ms, new) = (self.now_ms(), self.new_drain());
        let drain = self.volume.drain.get_or_insert(new).clone();
        let is_optional = self.volume.is_stalled() || !self.is_drain_awaited();
        if is_optional && self.shift.is_paused() {
            return SAMPLE_MS;
        } else if is_optional && began_ms < drain.due_ms {
            return (drain.due_ms - began_ms).min(SAMPLE_MS.into()) as u32;
        }
        let is_pressing = self.is_drain_awaited() || self.is_drain_pressing(drain.began_ms);
        let yields = began_ms < self.volume.used_ms + 2 * u64::from(SAMPLE_MS) && !is_pressing;
        let records = if yields {
            BUSY_RECORDS * self.top()
        } else {
            usize::MAX
        };
        let outcome = self.advance_drain(records).await;
        let now_ms = self.now_ms();
        if let Err(error) = outcome {
            self.stall_drain(error).await;
        } else if let Some(drain) = self.volume.drain.as_mut().filter(|_| yields) {
            drain.due_ms = 2 * now_ms - began_ms;
        }
        0
    }

    async fn advance_drain(&mut self, records: usize) -> Result<(), Error> {
        let tail = self.journal.tail();
        let mut position = self.drain_frames(tail, records).await?;
        self.volume.set_stalled(false);
        // Writers must not keep the drain from ever ending.
        if position < tail && position.bytes_to(self.journal.tail()) > self.last_batch_bytes() {
            return self.release_from_volume(position).await;
        }
        self.volume
            .drain
            .iter_mut()
            .for_each(|drain| drain.closing = true);
        let volume = self.geometry().volume();
        self.until(|set| set.journal.unwritten() & volume == Slots::NONE)
            .await;
        let tail = self.journal.tail();
        while position < tail {
            position = self.drain_frames(tail, usize::MAX).await?;
        }
        if !self.flush_volume_drain().await? {
            return Ok(());
        }
        self.store_volume_lost().await?;
        self.end_volume_journalling().await;
        self.volume.set_route(Some(Route::Direct));
        self.reroute(volume);
        self.shift.set_finishing(true);
        self.free_released(volume, tail).await;
        self.until(|set| set.appends.is_written()).await;
        // A read may still be using the journal, and the next epoch waits for that.
        self.journal.reset();
        self.shift.set_finishing(false);
        Ok(())
    }

    /// Makes what has been drained durable. Gives false if the drain must begin again instead.
    ///
    /// md reports no error of a member's flush. It does report those of the writes that are made again.
    pub(super) async fn flush_volume_drain(&mut self) -> Result<bool, Error> {
        self.flush_array().await?;
        let members = self.geometry().members();
        // This only waits for flushes of ours that may be failing. An error shows below.
        let _ = self.flush_disks(members).await;
        self.await_md_flushes(members).await;
        // A member's task may yet have to report a flush that was refused under its FUA write.
        self.pause_members(members).await;
        self.resume_members(members);
        let new = self.new_drain();
        let holds = |drain: &Drain| drain.failed == new.failed && drain.is_fua >= new.is_fua;
        if self.volume.drain.as_ref().is_some_and(holds) {
            return Ok(true);
        }
        self.platform.log(format_args!("draining the volume again"));
        self.volume.drain = Some(new);
        self.retry_waiting(Slots::ALL);
        Ok(false)
    }

    /// All that the journal had is durable on the array. A direct write may follow only once the disks
    /// know that, as no recovery will then replay older data over it.
    pub(super) async fn end_volume_journalling(&mut self) {
        let volume = self.geometry().volume();
        self.state.end_journalling(volume);
        self.commit(self.all()).await;
    }

    /// A commit must follow if that ends or begins the list.
    pub(super) async fn store_volume_lost(&mut self) -> Result<(), Error> {
        let slot = self.volume_slot();
        if !self.lost_ranges(slot).is_empty() {
            self.write_lost(slot, false).await?;
        }
        self.guard_lost(slot);
        Ok(())
    }

    /// The journal stays as it is, and the drain begins again from what was released.
    async fn stall_drain(&mut self, error: Error) {
        let slot = self.volume_slot();
        if self.volume.set_stalled(true) {
            self.platform
                .log(format_args!("the volume cannot be drained: {error}"));
        }
        if matches!(error, Error::JournalMissing | Error::JournalDamaged) && !self.volume.is_listed
        {
            self.block(Reason::Unreadable);
            self.until(|set| set.appends.is_written()).await;
            // Without the list, a forced start can only say that the loss is unknown.
            self.volume.is_listed = self.store_journalled_as_lost(slot).await.is_ok();
        }
        self.volume.drain = Some(Drain {
            due_ms: self.now_ms() + RETRY_MS,
            ..self.new_drain()
        });
        self.retry_waiting(Slots::ALL);
    }

    /// After a failure, lets the journal take the volume's writes again. Those that overlap it would
    /// otherwise wait for the whole drain.
    pub(super) async fn resume_journal(&mut self) {
        let (failed, tail) = (self.state.failed, self.journal.tail());
        let is_fit = |set: &Set<P>| {
            set.journal.is_readable()
                && set.has_enough_mirrors()
                && set.state.failed == failed
                && !set.state.has_unrecorded_failure()
        };
        if !is_fit(self) {
            return;
        }
        self.until(|set| set.appends.is_written()).await;
        if self.flush_disks(self.mirrors()).await.is_err() || !is_fit(self) {
            return;
        }
        // A stored list of all that the journal holds would not name the writes to come.
        if self.write_lost(self.volume_slot(), false).await.is_err() || !is_fit(self) {
            return;
        }
        self.volume.is_listed = false;
        self.state.drop_failed_mirrors();
        self.state.resume_journal(tail);
        self.commit(self.all()).await;
        if is_fit(self) {
            self.journal.resume(tail);
            self.recent.restart(tail);
            self.retry_crowded_out();
            self.retry_waiting(Slots::ALL);
        }
    }

    /// Lets writers have the room of what has been drained so far, if they are running out. It also
    /// spares a recovery that much.
    async fn release_from_volume(&mut self, position: JournalPosition) -> Result<(), Error> {
        let (slot, volume) = (self.volume_slot(), self.geometry().volume());
        let drained = self.state.released(slot)..position;
        // The drain has skipped records for newer ones, which must now outlast a crash.
        if !self.journal.is_worth_releasing(drained, &self.state)
            || !self.lost_ranges(slot).is_empty()
            || self.flush_journal().await.is_err()
            || !self.flush_volume_drain().await?
        {
            return Ok(());
        }
        self.state.release(volume, position);
        self.commit(self.all()).await;
        self.free_released(volume, position).await;
        Ok(())
    }

    /// Drains one batch of the frames before `end`, and gives the drain's position.
    async fn drain_frames(
        &mut self,
        end: JournalPosition,
        records: usize,
    ) -> Result<JournalPosition, Error> {
        let Drain {
            position,
            held_back,
            ..
        } = self.volume.drain.clone().unwrap_or_default();
        if position >= end {
            return Ok(position);
        }
        self.order_preflushes(self.geometry().volume()).await;
        let fetch = Fetch {
            end: Some(end),
            bytes: self.geometry().journal_bytes() as usize / 8,
            records,
            ..Fetch::unindexed(self.geometry().volume())
        };
        let mut batch = take(&mut self.buffers.batch);
        batch.clear();
        let fetched = self.fetch(&mut batch, position, fetch).await;
        let outcome = match fetched.and_then(|next| next.ok_or(Error::JournalDamaged)) {
            Ok(next) => {
                self.drain_fetched(&mut batch, position..next, end, held_back)
                    .await
            }
            Err(error) => Err(error),
        };
        self.buffers.batch = batch;
        let (position, held_back) = outcome?;
        if let Some(drain) = &mut self.volume.drain {
            (drain.position, drain.held_back) = (position, held_back);
        }
        Ok(position)
    }

    /// Gives the frame to go on from, and what is left to write of those that were fetched from there on.
    async fn drain_fetched(
        &mut self,
        batch: &mut Batch,
        frames: Range<JournalPosition>,
        end: JournalPosition,
        earlier: Option<HeldBack>,
    ) -> Result<(JournalPosition, Option<HeldBack>), Error> {
        let lasting = earlier.clone().filter(|earlier| earlier.until > frames.end);
        let may_hold_back = frames.end < end && lasting.is_none();
        let stripe = self
            .unfinished_stripe(batch)
            .filter(|stripe| may_hold_back && stripe.1 > frames.start);
        let kept = stripe
            .as_ref()
            .map_or(Range::default(), |stripe| stripe.0.clone());
        batch.sort();
        let rest = |change| {
            earlier
                .as_ref()
                .map_or(change, |earlier| earlier.rest_of(change))
        };
        let outside = |change: Change| {
            [
                change.within(MemberOffset::START..kept.start),
                change.within(kept.end..MemberOffset(u64::MAX)),
            ]
        };
        self.write_changes(batch, &|change| outside(rest(change)), false)
            .await?;
        Ok(match stripe {
            Some((range, frame)) => (
                frame,
                Some(HeldBack {
                    range,
                    until: frames.end,
                }),
            ),
            None => (frames.end, lasting),
        })
    }

    /// Writes some parts of each newest change of a sorted batch to the array. If `forced`, what the
    /// array refuses is lost.
    pub(super) async fn write_changes(
        &mut self,
        batch: &Batch,
        parts_of: &dyn Fn(Change) -> [Change; 2],
        forced: bool,
    ) -> Result<(), Error> {
        // A write that went straight to the array must land before a record does.
        self.barrier(self.geometry().volume()).await;
        self.until(|set| !set.volume.is_writing).await;
        // md can be told to shrink by mistake, and to grow back.
        let end = MemberOffset(self.volume_bytes());
        if !forced && batch.newest().any(|change| change.range().end > end) {
            return Err(Error::ArrayShrunk);
        }
        let parts = || {
            let parts = batch
                .newest()
                .flat_map(parts_of)
                .map(move |part| part.within(MemberOffset::START..end));
            parts.filter(|part| !part.range().is_empty())
        };
        self.prepare_zeroes(batch);
        let mut schedule = take(&mut self.buffers.schedule);
        let written = self.write_plain_parts(&mut schedule, &mut parts()).await;
        self.buffers.schedule = schedule;
        if !forced {
            written?;
        }
        let slot = self.volume_slot();
        for part in parts() {
            let is_written = written.is_ok() && part.offset() >= DISGUISE_END;
            let outcome = match part.content {
                Content::Lost => Err(Error::JournalDamaged),
                _ if is_written => Ok(()),
                _ => self.write_part(&part).await,
            };
            match outcome {
                Ok(()) => self.regain(slot, part.range())?,
                Err(_) if forced || part.content == Content::Lost => {
                    self.try_lose(slot, part.range())?
                }
                Err(error) => return Err(error),
            }
        }
        // md's requests show the hot zone what has been written.
        let now_ms = self.now_ms();
        self.read_access_logs(now_ms);
        Ok(())
    }

    async fn write_plain_parts(
        &mut self,
        schedule: &mut Schedule,
        parts: &mut dyn Iterator<Item = Change>,
    ) -> Result<(), Error> {
        loop {
            let part = parts.next();
            let plain = part.filter(|part| part.offset() >= DISGUISE_END);
            if let Some((part, start)) = plain.and_then(|part| Some((part, data_start(&part)?))) {
                // With no one waiting for it, RAID-5 gives a stripe time to fill.
                schedule.push(command(
                    self.drain_action(Action::WriteBehind),
                    self.array_place(part.offset()),
                    start,
                    part.len(),
                ));
            }
            if part.is_none() || schedule.commands().len() == MAX_COMMANDS {
                let outcome = self
                    .submit_plainly(schedule.commands().iter().copied())
                    .await;
                schedule.clear();
                outcome?;
            }
            if part.is_none() {
                return Ok(());
            }
        }
    }

    async fn write_part(&mut self, change: &Change) -> Result<(), Error> {
        let len = change.len();
        match change.content {
            Content::Buffer(start) if start as usize + len <= self.buffer.len() => self
                .buffer
                .copy_within(start as usize..start as usize + len, SPARE),
            Content::Zeroes => part(&mut self.buffer, SPARE, len)?.fill(0),
            _ => return Err(Error::NoMemory),
        }
        let action = self.drain_action(Action::Write);
        self.write_array(action, change.offset(), len).await
    }
}
