// SPDX-License-Identifier: GPL-2.0

//! Writes for sleeping members. Those that come while one frame is being written make up the next.
//! One task writes the frames and another flushes them, so only durable writes wait for a flush.

use super::super::address::JournalPosition;
use super::super::frame::MAX_HEADER_BYTES;
use super::super::journal::Refusal;
use super::super::layout::piece_len;
use super::super::queue::{Op, Queue, Request};
use super::super::record::Record;
use super::super::slots::{each, has, only, Slots};
use super::serve::Disposition;
use super::{on_each, Error, Platform, Reason, Set, Task};
use core::mem::{swap, take};

/// The same sector would end the next journal too, and each try costs the sleepers a cycle.
const UNWRITABLE_RETRY_MS: u64 = 3 * 3600 * 1000;

pub(super) struct Appends<P: Platform> {
    /// The staged frame. The task that writes it swaps it for its own.
    buffer: P::Transfer,
    /// A write that did not fit in one frame, its member, and how much of it has been staged.
    partial: Option<(P::Request, usize, u64)>,
    /// The members that have requests in the queues of these names.
    staged: Slots,
    unflushed: Slots,
    /// The members that have writes which wait for the next frame.
    crowded_out: Slots,
    is_writing: bool,
    is_flushing: bool,
}

impl<P: Platform> Appends<P> {
    pub(super) fn new(buffer: P::Transfer) -> Self {
        Self {
            buffer,
            partial: None,
            staged: Slots::NONE,
            unflushed: Slots::NONE,
            crowded_out: Slots::NONE,
            is_writing: false,
            is_flushing: false,
        }
    }

    fn has_frame(&self) -> bool {
        self.staged != Slots::NONE
    }

    pub(super) fn has_idle_worker(&self) -> bool {
        (self.has_frame() && !self.is_writing)
            || (self.unflushed != Slots::NONE && !self.is_flushing)
    }

    /// Whether no write is on its way to the journal. Some may wait for a flush.
    pub(super) fn is_written(&self) -> bool {
        !self.has_frame() && !self.is_writing
    }
}

impl<P: Platform> Set<P> {
    pub(super) fn frame_buffer(&self) -> Option<P::Transfer> {
        self.platform.transfer(self.appends.buffer.len())
    }

    pub(super) fn is_writer_due(&self) -> bool {
        !self.appends.is_written()
    }

    pub(super) fn is_flusher_due(&self) -> bool {
        self.appends.is_flushing || self.appends.unflushed != Slots::NONE
    }

    pub(super) fn stage(&mut self, member: usize, request: P::Request) {
        if self.appends.partial.is_some() {
            self.appends.crowded_out |= only(member);
            return self.dispose(member, request, Disposition::Wait);
        }
        self.stage_from(member, request, 0);
    }

    fn stage_from(&mut self, member: usize, request: P::Request, mut done: u64) {
        let ((offset, len), sector_bytes) = (request.range(), self.platform.sector_bytes());
        let was_full = self.journal.has_been_full();
        while done < len {
            let piece_bytes = piece_len(offset + done, len - done);
            let piece = Record {
                member,
                offset: offset + done,
                len: piece_bytes,
                stored: if request.op() == Op::Write {
                    piece_bytes
                } else {
                    0
                },
                ..Record::default()
            };
            let data = self
                .appends
                .buffer
                .get_mut(MAX_HEADER_BYTES..)
                .unwrap_or(&mut []);
            match self.journal.stage(piece, data, sector_bytes, &self.state) {
                Ok([]) => {}
                Ok(room) => request.copy_out(done as usize, room),
                Err(Refusal::FrameFull) if done > 0 => {
                    self.appends.partial = Some((request, member, done));
                    return;
                }
                Err(refusal) => {
                    self.appends.crowded_out |= only(member);
                    if refusal == Refusal::JournalFull {
                        self.agenda.call_maintenance();
                    }
                    self.dispose(member, request, Disposition::Wait);
                    if self.journal.has_been_full() && !was_full {
                        // Disks that have woken for a drain may now take writes themselves.
                        self.retry_waiting(self.upshifting());
                    }
                    return;
                }
            }
            self.appends.staged |= only(member);
            done += piece_bytes as u64;
        }
        self.appends.staged |= only(member);
        self.platform.push(member, Queue::Staged, request);
    }

    /// There may be room in the journal again.
    pub(super) fn retry_crowded_out(&mut self) {
        if let Some((request, member, done)) = self.appends.partial.take() {
            // What was staged of it stays a write in flight.
            if self.is_blocked() || has(self.closing(), member) {
                self.dispose(member, request, Disposition::Wait);
                self.retry_waiting(only(member));
            } else {
                self.stage_from(member, request, done);
            }
        }
        let members = take(&mut self.appends.crowded_out);
        self.retry_waiting(members);
    }

