// SPDX-License-Identifier: GPL-2.0

//! Direct requests that the engine carries out itself: those that a disk failed, and those that
//! touch a lost range.

use super::super::layout::{piece_len, Place};
use super::super::queue::{Op, Request};
use super::super::slots::{has, only, Slots};
use super::cache::ATTEMPTS;
use super::serve::{fetch, Disposition};
use super::{part, Error, Platform, Set, SPARE};

impl<P: Platform> Set<P> {
    /// A flush that failed may have dropped the disk's cache, so a retry would prove nothing and md
    /// gets the error. Only a restart, which has dealt with the cache, excuses it.
    pub(super) fn may_retry_flush(&mut self, member: usize) -> bool {
        let was_stopped = has(self.caches.restarted, member) || self.restart(member);
        if let Some(gate) = self.platform.gate(member) {
            gate.cache.flush_ended(false);
        }
        if !was_stopped {
            self.distrust_cache_after_bounce(member);
            self.probe(only(member));
        }
        was_stopped
    }

    /// Whether a flush of ours has taken an error that this request is now to get.
    pub(super) fn takes_owed_error(&self, member: usize, request: &impl Request) -> bool {
        let gate = self
            .platform
            .gate(member)
            .filter(|_| request.has_preflush());
        gate.is_some_and(|gate| gate.owe_flush_error(false))
    }

    /// Gives an error a second chance, so that md sees only real ones, and only after we have.
    pub(super) fn retry(&mut self, member: usize, request: &mut impl Request) -> Disposition {
        let outcome = self.carry_out(member, request, request.has_fua());
        if outcome.is_ok() {
            return Disposition::Done;
        }
        if request.op() == Op::Read && self.platform.is_present(member) {
            return self.unreadable(member);
        }
        self.probe(only(member));
        if !self.is_failed(member) {
            self.platform.log(format_args!(
                "member {member} has a sector that refuses writes"
            ));
        }
        Disposition::Failed
    }

    /// A lost range reads as a bad sector does, and a write mends it.
    pub(super) fn serve_lost(&mut self, member: usize, request: &mut impl Request) -> Disposition {
        let (offset, len) = request.range();
        let outcome = match request.op() {
            Op::Read => self.refuse_read(member, offset),
            Op::Discard => Ok(()),
            // The data must be durable before the list says that it can be read.
            Op::Write | Op::WriteZeroes => self
                .carry_out(member, request, true)
                .and_then(|()| self.regain_durably(member, offset..offset + len)),
        };
        outcome.map_or(Disposition::Failed, |()| Disposition::Done)
    }

    /// md will write the sector again. That must reach the platter, and the disk may be dying.
    pub(super) fn unreadable(&mut self, member: usize) -> Disposition {
        self.platform
            .log(format_args!("member {member} has an unreadable sector"));
        self.shift.note_read_error(self.platform.now_ms());
        Disposition::Failed
    }

    fn carry_out(
        &mut self,
        member: usize,
        request: &mut impl Request,
        durably: bool,
    ) -> Result<(), Error> {
        if request.has_preflush() {
            self.flush_member(member)?;
        }
        let writes = request.op() != Op::Read && request.range().1 > 0;
        for _ in 0..ATTEMPTS {
            let losses = self.caches.losses;
            self.transfer(member, request)?;
            if writes && durably {
                // An error shows below.
                let _ = self.flush_disks(only(member));
            }
            if self.is_failed(member) {
                break;
            }
            if self.caches.losses == losses {
                let gate = self.platform.gate(member).filter(|_| writes && !durably);
                gate.inspect(|gate| gate.cache.wrote());
                return Ok(());
            }
        }
        Err(Error::Io)
    }

    fn transfer(&mut self, member: usize, request: &mut impl Request) -> Result<(), Error> {
        let (op, (offset, len)) = (request.op(), request.range());
        if op != Op::Read {
            self.declare(member, offset, len);
            self.stale(member).mark(offset, len);
        }
        let mut done = 0;
        while done < len && !self.is_failed(member) {
            let place = Place::native(member, offset + done);
            let piece = piece_len(offset + done, len - done);
            if op == Op::Read {
                self.read_into(place, SPARE, piece)?;
                request.copy_in(done as usize, part(&mut self.buffer, SPARE, piece)?);
            } else {
                let data = part(&mut self.buffer, SPARE, piece)?;
                if !fetch(request, done as usize, data) {
                    data.fill(0);
                }
                if self.try_write(core::iter::once((place, SPARE, piece))) != Slots::NONE {
                    return Err(Error::Io);
                }
            }
            done += piece as u64;
        }
        Ok(())
    }
}
