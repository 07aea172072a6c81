// SPDX-License-Identifier: GPL-2.0

//! Takes the members' requests from their queues, and sees each one on its way. It does no I/O of
//! its own: a request that needs some goes to its member's task.

use super::super::address::MemberOffset;
use super::super::layout::{Place, BLOCK};
use super::super::queue::{Op, Queue, Request};
use super::super::read_cache::{line_run, Lookup};
use super::super::slots::{each, has, only, Slots};
use super::locate::Location;
use super::{Platform, Route, Set};

/// Bounds a turn, so that no member and no task starves.
const REQUESTS_PER_MEMBER: usize = 256;
static ZEROES: [u8; BLOCK] = [0; BLOCK];

/// What becomes of a request.
pub(super) enum Disposition {
    Done,
    Failed,
    Forward(Place),
    Journal,
    Wait,
    Slow,
}

/// What a member's task has found out or done for a request.
#[derive(Clone, Copy, Default)]
pub(super) struct Prepared {
    /// A disk has failed it.
    pub(super) is_retry: bool,
    /// The journal and the member's own disk have been flushed for it.
    pub(super) is_flushed: bool,
}

impl<P: Platform> Set<P> {
    pub(super) fn has_requests_due(&self) -> bool {
        let due = (self.routes.changed | self.routes.backlog) & !self.suspended();
        self.agenda.is_running && due != Slots::NONE
    }

    pub(super) fn serve_queued(&mut self) {
        let mut served = false;
        let due = self.platform.take_arrivals() | self.routes.backlog | self.routes.changed;
        self.routes.backlog = due & self.suspended();
        for member in each(due & self.targets() & !self.suspended()) {
            if has(self.routes.changed, member) {
                self.routes.changed &= !only(member);
                self.routes.waiting &= !only(member);
                self.requeue(member, Queue::Waiting, Queue::Incoming);
            }
            for count in 1..=REQUESTS_PER_MEMBER {
                let Some(request) = self.platform.pop(member, Queue::Incoming) else {
                    break;
                };
                served = true;
                match member == self.volume_slot() {
                    true => self.serve_for_volume(request),
                    false => self.serve(member, request),
                }
                self.routes
                    .backlog
                    .set(member, count == REQUESTS_PER_MEMBER);
            }
        }
        if served {
            self.meter.note_use(self.platform.now_ms());
        }
    }

    pub(super) fn requeue(&mut self, member: usize, from: Queue, to: Queue) {
        while let Some(request) = self.platform.pop(member, from) {
            self.platform.push(member, to, request);
        }
    }

    /// Serves a read that lies in several places a part at a time, if it can be split.
    fn serve(&mut self, member: usize, mut request: P::Request) {
        loop {
            let disposition = match self.screen(member, &request, Prepared::default()) {
                Some(disposition) => disposition,
                None if request.op() != Op::Read => {
                    self.route_write(member, &request, Prepared::default())
                }
                None => {
                    let (offset, len) = request.range();
                    let (location, mut run) = self.locate(member, offset, len);
                    if let Some(place) = self.cached_place(location, run) {
                        run = line_run(place, run);
                    }
                    if run >= len || matches!(location, Location::Asleep) {
                        self.route_read(member, &mut request, location)
                    } else if let Some(mut head) = self.platform.split(member, &mut request, run) {
                        let disposition = self.route_read(member, &mut head, location);
                        self.dispose(member, head, disposition);
                        continue;
                    } else {
                        Disposition::Slow
                    }
                }
            };
            return self.dispose(member, request, disposition);
        }
    }

    pub(super) fn dispose(&mut self, member: usize, request: P::Request, disposition: Disposition) {
        match disposition {
            Disposition::Done => self.platform.complete(member, request, true),
            Disposition::Failed => self.platform.complete(member, request, false),
            Disposition::Forward(place) => self.forward(member, request, place),
            Disposition::Journal => self.stage(member, request),
            Disposition::Wait => {
                self.routes.waiting |= only(member);
                self.platform.push(member, Queue::Waiting, request);
            }
            Disposition::Slow => {
                self.platform.push(member, Queue::Slow, request);
                self.call_member(member);
            }
        }
    }

    /// Decides on every request but those of a held member that has somewhere to turn.
    pub(super) fn screen(
        &mut self,
        member: usize,
        request: &P::Request,
        prepared: Prepared,
    ) -> Option<Disposition> {
        let (op, (offset, len)) = (request.op(), request.range());
        let is_owed_error = self.take_flush_error(member, request);
        Some(match self.route(member) {
            _ if is_owed_error => Disposition::Failed,
            Route::Failed => Disposition::Failed,
            _ if offset.saturating_add(len) > self.geometry().member_end() => Disposition::Failed,
            // A discard is advice: not worth a retry, and not worth waking a disk for.
            route if op == Op::Discard && (prepared.is_retry || route == Route::Held) => {
                Disposition::Done
            }
            Route::Direct if prepared.is_retry || self.is_lost(member, &(offset..offset + len)) => {
                Disposition::Slow
            }
            Route::Direct => self.send_direct(member, request),
            Route::Held if self.power.holds_all() && len == 0 => Disposition::Done,
            Route::Held if self.power.holds_all() => {
                self.unpark_for(member, request);
                Disposition::Wait
            }
            Route::Held if !self.journal.is_readable() => Disposition::Wait,
            Route::Held => return None,
        })
    }

