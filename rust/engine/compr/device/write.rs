// SPDX-License-Identifier: GPL-2.0

//! Takes writes into the ucache, and zeroes ranges.

use super::super::budget::Bytes;
use super::super::geometry::{Geometry, Parts};
use super::super::platform::Platform;
use super::super::store::leaf::{blocks_of, leaf_of};
use super::super::{Error, Result};
use super::request::{bytes_of, copy_parts, Span};
use super::space::Allowance;
use super::task::Task;
use super::worker::Job;
use super::{Op, Request, State};

/// What came of trying to write to the ucache.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Attempt {
    Done,
    Busy,
    /// Every ublock in the ucache is dirty.
    NeedsSlot,
    /// These parts must be loaded first.
    Needs(Parts),
    /// The device may be too full to promise that it will fit.
    Tight,
}

impl<P: Platform, R: Request> State<P, R> {
    /// `fill` puts the write in the ublock. It also gets those of the `loaded` parts that the
    /// ublock lacks, and puts them there.
    fn try_write(
        &mut self,
        span: Span,
        loaded: Parts,
        fill: impl FnOnce(&mut Bytes, Parts, &Geometry),
    ) -> Result<Attempt> {
        let found = self.ucache.find(span.block);
        let (valid, packing) = found.map_or((0, false), |(_, it)| (it.valid, it.packing));
        let all = self.store.geometry().all_parts();
        let stored = match self.allowance(span.block) {
            _ if self.store.failure.is_some() => return Err(Error::ReadOnly),
            _ if packing || self.paused => return Ok(Attempt::Busy),
            Allowance::Nothing => return Ok(Attempt::Tight),
            Allowance::Whole => all,
            Allowance::Patches => span.touched(),
        };
        let needed = stored & !span.covered() & !valid;
        if needed & !loaded != 0 {
            return Ok(Attempt::Needs(needed));
        }
        let Some(slot) = self.ucache.obtain(span.block)? else {
            return Ok(Attempt::NeedsSlot);
        };
        let ublock = self.ucache.write(slot, span.touched(), loaded)?;
        fill(ublock, loaded & !valid, self.store.geometry());
        self.counters.ucache_hits += u64::from(valid != 0 && loaded == 0);
        self.space.partial_writes += u64::from(valid | loaded | span.touched() != all);
        self.timers.note_write();
        self.claims
            .note_write(span.block, span.block + 1, span.touched());
        Ok(Attempt::Done)
    }

    /// Writes a whole ublock, and leaves other bytes in `staged` if it could.
    fn try_write_staged(&mut self, span: Span, staged: &mut Bytes) -> Result<Attempt> {
        self.try_write(span, 0, |ublock, _, _| core::mem::swap(ublock, staged))
    }

    /// Drops blocks from the caches, since the store has newer contents.
    pub(super) fn forget(&mut self, start: u64, end: u64) -> Result {
        self.timers.note_write();
        self.claims.note_write(start, end, Parts::MAX);
        self.ucache.forget(start, end)?;
        self.ccache.forget(start, end)
    }

    /// Zeroes as many blocks as one record does, or as are blank, and says how far it got.
    fn try_zero(&mut self, start: u64, end: u64) -> Result<Option<u64>> {
        let is_blank = self.store.table.is_blank(leaf_of(start));
        let mut reached = blocks_of(leaf_of(start)).end;
        while is_blank && reached < end && self.store.table.is_blank(leaf_of(reached)) {
            reached = blocks_of(leaf_of(reached)).end;
        }
        let reached = reached.min(end);
        if self.paused
            || self.ucache.is_packing(start, reached)
            || !(is_blank || self.store.admits(0)?)
        {
            return Ok(None);
        }
        if !is_blank {
            self.store.zero(start, reached)?;
        }
        self.forget(start, reached).map(|()| Some(reached))
    }
}

