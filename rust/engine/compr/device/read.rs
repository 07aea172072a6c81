// SPDX-License-Identifier: GPL-2.0

//! Loads ublocks: for a read, ahead of one, or for a write of part of one.

use super::super::budget::Bytes;
use super::super::geometry::Parts;
use super::super::io;
use super::super::platform::Platform;
use super::super::store::leaf::leaf_of;
use super::super::store::pages::Batch;
use super::super::store::Mapping;
use super::super::{Error, Result};
use super::plan::{Plan, Planned, Purpose, Step};
use super::request::{bytes_of, Span};
use super::task::Task;
use super::worker::{Job, NEIGHBOURS};
use super::{Request, State};
use core::ops::Range;
use core::pin::pin;

/// Why a planned ublock was not loaded.
#[derive(Clone, Copy)]
enum Fault {
    /// Its cblock has moved, and another try will find it.
    Stale,
    Failed(Error),
}

impl<P: Platform, R: Request> State<P, R> {
    /// Whether the ucache holds all of these bytes.
    fn has_unpacked(&self, mut bytes: Range<u64>) -> bool {
        while !bytes.is_empty() {
            let span = Span::first(&bytes, self.store.geometry());
            let found = self.ucache.find(span.block);
            if !found.is_some_and(|(_, it)| it.bytes.is_some() && span.touched() & !it.valid == 0) {
                return false;
            }
            bytes.start = span.end();
        }
        true
    }
}

