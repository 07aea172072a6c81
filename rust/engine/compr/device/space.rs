// SPDX-License-Identifier: GPL-2.0

//! Keeps what is stored within the capacity.
//!
//! A write is cached only if it is sure to fit. Near the capacity it is packed and appended before
//! it completes, so ENOSPC goes to the write that does not fit, and never to a later flush.
//!
//! A patch leaves the part that it replaces on the disk. So there are patches only while there is
//! room to spare, and when room is short they are folded into whole cblocks again.

use super::super::cblock::{pack, Label};
use super::super::fill::Fill;
use super::super::geometry::{charge, Geometry, MAX_PARTS};
use super::super::platform::Platform;
use super::super::slices::span;
use super::super::store::frame::Cause;
use super::super::store::leaf::{blocks_of, leaf_of};
use super::super::store::{Entry, Mapping, Piece};
use super::super::{Error, Result};
use super::request::{copy_parts, Span};
use super::task::Task;
use super::worker::Job;
use super::{Request, State};

/// There are no new patches once less than this fraction of the capacity is left.
const PATCH_MARGIN_SHARE: u64 = 32;
/// A write to an overcommitted device tries this many folds before it is refused.
const MAX_FOLDS: usize = 64;
/// A device is announced as emptier only by this fraction of its capacity below the step.
const HYSTERESIS_SHARE: u64 = 50;

/// What a write may leave in the caches.
pub(super) enum Allowance {
    Patches,
    Whole,
    Nothing,
}

#[derive(Default)]
pub(super) struct Space {
    /// The writes that left a ublock incomplete, and how many of them the store has.
    pub(super) partial_writes: u64,
    pub(super) stored_partial_writes: u64,
    /// The next block to be looked at for a fold.
    cursor: u64,
    /// How many patches there were when a whole round found nothing to fold.
    barren_at: u64,
}

fn charges(mapping: Mapping, geometry: &Geometry) -> u64 {
    let places = mapping
        .each()
        .filter_map(|(_, entry)| entry.place(geometry).ok()?);
    places.map(|place| u64::from(charge(place.label.len))).sum()
}

/// Whether a fold is sure to make room or, on an overcommitted device, likely to.
fn is_worth_folding(mapping: Mapping, geometry: &Geometry) -> bool {
    match geometry.is_overcommitted() {
        true => mapping.patched() != 0 && mapping.get(Piece::WHOLE) != Entry::NONE,
        false => charges(mapping, geometry) > geometry.raw_charge(),
    }
}

impl<P: Platform, R: Request> State<P, R> {
    /// The most that one dirty ublock will be charged.
    fn most_charge(&self) -> u64 {
        self.store.geometry().raw_charge() + MAX_PARTS as u64 * u64::from(charge(0))
    }

    fn promised_bytes(&self) -> u64 {
        self.ucache.dirty() as u64 * self.most_charge() + self.ccache.dirty_charges()
    }

    /// The most that is stored or has been promised.
    pub(super) fn committed_bytes(&self) -> u64 {
        self.store.totals().bytes + self.promised_bytes()
    }

    /// Whether any are stored, or may come of what is dirty.
    fn has_patches(&self) -> bool {
        self.store.totals().patches > 0
            || self.space.partial_writes != self.space.stored_partial_writes
    }

    pub(super) fn allowance(&self, block: u64) -> Allowance {
        let geometry = self.store.geometry();
        let capacity = geometry.capacity_bytes();
        match capacity.checked_sub(self.committed_bytes() + self.most_charge()) {
            Some(left)
                if left >= capacity / PATCH_MARGIN_SHARE && geometry.takes_patches(block) =>
            {
                Allowance::Patches
            }
            None if self.has_patches() || geometry.is_overcommitted() => Allowance::Nothing,
            _ => Allowance::Whole,
        }
    }

    /// The step to announce. What is known to be stored raises it, and it falls with a margin.
    pub(super) fn fill(&self) -> Fill {
        let geometry = self.store.geometry();
        if !geometry.is_overcommitted() {
            return Fill::Low;
        }
        let capacity = geometry.capacity_bytes();
        let of = |used| Fill::of(used, capacity, geometry.shape().ublock_bytes);
        let most = self.store.totals().bytes;
        let least = most.saturating_sub(self.store.table.owing() * 2 * self.most_charge());
        of(least).max(self.announced.min(of(most + capacity / HYSTERESIS_SHARE)))
    }
}

