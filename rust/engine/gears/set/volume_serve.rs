// SPDX-License-Identifier: GPL-2.0

//! The volume's requests that do not pass its gate, and its task, which serves those that need I/O of
//! the engine's own.

use super::super::address::MemberOffset;
use super::super::disguise::DISGUISE_END;
use super::super::layout::piece_len;
use super::super::queue::{Op, Queue, Request};
use super::super::slots::{has, only, Slots};
use super::super::volume::MAX_FORWARDED;
use super::locate::{Location, Miss};
use super::serve::Disposition;
use super::{part, Error, Platform, Route, Set, Task, SPARE};
use crate::engine::common::io::Action;
use core::ops::Range;

/// What is to be done with a request, short of looking up a read.
enum Step {
    End(Disposition),
    Read,
    /// It goes to the array, once the journal has been flushed if that is needed.
    WriteThrough {
        flushes_journal: bool,
    },
    /// It goes to the journal, once the array has been flushed if that is needed.
    Append {
        flushes_array: bool,
    },
}

impl<P: Platform> Set<P> {
    pub(super) fn serve_for_volume(&mut self, mut request: P::Request) {
        let slot = self.volume_slot();
        self.volume.used_ms = self.now_ms();
        let disposition = loop {
            break match self.next_step(&request) {
                Step::End(disposition) => disposition,
                Step::WriteThrough {
                    flushes_journal: false,
                } => self.send_to_array(&request),
                Step::Append {
                    flushes_array: false,
                } => Disposition::Journal,
                Step::WriteThrough { .. } | Step::Append { .. } => Disposition::Slow,
                Step::Read => {
                    let (offset, len) = request.range();
                    let (location, run) = self.locate_for_volume(offset, len);
                    if run >= len {
                        break self.route_volume_read(&mut request, location);
                    }
                    let Some(mut head) = self.platform.split(slot, &mut request, run) else {
                        break Disposition::Slow;
                    };
                    let disposition = self.route_volume_read(&mut head, location);
                    self.dispose(slot, head, disposition);
                    continue;
                }
            };
        };
        self.dispose(slot, request, disposition);
    }

    fn next_step(&mut self, request: &P::Request) -> Step {
        let (slot, op, (offset, len)) = (self.volume_slot(), request.op(), request.range());
        let (range, is_held) = (offset..offset.saturating_add(len), self.volume.is_held());
        let is_lost = self.is_lost(slot, &range);
        Step::End(match op {
            _ if self.take_flush_error(slot, request) => Disposition::Failed,
            _ if self.route(slot) == Route::Failed || range.end.0 > self.volume_bytes() => {
                Disposition::Failed
            }
            // A discard is advice, and the array's start must keep its form.
            Op::Discard if is_held || is_lost || offset < DISGUISE_END => Disposition::Done,
            Op::Read if is_lost => Disposition::Failed,
            Op::Read if !is_held => return Step::Read,
            _ if !is_held => {
                return Step::WriteThrough {
                    flushes_journal: false,
                }
            }
            _ if self.power.holds_all() && len == 0 => Disposition::Done,
            _ if self.power.holds_all() => {
                self.unpark_for(slot, request);
                Disposition::Wait
            }
            _ if is_lost || self.is_unreadable(&range) => self.await_drain(),
            Op::Read => return Step::Read,
            _ => return self.next_step_of_held_write(request),
        })
    }

    fn next_step_of_held_write(&mut self, request: &impl Request) -> Step {
        let (slot, (offset, len)) = (self.volume_slot(), request.range());
        // No record will ever be replayed over such a range, so during a drain the array may take it at once.
        if self.is_in_top_gear()
            && (len == 0 || !self.journal.may_overlap(slot, offset..offset + len))
        {
            return match request.has_preflush() && self.journal.has_unflushed(slot) {
                true if self.is_blocked() => Step::End(self.await_drain()),
                flushes_journal => Step::WriteThrough { flushes_journal },
            };
        }
        let is_stuck = self.volume.is_stalled() && self.journal.has_been_full();
        if self.is_blocked() || self.volume.is_closing() || is_stuck {
            return Step::End(self.await_drain());
        }
        Step::Append {
            flushes_array: request.has_preflush() && self.has_unflushed_requests(slot),
        }
    }