    /// Ends the requests of a queue, or has them tried again if the journal went out of use.
    fn end_appends(&mut self, members: Slots, queue: Queue, outcome: Result<(), Error>) {
        for member in each(members) {
            while let Some(request) = self.platform.pop(member, queue) {
                match outcome {
                    Ok(()) if self.is_failed(member) => {
                        self.platform.complete(member, request, false)
                    }
                    Ok(()) if queue == Queue::Writing && request.is_durable() => {
                        self.appends.unflushed |= only(member);
                        self.platform.push(member, Queue::Unflushed, request);
                    }
                    Ok(()) => self.platform.complete(member, request, true),
                    Err(_) => self.dispose(member, request, Disposition::Wait),
                }
            }
        }
        if outcome.is_err() {
            self.retry_waiting(members);
            self.agenda.call_maintenance();
        }
    }
}

impl<P: Platform> Task<'_, P> {
    pub(super) async fn write_frames(&mut self) {
        loop {
            self.idle_until(|set| set.appends.has_frame()).await;
            self.appends.is_writing = true;
            let members = take(&mut self.appends.staged);
            each(members).for_each(|member| self.requeue(member, Queue::Staged, Queue::Writing));
            let outcome = match self.journal.has_staged() {
                true => self.write_frame().await,
                false => Ok(()),
            };
            self.end_appends(members, Queue::Writing, outcome);
            self.retry_crowded_out();
            self.appends.is_writing = false;
        }
    }

    async fn write_frame(&mut self) -> Result<(), Error> {
        let set = &mut *self.set;
        swap(&mut self.buffer, &mut set.appends.buffer);
        let sealed = set.journal.seal(
            &mut self.buffer,
            set.platform.sector_bytes(),
            &set.state,
            P::crc32c,
        );
        self.retry_crowded_out();
        let position = self.journal.tail();
        let places = on_each(self.mirrors(), self.geometry().journal_place(position));
        let written = match sealed {
            Ok(frame) => {
                let (start, len) = (frame.start, frame.len());
                self.set
                    .recent
                    .push(position, self.buffer.get(start..start + len).unwrap_or(&[]));
                self.write_from(places, start, len).await
            }
            Err(error) => Err(error),
        };
        if written.is_err() && !self.is_blocked() {
            self.platform
                .log(format_args!("a sector of the journal refuses writes"));
            self.block(Reason::Unwritable);
            let retry_ms = self.now_ms() + UNWRITABLE_RETRY_MS;
            self.shift.avoid_journal_until(retry_ms);
        }
        self.journal.written()
    }

    pub(super) async fn flush_frames(&mut self) {
        loop {
            self.idle_until(|set| set.appends.unflushed != Slots::NONE)
                .await;
            self.appends.is_flushing = true;
            let members = take(&mut self.appends.unflushed);
            each(members)
                .for_each(|member| self.requeue(member, Queue::Unflushed, Queue::Flushing));
            // Recovery keeps a prefix of the journal, so one flush at the end also honours a preflush.
            let outcome = self.flush_journal().await;
            self.end_appends(members, Queue::Flushing, outcome);
            self.appends.is_flushing = false;
        }
    }

    /// A drain writes in any order, so a record with PREFLUSH could outlast those before it, unless the
    /// journal has them for good.
    pub(super) async fn order_preflushes(&mut self, members: Slots) {
        let is_at_stake = each(members).any(|member| self.journal.has_unflushed(member));
        if is_at_stake && self.is_flusher_due() {
            // A mirror that fails it is no longer read.
            let _ = self.flush_journal().await;
        }
    }

    /// Makes every frame that has been written durable on every mirror.
    pub(super) async fn flush_journal(&mut self) -> Result<(), Error> {
        let Some(mark) = self.journal.begin_flush()? else {
            return Ok(());
        };
        self.flush_disks(self.mirrors()).await?;
        self.journal.flushed(mark)
    }

    /// Lets the journal take writes for these members, which are still direct. Each disk says so
    /// itself first, so that it knows what it lacks if it leaves and comes back.
    pub(super) async fn open_journal(&mut self, members: Slots) -> Result<(), Error> {
        if self.is_in_top_gear() {
            // A read of the last epoch's journal may still be in flight.
            self.barrier(self.state.mirrors).await;
            let is_whole = self.state.failed | self.state.damaged == Slots::NONE;
            let mirrors = self.wanted_mirrors().filter(|_| is_whole);
            self.state.begin_epoch(mirrors.ok_or(Error::Degraded)?);
            self.recent.restart(JournalPosition(0));
            self.commit_once(self.all()).await;
        }
        if self.state.failed == Slots::NONE {
            let tail = self.journal.tail();
            self.state.begin_journalling(members, tail);
            self.commit_once(self.awake()).await;
        }
        (self.state.failed == Slots::NONE)
            .then_some(())
            .ok_or(Error::Degraded)
    }
}