impl<P: Platform, R: Request> Task<'_, P, R> {
    pub(super) async fn write_near_capacity(
        &mut self,
        job: &mut Job<P>,
        span: Span,
        request: &R,
    ) -> Result {
        let (mut folds, mut settled, mut forced) = (0, false, false);
        while !self
            .rewrite(job, span.block, Some((span, request)), forced)
            .await?
        {
            let is_overcommitted = self.store.geometry().is_overcommitted();
            if !is_overcommitted && !self.has_patches() {
                forced = true;
            } else if self.promised_bytes() > 0 {
                self.write_back().await?;
            } else if self.store.table.owing() > 0 && !core::mem::replace(&mut settled, true) {
                self.await_checkpoint().await?;
            } else if (folds < MAX_FOLDS || !is_overcommitted) && self.fold(job).await? {
                folds += 1;
            } else if is_overcommitted {
                return Err(Error::NoSpace);
            } else {
                // Only lost or damaged blocks can be in the way, and the cleaner drops their charges.
                forced = true;
            }
        }
        Ok(())
    }

    /// Rewrites the next ublock that is worth folding, and says whether there was one.
    async fn fold(&mut self, job: &mut Job<P>) -> Result<bool> {
        let geometry = *self.store.geometry();
        let mut left = u64::from(geometry.shape().patched_leaves) * blocks_of(0).end;
        while left > 0 && ![0, self.space.barren_at].contains(&self.store.totals().patches) {
            let block = Some(self.space.cursor)
                .filter(|&it| geometry.takes_patches(it))
                .unwrap_or(0);
            let mapping = match self.store.table.may_have_patches(leaf_of(block)) {
                true => self.mapping(&mut job.batch, block).await.ok(),
                false => None,
            };
            let next = mapping.map_or(blocks_of(leaf_of(block)).end, |_| block + 1);
            (self.space.cursor, left) = (next, left.saturating_sub(next - block));
            if mapping.is_some_and(|it| is_worth_folding(it, &geometry))
                && block < geometry.shape().blocks
            {
                match self
                    .rewrite(job, block, None, !geometry.is_overcommitted())
                    .await
                {
                    Ok(true) => return Ok(true),
                    Err(error) if self.store.failure.is_some() => return Err(error),
                    _ => {}
                }
            } else if leaf_of(next) != leaf_of(block) {
                self.unlocked(|| ());
            }
        }
        self.space.barren_at = self.store.totals().patches;
        Ok(false)
    }

    /// Appends a ublock whole, with a write laid over it. Says whether it fitted, or was `forced`.
    async fn rewrite(
        &mut self,
        job: &mut Job<P>,
        block: u64,
        write: Option<(Span, &R)>,
        forced: bool,
    ) -> Result<bool> {
        let geometry = *self.store.geometry();
        let kept = geometry.all_parts() & !write.map_or(0, |(span, _)| span.covered());
        loop {
            let mut loaded = 0;
            if kept != 0 {
                loaded = self.load_to_modify(job, block, kept).await?;
                let is_free = |state: &mut State<P, R>| loaded != 0 || !state.claims.has(block);
                self.until(|state| is_free(state).then_some(())).await;
                if loaded == 0 {
                    self.claims.claim(block)?;
                }
                loaded &= !self.claims.take_overwritten(block);
                if let Some((_, cached)) = self.ucache.find(block) {
                    let valid = cached.bytes.as_ref().map_or(0, |_| cached.valid);
                    copy_parts(
                        valid,
                        cached.bytes.as_deref().unwrap_or_default(),
                        &mut job.plan.ublock,
                        &geometry,
                    );
                    loaded |= valid;
                }
            }
            let outcome = match kept & !loaded {
                0 => {
                    self.append_whole(job, (block, kept != 0), write, forced)
                        .await
                }
                _ => Ok(None),
            };
            if kept != 0 {
                self.claims.release(block);
            }
            if let Some(fitted) = outcome? {
                return Ok(fitted);
            }
        }
    }

    /// `None` if the ublock has been written since it was `claimed`.
    async fn append_whole(
        &mut self,
        job: &mut Job<P>,
        (block, claimed): (u64, bool),
        write: Option<(Span, &R)>,
        forced: bool,
    ) -> Result<Option<bool>> {
        let (geometry, Job { plan, batch }) = (*self.store.geometry(), job);
        let method = (self.settings.algorithm, geometry.shape().checksum);
        let label: Label = self.with_codecs(|codecs| {
            write.inspect(|(span, request)| span.apply(*request, &mut plan.ublock));
            pack::<P>(codecs, method, &plan.ublock, &mut plan.copies)
        })?;
        let old = self.mapping(batch, block).await.unwrap_or_default();
        self.unless_failed(|state| {
            Ok(!state.paused
                && !state.ucache.is_packing(block, block + 1)
                && state.store.admits(label.len as usize)?)
        })
        .await?;
        if claimed && self.claims.take_overwritten(block) != 0 {
            return Ok(None);
        }
        let old = self.store.table.lookup(block).unwrap_or(old);
        let geometry = self.store.geometry();
        let growth = u64::from(charge(label.len)).saturating_sub(charges(old, geometry));
        let fits = label.len == 0
            || growth == 0
            || self.committed_bytes() + growth <= geometry.capacity_bytes();
        if fits || forced {
            let cblock = span(&plan.copies, 0, label.len as usize)?;
            let put = self
                .store
                .put(block, Piece::WHOLE, (label, cblock), Cause::Written);
            self.fail_on(put);
            put.and_then(|()| self.forget(block, block + 1))?;
            self.counters.note_packed(label);
        }
        Ok(Some(fits || forced))
    }
}