    /// Whether a range may be in a journal that only the drain can still read.
    fn is_unreadable(&mut self, range: &Range<MemberOffset>) -> bool {
        let slot = self.volume_slot();
        self.volume.is_held()
            && !self.journal.is_readable()
            && (self.journal.index().is_broken || self.journal.may_overlap(slot, range.clone()))
    }

    /// A drain that has stalled may never end, and the file system must still be able to unmount.
    fn await_drain(&self) -> Disposition {
        match self.volume.is_stalled() {
            true => Disposition::Failed,
            false => Disposition::Wait,
        }
    }

    /// As [`Self::locate_in_journal`]. What the journal lacks is on the array.
    fn locate_for_volume(&mut self, offset: MemberOffset, len: u64) -> (Option<Location>, u64) {
        match self.volume.is_held() {
            true => self.locate_in_journal(self.volume_slot(), offset, len),
            false => (None, len),
        }
    }

    fn route_volume_read(
        &mut self,
        read: &mut P::Request,
        location: Option<Location>,
    ) -> Disposition {
        match location {
            Some(Location::Journal(_)) if self.mirrors() == Slots::NONE => Disposition::Failed,
            Some(location) => self.route_read(self.volume_slot(), read, location),
            None => self.send_to_array(read),
        }
    }

    fn send_to_array(&mut self, request: &impl Request) -> Disposition {
        let (slot, (offset, len)) = (self.volume_slot(), request.range());
        let is_crowded = self
            .gates(only(slot))
            .any(|gate| gate.forwarded(slot) >= MAX_FORWARDED);
        let needs_copy =
            (len > 0 && offset < DISGUISE_END) || self.is_lost(slot, &(offset..offset + len));
        match needs_copy || is_crowded {
            true if request.op() == Op::Discard => Disposition::Done,
            true => Disposition::Slow,
            false => Disposition::Forward(self.array_place(offset)),
        }
    }
}

