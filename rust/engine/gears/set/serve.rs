// SPDX-License-Identifier: GPL-2.0

//! Takes the members' requests from their queues, and sees each one on its way.

use super::super::index::Source;
use super::super::layout::Place;
use super::super::queue::{Op, Queue, Queues, Request};
use super::super::slots::{each, has, only, Slots};
use super::locate::Miss;
use super::{Platform, Reason, Route, Set};

/// Bounds a turn, so that no member and no background work starves.
const REQUESTS_PER_MEMBER: usize = 256;

/// What becomes of a request.
pub(super) enum Disposition {
    Done,
    Failed,
    Forward(Place),
    Staged,
    Wait,
}

impl<P: Platform> Set<P> {
    /// Serves what is queued, takes a background step, and says in how many milliseconds more is
    /// due. A new request makes it due at once.
    pub fn turn(&mut self, queues: &mut impl Queues) -> u32 {
        let members = self.geometry().members();
        if core::mem::take(&mut self.changed) {
            self.has_waiters = false;
            for member in each(members) {
                while let Some(request) = queues.pop(member, Queue::Waiting) {
                    queues.push(member, Queue::Incoming, request);
                }
            }
        }
        let (mut served, mut staged, mut durable) = (false, Slots::NONE, false);
        for member in each(members) {
            for _ in 0..REQUESTS_PER_MEMBER {
                let next = queues.pop(member, Queue::Retry);
                let bounced = next.is_some();
                if !bounced && has(self.caches.restarted, member) {
                    self.caches.restarted &= !only(member);
                    self.reroute(only(member));
                }
                let Some(mut request) = next.or_else(|| queues.pop(member, Queue::Incoming)) else {
                    break;
                };
                served = true;
                let run = (!bounced)
                    .then(|| self.first_run(member, &request))
                    .flatten();
                if let Some(head) = run.and_then(|len| queues.split(member, &mut request, len)) {
                    queues.push(
                        member,
                        Queue::Incoming,
                        core::mem::replace(&mut request, head),
                    );
                }
                match self.serve(member, &mut request, bounced) {
                    Disposition::Done => queues.complete(member, request, true),
                    Disposition::Failed => queues.complete(member, request, false),
                    Disposition::Forward(place) => queues.forward(member, request, place),
                    Disposition::Wait => {
                        self.has_waiters = true;
                        queues.push(member, Queue::Waiting, request);
                    }
                    Disposition::Staged => {
                        staged |= only(member);
                        durable |= request.is_durable();
                        queues.push(member, Queue::Staged, request);
                    }
                }
            }
        }
        // Recovery keeps a prefix of the journal, so one flush at the end also honours a preflush.
        let stored = if durable {
            self.flush()
        } else {
            self.write_staged()
        };
        for member in each(staged) {
            while let Some(request) = queues.pop(member, Queue::Staged) {
                match stored {
                    Ok(()) => queues.complete(member, request, true),
                    Err(_) => queues.push(member, Queue::Waiting, request),
                }
            }
        }
        if served {
            self.meter.note_use(self.platform.now_ms());
        }
        let wait_ms = self.step();
        if served || self.changed {
            0
        } else {
            wait_ms
        }
    }

    /// For a read that lies in several places, how much lies in the first.
    fn first_run(&mut self, member: usize, request: &impl Request) -> Option<u64> {
        let (offset, len) = request.range();
        let located = request.op() == Op::Read
            && self.route(member) == Route::Held
            && !self.is_blocked()
            && !self.power.holds_all();
        located
            .then(|| self.locate(member, offset, len).1)
            .filter(|&run| run < len)
    }

    fn serve(&mut self, member: usize, request: &mut impl Request, bounced: bool) -> Disposition {
        let (op, (offset, len)) = (request.op(), request.range());
        if bounced && request.is_durable() && !self.may_retry_flush(member) {
            return Disposition::Failed;
        }
        if self.takes_owed_error(member, request) {
            return Disposition::Failed;
        }
        match self.route(member) {
            Route::Failed => Disposition::Failed,
            _ if offset.saturating_add(len) > self.geometry().member_bytes() => Disposition::Failed,
            // A discard is advice: not worth a retry, and not worth waking a disk for.
            route if op == Op::Discard && (bounced || route == Route::Held) => Disposition::Done,
            Route::Direct if self.is_lost(member, &(offset..offset + len)) => {
                self.serve_lost(member, request)
            }
            Route::Direct if bounced => self.retry(member, request),
            Route::Direct => self.send_direct(member, request),
            Route::Held if self.power.holds_all() && len == 0 => Disposition::Done,
            Route::Held if self.power.holds_all() => {
                self.unpark(Reason::Request);
                Disposition::Wait
            }
            Route::Held if self.is_blocked() => Disposition::Wait,
            Route::Held if op == Op::Read => self.serve_read(member, request, bounced),
            Route::Held => self.serve_write(member, request, bounced),
        }
    }

    fn send_direct(&mut self, member: usize, request: &impl Request) -> Disposition {
        let (offset, len) = request.range();
        if request.op() != Op::Read {
            self.declare(member, offset, len);
        }
        match self.is_failed(member) {
            true => Disposition::Failed,
            false => Disposition::Forward(Place::native(member, offset)),
        }
    }

    fn serve_read(
        &mut self,
        member: usize,
        request: &mut impl Request,
        bounced: bool,
    ) -> Disposition {
        let (offset, len) = request.range();
        let disposition = match (!bounced)
            .then(|| self.sole_place(member, offset, len))
            .flatten()
        {
            Some(place) => Disposition::Forward(place),
            None => match self.gather(member, offset, len, |skip, data| {
                request.copy_in(skip, data)
            }) {
                Ok(()) => Disposition::Done,
                Err(Miss::Wait) => return Disposition::Wait,
                Err(Miss::Unreadable) => return self.unreadable(member),
            },
        };
        self.note_use(member, offset, len, true);
        disposition
    }

    fn serve_write(&mut self, member: usize, request: &impl Request, bounced: bool) -> Disposition {
        let (offset, len) = request.range();
        self.note_use(member, offset, len, false);
        let unjournalled = matches!(self.journal.index().source(member, offset), Source::Below { len: run } if run >= len);
        // No record will ever be replayed over such a range, so a woken disk may take it at once.
        if (unjournalled || len == 0) && !bounced && self.open_woken(member) {
            if request.is_durable() && self.flush().is_err() {
                return Disposition::Wait;
            }
            return self.send_direct(member, request);
        }
        self.note_race(member);
        if request.is_durable() && has(self.opened(), member) {
            let losses = self.caches.losses;
            match self.flush_member(member) {
                Ok(()) => {}
                Err(_) if self.caches.losses != losses => return Disposition::Wait,
                Err(_) => return Disposition::Failed,
            }
        }
        let joins = request.op() == Op::Write;
        match self.stage(member, offset, len, joins, |skip, into| {
            fetch(request, skip, into)
        }) {
            Ok(()) => Disposition::Staged,
            Err(_) => Disposition::Wait,
        }
    }
}

/// Copies a write's data, or returns false for zeroes.
pub(super) fn fetch(request: &impl Request, skip: usize, into: &mut [u8]) -> bool {
    let has_data = request.op() == Op::Write;
    if has_data {
        request.copy_out(skip, into);
    }
    has_data
}