    /// Whether a request is a flush that must fail, as one of the set's own did.
    pub(super) fn take_flush_error(&self, member: usize, request: &impl Request) -> bool {
        let mut gates = self.gates(only(member)).filter(|_| request.has_preflush());
        gates.any(|gate| gate.owe_flush_error(false))
    }

    fn send_direct(&mut self, member: usize, request: &impl Request) -> Disposition {
        let (offset, len) = request.range();
        let is_declared = request.op() == Op::Read || self.want_intent(member, offset, len);
        match is_declared && has(self.power.ready() & !self.caches.restarted, member) {
            true => Disposition::Forward(Place::native(member, offset)),
            false => Disposition::Wait,
        }
    }

    pub(super) fn route_read(
        &mut self,
        member: usize,
        request: &mut P::Request,
        location: Location,
    ) -> Disposition {
        let (offset, len) = request.range();
        let disposition = match location {
            Location::Native(place) => {
                self.missed(member, offset, len);
                Disposition::Forward(place)
            }
            Location::Replica(place) => self.read_from_host(member, request, place),
            Location::Journal(position) => match self.recent.get(position, len as usize) {
                Some([first, second]) => {
                    request.copy_in(0, first);
                    request.copy_in(first.len(), second);
                    Disposition::Done
                }
                None => match self.journal_source(position) {
                    Some(place) => self.read_from_host(member, request, place),
                    None => Disposition::Wait,
                },
            },
            Location::Zeroes => {
                for done in (0..len as usize).step_by(BLOCK) {
                    request.copy_in(done, ZEROES.get(..len as usize - done).unwrap_or(&ZEROES));
                }
                Disposition::Done
            }
            Location::Asleep => {
                self.wake_for_read(member, offset, request);
                Disposition::Wait
            }
        };
        if !matches!(disposition, Disposition::Wait) {
            self.note_use(member, offset, len, true);
        }
        disposition
    }

    /// The place of a read of a replica or of the journal, if the cache may have a use for it.
    fn cached_place(&self, location: Location, len: u64) -> Option<Place> {
        let place = match location {
            Location::Replica(place) => place,
            Location::Journal(position) if self.recent.get(position, len as usize).is_none() => {
                self.journal_source(position)?
            }
            _ => return None,
        };
        self.is_worth_caching(place, len).then_some(place)
    }

    fn is_worth_caching(&self, place: Place, len: u64) -> bool {
        self.reads.suits(len) && (!self.reads.is_unused(place.disk) || self.is_sought(place.disk))
    }

    /// Whether a read of a disk would queue. One that would not gains nothing by reading more.
    fn is_sought(&self, disk: usize) -> bool {
        self.io.is_using(disk) || self.has_requests_on(disk)
    }

    fn read_from_host(
        &mut self,
        member: usize,
        request: &mut impl Request,
        place: Place,
    ) -> Disposition {
        let len = request.range().1;
        // The volume's reads are not split at the ends of lines.
        if !self.is_worth_caching(place, len) || line_run(place, len) < len {
            return Disposition::Forward(place);
        }
        match self.reads.look_up(member, place, len) {
            Lookup::Hit(data) => {
                request.copy_in(0, data);
                return Disposition::Done;
            }
            Lookup::Loading => return Disposition::Wait,
            Lookup::Failed => return Disposition::Forward(place),
            Lookup::Absent => {}
        }
        if self.reads.defers(member, place.disk) {
            return Disposition::Wait;
        }
        if !self.is_sought(place.disk) || !self.reads.load(&self.platform, member, place) {
            return Disposition::Forward(place);
        }
        self.io.count(only(place.disk), Slots::NONE, 1);
        Disposition::Wait
    }

    pub(super) fn take_loaded_lines(&mut self) {
        while let Some((disk, members)) = self
            .reads
            .is_loading()
            .then(|| self.reads.take_loaded())
            .flatten()
        {
            self.io.count(only(disk), Slots::NONE, -1);
            self.retry_waiting(members);
        }
    }

    /// For a held member.
    pub(super) fn route_write(
        &mut self,
        member: usize,
        request: &impl Request,
        prepared: Prepared,
    ) -> Disposition {
        let (offset, len) = request.range();
        self.note_use(member, offset, len, false);
        let needs_flush = request.is_durable() && !prepared.is_flushed;
        // No record will ever be replayed over such a range, so a woken disk may take it at once.
        if !prepared.is_retry
            && self.is_unjournalled(member, offset, len)
            && self.open_woken(member)
        {
            return match needs_flush && self.journal.has_unflushed(member) {
                true if self.is_blocked() => Disposition::Wait,
                true => Disposition::Slow,
                false => self.send_direct(member, request),
            };
        }
        if self.is_blocked() || has(self.closing(), member) {
            Disposition::Wait
        } else if needs_flush && has(self.opened(), member) && self.has_unflushed_requests(member) {
            Disposition::Slow
        } else {
            Disposition::Journal
        }
    }

    fn is_unjournalled(&mut self, member: usize, offset: MemberOffset, len: u64) -> bool {
        has(self.upshifting(), member)
            && (len == 0 || !self.journal.may_overlap(member, offset..offset + len))
    }
}
