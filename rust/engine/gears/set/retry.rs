// SPDX-License-Identifier: GPL-2.0

//! A member's task. It serves the requests that need I/O of the engine's own: those that a disk
//! failed, those that touch a lost range, and those that a flush or several reads must come before.

use super::super::layout::{piece_len, Place};
use super::super::queue::{Op, Queue, Request};
use super::super::slots::{has, only, Slots};
use super::cache::ATTEMPTS;
use super::locate::Miss;
use super::serve::{Disposition, Prepared};
use super::{part, Error, Platform, Route, Set, Task, SPARE};

impl<P: Platform> Set<P> {
    pub(super) fn members_with_slow_work(&mut self) -> Slots {
        self.routes.slow = (self.routes.slow | self.platform.take_failures()) & self.targets();
        self.routes.slow & !self.routes.paused()
    }

    /// md will write the sector again. That must reach the platter, and the disk may be dying.
    fn unreadable(&mut self, member: usize) -> Disposition {
        self.platform
            .log(format_args!("member {member} has an unreadable sector"));
        self.shift.note_read_error(self.platform.now_ms());
        self.agenda.call_maintenance();
        Disposition::Failed
    }
}

impl<P: Platform> Task<'_, P> {
    pub(super) async fn serve_member(&mut self, member: usize) {
        loop {
            self.idle_until(|set| has(set.routes.slow & !set.routes.paused(), member))
                .await;
            self.routes.slow &= !only(member);
            self.routes.busy |= only(member);
            self.store_wanted_intent(member).await;
            let retry = self.platform.pop(member, Queue::Retry);
            let is_retry = retry.is_some();
            if !is_retry && has(self.caches.restarted, member) && !self.caches.is_restarting(member)
            {
                self.caches.restarted &= !only(member);
                self.reroute(only(member));
            }
            if let Some(mut request) = retry.or_else(|| self.platform.pop(member, Queue::Slow)) {
                self.restarts = self.caches.restarts;
                let disposition = self.serve_slowly(member, &mut request, is_retry).await;
                self.dispose(member, request, disposition);
                self.call_member(member);
            }
            self.routes.busy &= !only(member);
            self.give_way_if_more_waits(member).await;
        }
    }

    /// Bounds a turn.
    pub(super) async fn give_way_if_more_waits(&mut self, member: usize) {
        if has(self.routes.slow, member) {
            self.give_way().await;
        }
    }

    async fn serve_slowly(
        &mut self,
        member: usize,
        request: &mut P::Request,
        is_retry: bool,
    ) -> Disposition {
        if is_retry && request.is_durable() && !self.may_retry_flush(member).await {
            return Disposition::Failed;
        }
        let (offset, len) = request.range();
        let mut prepared = Prepared {
            is_retry,
            is_flushed: false,
        };
        loop {
            let disposition = match self.screen(member, request, prepared) {
                Some(disposition) => disposition,
                None if request.op() == Op::Read => return self.read_slowly(member, request).await,
                None => self.route_write(member, request, prepared),
            };
            let Disposition::Slow = disposition else {
                return disposition;
            };
            if self.route(member) == Route::Direct {
                return match self.is_lost(member, &(offset..offset + len)) {
                    true => self.serve_lost(member, request).await,
                    false => self.retry(member, request).await,
                };
            }
            if let Some(disposition) = self.flush_for_woken(member).await {
                return disposition;
            }
            prepared.is_flushed = true;
        }
    }

    /// A woken member has writes both on its disk and in the journal. Gives `None` once all are durable.
    async fn flush_for_woken(&mut self, member: usize) -> Option<Disposition> {
        let losses = self.caches.losses;
        let mut outcome = Ok(());
        if self.journal.has_unflushed(member) {
            outcome = self.flush_journal().await;
        }
        if outcome.is_ok() && self.has_unflushed_requests(member) {
            outcome = self.flush_member(member).await;
            if outcome.is_err() && self.caches.losses == losses {
                return Some(Disposition::Failed);
            }
        }
        outcome.err().map(|_| self.wait_briefly(member))
    }

    /// What the request waits for may have happened while the task was at work.
    pub(super) fn wait_briefly(&mut self, member: usize) -> Disposition {
        self.routes.changed |= only(member);
        Disposition::Wait
    }

    async fn read_slowly(&mut self, member: usize, request: &mut P::Request) -> Disposition {
        match self.gather(member, request).await {
            Ok(()) => {
                let (offset, len) = request.range();
                self.note_use(member, offset, len, true);
                Disposition::Done
            }
            Err(Miss::Wait) => Disposition::Wait,
            Err(Miss::Changed) => self.wait_briefly(member),
            Err(Miss::Unreadable) => self.unreadable(member),
        }
    }

    /// A flush that failed may have dropped the disk's cache, so a retry would prove nothing and md
    /// gets the error. Only a restart, which has dealt with the cache, excuses it.
    async fn may_retry_flush(&mut self, member: usize) -> bool {
        if !has(self.caches.restarted, member) {
            self.doubt_cache(member);
        }
        let was_stopped =
            has(self.caches.restarted, member) || self.restart(only(member)).await != Slots::NONE;
        self.until(|set| !set.caches.is_restarting(member)).await;
        self.gates(only(member))
            .for_each(|gate| gate.cache.flush_ended(false));
        if !was_stopped {
            self.distrust_flushed_cache(member);
            self.probe(only(member)).await;
        }
        was_stopped
    }

    /// Gives an error a second chance, so that md sees only real ones, and only after we have.
    async fn retry(&mut self, member: usize, request: &mut impl Request) -> Disposition {
        if self
            .carry_out(member, request, request.has_fua())
            .await
            .is_ok()
        {
            return Disposition::Done;
        }
        if request.op() == Op::Read && self.platform.is_present(member) {
            return self.unreadable(member);
        }
        self.probe(only(member)).await;
        if !self.is_failed(member) {
            self.platform.log(format_args!(
                "member {member} has a sector that refuses writes"
            ));
        }
        Disposition::Failed
    }

    /// A lost range reads as a bad sector does, and a write mends it.
    async fn serve_lost(&mut self, member: usize, request: &mut impl Request) -> Disposition {
        let (offset, len) = request.range();
        let outcome = match request.op() {
            Op::Read => self.refuse_read(member, offset),
            Op::Discard => Ok(()),
            // The data must be durable before the list says that it can be read.
            Op::Write | Op::WriteZeroes => match self.carry_out(member, request, true).await {
                Ok(()) => self.regain_durably(member, offset..offset + len).await,
                Err(error) => Err(error),
            },
        };
        outcome.map_or(Disposition::Failed, |()| Disposition::Done)
    }

    async fn carry_out(
        &mut self,
        member: usize,
        request: &mut impl Request,
        durably: bool,
    ) -> Result<(), Error> {
        if request.has_preflush() {
            self.flush_member(member).await?;
        }
        let writes = request.op() != Op::Read && request.range().1 > 0;
        for _ in 0..ATTEMPTS {
            let losses = self.caches.losses;
            self.copy_request(member, request).await?;
            if writes && durably {
                // An error shows below.
                let _ = self.flush_disks(only(member)).await;
            }
            if self.is_failed(member) {
                break;
            }
            if !self.caches.has_lost_since(member, losses) {
                if writes && !durably {
                    self.gates(only(member)).for_each(|gate| gate.cache.wrote());
                }
                return Ok(());
            }
        }
        Err(Error::Io)
    }

    async fn copy_request(
        &mut self,
        member: usize,
        request: &mut impl Request,
    ) -> Result<(), Error> {
        let (op, (offset, len)) = (request.op(), request.range());
        if op != Op::Read && !self.want_intent(member, offset, len) {
            self.store_wanted_intent(member).await;
        }
        let mut done = 0;
        while done < len && !self.is_failed(member) {
            let place = Place::native(member, offset + done);
            let piece = piece_len(offset + done, len - done);
            if op == Op::Read {
                self.read_into(place, SPARE, piece).await?;
                request.copy_in(done as usize, part(&mut self.buffer, SPARE, piece)?);
            } else {
                let data = part(&mut self.buffer, SPARE, piece)?;
                match op {
                    Op::Write => request.copy_out(done as usize, data),
                    _ => data.fill(0),
                }
                let written = self.try_write(place, SPARE, piece).await;
                self.stale(member).mark(offset + done, piece as u64);
                written?;
            }
            done += piece as u64;
        }
        Ok(())
    }
}