impl<P: Platform> Task<'_, P> {
    pub(super) async fn serve_volume(&mut self) {
        loop {
            self.idle_until(|set| has(set.routes.slow & !set.routes.paused(), set.volume_slot()))
                .await;
            let slot = self.volume_slot();
            self.routes.slow &= !only(slot);
            self.routes.busy |= only(slot);
            let retry = self.platform.pop(slot, Queue::Retry);
            let is_retry = retry.is_some();
            if let Some(mut request) = retry.or_else(|| self.platform.pop(slot, Queue::Slow)) {
                let disposition = match is_retry {
                    true => self.retry_for_volume(&mut request).await,
                    false => self.serve_volume_slowly(&mut request).await,
                };
                self.dispose(slot, request, disposition);
                self.call_member(slot);
            }
            self.routes.busy &= !only(slot);
            self.give_way_if_more_waits(slot).await;
        }
    }

    /// md's errors are final. Only a read of the journal has another copy to try.
    async fn retry_for_volume(&mut self, request: &mut P::Request) -> Disposition {
        if request.op() == Op::Read {
            return self.serve_volume_slowly(request).await;
        } else if request.op() == Op::Discard {
            // It is advice, which md stops taking after some changes of level.
            return Disposition::Done;
        }
        let gates = self.gates(self.geometry().volume());
        gates
            .filter(|_| request.is_durable())
            .for_each(|gate| gate.cache.flush_ended(false));
        Disposition::Failed
    }

    async fn serve_volume_slowly(&mut self, request: &mut P::Request) -> Disposition {
        let slot = self.volume_slot();
        let (mut is_journal_flushed, mut is_array_flushed) = (false, false);
        loop {
            match self.next_step(request) {
                Step::End(disposition) => return disposition,
                Step::Read => {
                    return match self.gather_for_volume(request).await {
                        Ok(()) => Disposition::Done,
                        Err(Miss::Unreadable) => Disposition::Failed,
                        Err(Miss::Wait) => self.await_drain(),
                        Err(Miss::Changed) => self.wait_briefly(slot),
                    }
                }
                Step::WriteThrough {
                    flushes_journal: true,
                } if !is_journal_flushed => {
                    if self.flush_journal().await.is_err() {
                        return self.wait_briefly(slot);
                    }
                    is_journal_flushed = true;
                }
                Step::WriteThrough { .. } => {
                    return match self.send_to_array(request) {
                        Disposition::Slow => self.write_through(request).await,
                        disposition => disposition,
                    }
                }
                Step::Append {
                    flushes_array: true,
                } if !is_array_flushed => {
                    // If it fails, the next step gives the error.
                    is_array_flushed = self.flush_array().await.is_ok();
                }
                Step::Append { .. } => return Disposition::Journal,
            }
        }
    }

    async fn gather_for_volume(&mut self, read: &mut impl Request) -> Result<(), Miss> {
        let (slot, (offset, len), mut done) = (self.volume_slot(), read.range(), 0);
        while done < len {
            let at = offset + done;
            let (location, run) = self.locate_for_volume(at, piece_len(at, len - done) as u64);
            let (run, losses) = (run as usize, self.caches.losses);
            let outcome = match location {
                Some(location) => {
                    self.routes.set_reading(slot, true);
                    let outcome = self.read_piece(slot, at, location, run).await;
                    self.routes.set_reading(slot, false);
                    outcome.map(drop)
                }
                None => self.read_array(at, run).await.or(Err(Miss::Unreadable)),
            };
            // A mirror that was restarted for this read may have lost what it was asked for.
            if self.caches.losses != losses || self.is_unreadable(&(at..offset + len)) {
                return Err(Miss::Changed);
            }
            outcome?;
            read.copy_in(
                done as usize,
                part(&mut self.buffer, SPARE, run).or(Err(Miss::Unreadable))?,
            );
            done += run as u64;
        }
        Ok(())
    }

    async fn write_through(&mut self, request: &mut impl Request) -> Disposition {
        // The drain waits for it, as for a request that was forwarded.
        self.volume.is_writing = true;
        let outcome = self.copy_to_array(request).await;
        self.volume.is_writing = false;
        outcome.map_or(Disposition::Failed, |()| Disposition::Done)
    }

    async fn copy_to_array(&mut self, request: &mut impl Request) -> Result<(), Error> {
        let (slot, (offset, len), mut done) = (self.volume_slot(), request.range(), 0);
        if request.has_preflush() {
            // This request takes the error itself.
            self.flush_array()
                .await
                .inspect_err(|_| _ = self.take_flush_error(slot, request))?;
        }
        // The data must be durable before the list says that it can be read.
        let is_lost = self.is_lost(slot, &(offset..offset + len));
        let action = if request.has_fua() || is_lost {
            Action::WriteFua
        } else {
            Action::Write
        };
        while done < len {
            let piece = piece_len(offset + done, len - done);
            let data = part(&mut self.buffer, SPARE, piece)?;
            match request.op() {
                Op::Write => request.copy_out(done as usize, data),
                _ => data.fill(0),
            }
            self.write_array(action, offset + done, piece).await?;
            done += piece as u64;
        }
        if action == Action::Write {
            self.gates(only(slot)).for_each(|gate| gate.cache.wrote());
        }
        if is_lost {
            self.regain(slot, offset..offset + len)?;
            self.store_volume_lost().await?;
            if !has(self.state.damaged, slot) {
                self.commit(self.all()).await;
            }
        }
        Ok(())
    }
}