impl<P: Platform, R: Request> Task<'_, P, R> {
    /// Gives a stream a whole ublock that was unpacked for it, and says whether this was one. It
    /// leaves the ucache, so that it can be copied without the lock.
    fn deliver_prefetched(&mut self, span: Span, spare: &mut Bytes, request: &mut R) -> bool {
        let all = self.store.geometry().all_parts();
        let is_taken = span.covered() == all && self.ucache.take_prefetched(span.block, all, spare);
        if is_taken {
            self.counters.ucache_misses += 1;
            self.unlocked(|| span.deliver(all, spare, request));
        }
        is_taken
    }

    /// Serves a read that needs neither the disk nor more than one ublock's unpacking, and says
    /// whether it was one.
    pub(super) fn read_at_once(&mut self, request: &mut R) -> bool {
        let mut bytes = bytes_of(request);
        let is_small = Span::first(&bytes, self.store.geometry()).end() == bytes.end;
        let plan = (is_small || self.has_unpacked(bytes.clone())).then(|| self.plans.take());
        let Some(mut plan) = plan.flatten() else {
            return false;
        };
        plan.clear();
        while !bytes.is_empty() {
            let span = Span::first(&bytes, self.store.geometry());
            if self.deliver_prefetched(span, &mut plan.ublock, request) {
                bytes.start = span.end();
                continue;
            }
            // Its plan has no room for a read of the disk.
            match self.plan_block(
                &mut plan,
                (span, span.touched()),
                Purpose::Read,
                Some(request),
            ) {
                Ok(Step::Added) => bytes.start = span.end(),
                _ => break,
            }
        }
        let loaded = self.unpack_plan(&mut plan, Ok(&[]), Purpose::Read, Some(request));
        self.plans.give_back(plan);
        bytes.is_empty() && loaded.is_ok()
    }

    /// Reads a leaf into the cache, unless another task does meanwhile.
    async fn read_leaf(&mut self, batch: &mut Batch<P>, leaf: u32) -> Result {
        if self.leaf_claims.has(leaf.into()) {
            self.until(|state| (!state.leaf_claims.has(leaf.into())).then_some(()))
                .await;
            return Ok(());
        }
        let first = leaf - leaf % NEIGHBOURS;
        let neighbours = match self
            .leaf_claims
            .has_any(first.into()..(first + NEIGHBOURS).into())
        {
            true => leaf..leaf + 1,
            false => first..first + NEIGHBOURS,
        };
        let own = self
            .store
            .table
            .add_with_neighbours(batch, leaf, neighbours)?;
        self.leaf_claims.claim(leaf.into())?;
        self.io(pin!(batch.read(self.platform()))).await;
        self.leaf_claims.release(leaf.into());
        let others = (0..).map_while(|index| Some((index, batch.leaf(index)?)));
        for (_, neighbour) in others.filter(|&(index, _)| index != own) {
            // Whoever needs it will meet the error.
            let _ = self.store.table.offer(neighbour);
        }
        self.store
            .table
            .offer(batch.leaf(own).ok_or(Error::Internal)?)
    }

    /// Looks a block up, and reads its leaf if it must.
    pub(super) async fn mapping(&mut self, batch: &mut Batch<P>, block: u64) -> Result<Mapping> {
        loop {
            match self.store.table.lookup(block) {
                Some(mapping) => return Ok(mapping),
                None => self.read_leaf(batch, leaf_of(block)).await?,
            }
        }
    }

    /// Starts a plan with one ublock. Only an empty plan waits, so claims cannot deadlock.
    async fn plan_first(
        &mut self,
        job: &mut Job<P>,
        wanted: (Span, Parts),
        purpose: Purpose,
        mut request: Option<&mut R>,
    ) -> Result {
        job.plan.clear();
        loop {
            let step = self.until(|state| {
                let step = state.plan_block(&mut job.plan, wanted, purpose, request.as_deref_mut());
                Some(step).filter(|&step| step != Ok(Step::Busy))
            });
            match step.await? {
                Step::Added => return Ok(()),
                Step::NeedsLeaf => {
                    self.read_leaf(&mut job.batch, leaf_of(wanted.0.block))
                        .await?
                }
                // No sound table has a ublock that is larger than an empty plan.
                Step::Full | Step::Busy => return Err(Error::Damaged),
            }
        }
    }

    async fn read_plan(&mut self, job: &mut Job<P>) -> Result {
        match job.plan.needs_disk() {
            true => {
                self.io(pin!(io::run(
                    self.platform(),
                    &mut job.batch.buffer,
                    job.plan.commands(),
                )))
                .await
            }
            false => Ok(()),
        }
    }

    /// Unpacks one ublock of a plan, and gives a read its share.
    fn unpack_block(
        &mut self,
        plan: &mut Plan,
        planned: &Planned,
        read: Result<&[u8]>,
        request: Option<&mut R>,
    ) -> core::result::Result<(), Fault> {
        if self.is_stale(planned) {
            return Err(Fault::Stale);
        }
        let geometry = *self.store.geometry();
        let unpacked = self.with_codecs(|codecs| {
            plan.unpack::<P>(planned, read, codecs, &geometry)?;
            request
                .into_iter()
                .for_each(|it| planned.span.deliver(planned.missing, &plan.ublock, it));
            Ok(())
        });
        unpacked.map_err(Fault::Failed)
    }

    /// Finishes a plan and releases its claims. Gives the first ublock that was not loaded.
    fn unpack_plan(
        &mut self,
        plan: &mut Plan,
        read: Result<&[u8]>,
        purpose: Purpose,
        mut request: Option<&mut R>,
    ) -> core::result::Result<(), (Span, Fault)> {
        let mut outcome = Ok(());
        for index in 0..plan.len {
            let Ok(planned) = plan.get(index) else { break };
            let loaded = match purpose {
                _ if outcome.is_err() => Err(Fault::Stale),
                // They are verified when they are used.
                Purpose::Fetch if !self.is_stale(&planned) => {
                    read.map(|_| ()).map_err(Fault::Failed)
                }
                _ => self.unpack_block(plan, &planned, read, request.as_deref_mut()),
            };
            let (block, is_ahead) = (planned.span.block, purpose != Purpose::Read);
            let overwritten = self.claims.release(block);
            let kept = loaded.and_then(|()| {
                if let (Ok(read), 0) = (read, overwritten) {
                    self.offer_cblocks(&planned, read, purpose == Purpose::Fetch)
                        .map_err(Fault::Failed)?;
                }
                match planned.supplied & !overwritten {
                    parts if parts == 0 || purpose == Purpose::Fetch => Ok(()),
                    parts => self
                        .offer_ublock(block, parts, &mut plan.ublock, is_ahead)
                        .map_err(Fault::Failed),
                }
            });
            outcome = outcome.and(kept.map_err(|fault| (planned.span, fault)));
        }
        outcome
    }

    /// Decides what follows a fault. It may lie with another ublock of the plan, or with a copy in
    /// the ccache, so the ublock is tried once more `alone`.
    fn retry(&mut self, block: u64, fault: Fault, alone: &mut bool) -> Result {
        match fault {
            Fault::Stale => Ok(()),
            Fault::Failed(error) if *alone => Err(error),
            Fault::Failed(_) => {
                *alone = true;
                self.ccache.forget_clean(block)
            }
        }
    }

    fn note_read_error(&mut self, span: Span, error: Error) {
        self.counters.read_errors += 1;
        // Messages get ever rarer, so that a damaged disk cannot flood the log.
        if self.counters.read_errors.is_power_of_two() {
            let offset = span.offset - span.at as u64;
            self.platform()
                .log(format_args!("at byte {offset}: {error}"));
        }
    }

    /// Loads these bytes, as many ublocks at a time as a plan takes.
    pub(super) async fn load(
        &mut self,
        job: &mut Job<P>,
        mut bytes: Range<u64>,
        purpose: Purpose,
        mut request: Option<&mut R>,
    ) -> Result {
        let mut alone = false;
        while !bytes.is_empty() {
            let first = Span::first(&bytes, self.store.geometry());
            let planned = self.plan_first(
                job,
                (first, first.touched()),
                purpose,
                request.as_deref_mut(),
            );
            if let Err(error) = planned.await {
                request.inspect(|_| self.note_read_error(first, error));
                return Err(error);
            }
            bytes.start = first.end();
            while !alone && !bytes.is_empty() {
                let span = Span::first(&bytes, self.store.geometry());
                match self.plan_block(
                    &mut job.plan,
                    (span, span.touched()),
                    purpose,
                    request.as_deref_mut(),
                ) {
                    Ok(Step::Added) => bytes.start = span.end(),
                    _ => break,
                }
            }
            let read = self.read_plan(job).await.map(|()| &*job.batch.buffer);
            match self.unpack_plan(&mut job.plan, read, purpose, request.as_deref_mut()) {
                Ok(()) => alone = false,
                // The reader will meet the fault itself, if it gets that far.
                Err(_) if purpose != Purpose::Read => break,
                Err((span, fault)) => {
                    bytes.start = span.offset;
                    (self.retry(span.block, fault, &mut alone))
                        .inspect_err(|&it| self.note_read_error(span, it))?;
                }
            }
        }
        Ok(())
    }

    /// Puts what the ucache lacks of these parts in the job's ublock, and gives the parts that are
    /// there. Unless there are none, the caller must release the claim.
    pub(super) async fn load_to_modify(
        &mut self,
        job: &mut Job<P>,
        block: u64,
        parts: Parts,
    ) -> Result<Parts> {
        let (span, mut alone) = (Span::whole(block, self.store.geometry()), false);
        let outcome = loop {
            match self
                .plan_first(job, (span, parts), Purpose::Modify, None)
                .await
            {
                Ok(()) if job.plan.len == 0 => break Ok(0),
                Ok(()) => {}
                Err(error) => break Err(error),
            }
            let planned = job.plan.get(0)?;
            let read = self.read_plan(job).await.map(|()| &*job.batch.buffer);
            let Err(fault) = self.unpack_block(&mut job.plan, &planned, read, None) else {
                break Ok(planned.supplied);
            };
            self.claims.release(block);
            if let Err(error) = self.retry(block, fault, &mut alone) {
                break Err(error);
            }
        };
        outcome.inspect_err(|&error| self.note_read_error(span, error))
    }
}