impl<P: Platform, R: Request> Task<'_, P, R> {
    /// Copies a write of a whole ublock without the lock, and says whether it was one.
    fn stage(&mut self, span: Span, request: &R, into: &mut [u8]) -> bool {
        let is_whole = span.len == into.len();
        if is_whole {
            self.unlocked(|| span.apply(request, into));
        }
        is_whole
    }

    /// Serves a write that need not wait, and says whether it was one. If not, it may have
    /// been done in part.
    pub(super) fn write_at_once(&mut self, request: &R) -> bool {
        let mut bytes = bytes_of(request);
        let blocks = request
            .bytes()
            .div_ceil(self.store.geometry().ublock_bytes() as u64);
        if self.writes.len > 0 || blocks > (self.ucache.slots() - self.ucache.dirty()) as u64 {
            return false;
        }
        let mut plan = self.plans.take();
        while !bytes.is_empty() {
            let span = Span::first(&bytes, self.store.geometry());
            let spare = plan.as_mut().map(|it| &mut it.ublock);
            let attempt = match spare.and_then(|it| self.stage(span, request, it).then_some(it)) {
                Some(staged) => self.try_write_staged(span, staged),
                None => self.try_write(span, 0, |ublock, _, _| span.apply(request, ublock)),
            };
            if attempt != Ok(Attempt::Done) {
                break;
            }
            bytes.start = span.end();
        }
        plan.into_iter().for_each(|it| self.plans.give_back(it));
        bytes.is_empty()
    }

    pub(super) async fn write(&mut self, job: &mut Job<P>, request: &R) -> Result {
        let (mut bytes, op) = (bytes_of(request), request.op());
        let ublock_bytes = self.store.geometry().ublock_bytes();
        while !bytes.is_empty() {
            let span = Span::first(&bytes, self.store.geometry());
            if self.store.failure.is_some() {
                return Err(Error::ReadOnly);
            } else if op != Op::Write && span.len == ublock_bytes {
                let (end, mut reached) = (bytes.end / ublock_bytes as u64, None);
                self.unless_failed(|state| {
                    reached = state.try_zero(span.block, end)?;
                    Ok(reached.is_some())
                })
                .await?;
                bytes.start = reached.unwrap_or(end) * ublock_bytes as u64;
                self.unlocked(|| ());
                continue;
            }
            match self.write_span(job, span, request).await {
                // A discard may leave as it is a ublock that it covers only in part.
                Err(Error::NoSpace | Error::Damaged | Error::Io) if op == Op::Discard => {}
                outcome => outcome?,
            }
            bytes.start = span.end();
        }
        Ok(())
    }

    async fn write_span(&mut self, job: &mut Job<P>, span: Span, request: &R) -> Result {
        let (mut claimed, mut loaded, mut written_back) = (false, 0, false);
        let is_staged = self.stage(span, request, &mut job.plan.ublock);
        loop {
            let attempt = self.until(|state| {
                if claimed {
                    loaded &= !state.claims.take_overwritten(span.block);
                }
                let fill = |ublock: &mut Bytes, lacking, geometry: &Geometry| {
                    copy_parts(lacking, &job.plan.ublock, ublock, geometry);
                    span.apply(request, ublock);
                };
                let attempt = match is_staged {
                    true => state.try_write_staged(span, &mut job.plan.ublock),
                    false => state.try_write(span, loaded, fill),
                };
                match attempt {
                    Ok(Attempt::Busy) => None,
                    Ok(Attempt::NeedsSlot) if !state.ucache.has_unpacked() => None,
                    attempt => Some(attempt),
                }
            });
            let attempt = attempt.await;
            if attempt == Ok(Attempt::NeedsSlot) {
                if let Some(oldest) = self.ucache.begin_packing() {
                    self.pack(&mut job.plan.copies, oldest).await;
                }
                continue;
            }
            if core::mem::take(&mut claimed) {
                self.claims.release(span.block);
            }
            loaded = 0;
            match attempt? {
                Attempt::Needs(parts) => {
                    loaded = self.load_to_modify(job, span.block, parts).await?;
                    claimed = loaded != 0;
                }
                // What is dirty may take less than it was promised.
                Attempt::Tight if !core::mem::replace(&mut written_back, true) => {
                    self.write_back().await?
                }
                Attempt::Tight => return self.write_near_capacity(job, span, request).await,
                _ => return Ok(()),
            }
        }
    }
}
