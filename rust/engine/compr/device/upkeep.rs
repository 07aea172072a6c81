// SPDX-License-Identifier: GPL-2.0

//! The one task that cleans, writes checkpoints and discards, so that those never overlap.

use super::super::io::{self, Extent};
use super::super::platform::Platform;
use super::super::store::log::Obstacle;
use super::super::store::window::Window;
use super::super::store::{Checkpoint, WORKING_SEGMENTS};
use super::super::{Error, Result};
use super::chore::{Buffers, Chore};
use super::task::Task;
use super::{Request, State};
use crate::engine::common::io::Action;
use core::pin::pin;

const DISCARD_RUNS: usize = 16;
const DISCARD_RUN_BYTES: u64 = 1 << 30;

#[derive(Default)]
pub(super) struct Upkeep {
    /// What the control thread waits for, and whether that is under way.
    order: Option<Chore>,
    has_order: bool,
    /// It does nothing but what the control thread orders.
    pub(super) is_held: bool,
    pub(super) is_busy: bool,
    pub(super) checkpoints_begun: u64,
    checkpoints_wanted: u64,
    /// The disk is told of free segments only just after a checkpoint, while it is awake anyway.
    pub(super) discard_from: Option<u32>,
    /// The last resort's victim, and how many steps it has taken for the writers that wait now.
    pub(super) resort: Option<(Option<u32>, u8)>,
}

impl Upkeep {
    /// Gives the count of checkpoints at which one that begins from now on has ended.
    pub(super) fn want_checkpoint(&mut self) -> u64 {
        self.checkpoints_wanted = self.checkpoints_begun + 1;
        self.checkpoints_wanted
    }
}

impl<P: Platform, R: Request> State<P, R> {
    fn is_checkpoint_due(&self) -> bool {
        self.upkeep.checkpoints_wanted > self.upkeep.checkpoints_begun
            || self.store.wants_checkpoint()
    }

    pub(super) fn is_upkeep_due(&self) -> bool {
        let has_work = || {
            self.is_checkpoint_due()
                || self.store.starved
                || self.store.wants_cleaning()
                || self.upkeep.discard_from.is_some()
        };
        self.store.failure.is_none()
            && (self.upkeep.order.is_some() || !self.upkeep.is_held && has_work())
    }

    /// Takes back the segments that a growth wants, and says whether there were any.
    pub(super) fn cancel_retirement(&mut self) -> bool {
        // The log may move into the segment that was to be emptied.
        self.upkeep
            .order
            .take_if(|it| matches!(it, Chore::Evacuate(..)));
        let any = self.store.segments.cancel_retirement();
        if any {
            // Cleaning may have seemed useless only because the growth took what it freed.
            self.store.steps = 0;
        }
        any
    }

    /// Writers come before the control thread's order, unless it holds them.
    fn next_chore(&mut self) -> Result<Option<Chore>> {
        if self.upkeep.is_held {
            return Ok(self.upkeep.order.take());
        }
        let is_short = self.store.free_segments() < self.store.watermark(1);
        let is_starved = core::mem::take(&mut self.store.starved);
        self.upkeep.resort.take_if(|_| !is_short);
        let is_stopped =
            is_starved && !is_short && self.store.prepare(0)? == Some(Obstacle::Checkpoint);
        if is_stopped || self.is_checkpoint_due() {
            Ok(Some(Chore::Checkpoint(Checkpoint::Plain)))
        } else if is_starved && is_short {
            // Writers wait, so the goal is nearer. A growth gives way before any block does.
            match self.cleaning_step(self.store.watermark(2)) {
                None if !self.cancel_retirement() => self.last_resort().map(Some),
                step => Ok(step),
            }
        } else if self.store.wants_cleaning() {
            let step = self.cleaning_step(self.store.watermark(3));
            self.store.may_clean = step.is_some();
            Ok(step)
        } else if is_short && matches!(self.upkeep.order, Some(Chore::Evacuate(..))) {
            self.cancel_retirement();
            Ok(None)
        } else {
            // The segments that the cleaner aims for are about to be written again.
            Ok(self
                .upkeep
                .order
                .take()
                .or(Some(Chore::Discard(self.store.watermark(3)))))
        }
    }
}

impl<P: Platform, R: Request> Task<'_, P, R> {
    /// Has the store's thread do a chore, and waits for it.
    pub(super) async fn order(&mut self, chore: Chore) -> Result {
        self.upkeep.order = Some(chore);
        self.unless_failed(|state| Ok(state.upkeep.order.is_none() && !state.upkeep.has_order))
            .await
    }

    /// Keeps the store's thread from every chore that is not ordered.
    pub(super) async fn hold_upkeep(&mut self) -> Result {
        self.upkeep.is_held = true;
        self.unless_failed(|state| Ok(!state.upkeep.is_busy)).await
    }

    pub(super) async fn upkeep_forever(
        &mut self,
        window: &mut Window<P>,
        buffers: &mut Buffers<P>,
    ) {
        loop {
            self.idle_until(|state| state.is_upkeep_due().then_some(()))
                .await;
            let had_order = self.upkeep.order.is_some();
            let chore = self.next_chore();
            self.fail_on(chore.map(|_| ()));
            if let Ok(Some(chore)) = chore {
                (self.upkeep.is_busy, self.upkeep.has_order) =
                    (true, had_order && self.upkeep.order.is_none());
                let outcome = self.perform(window, buffers, chore).await;
                self.fail_on(outcome);
                (self.upkeep.is_busy, self.upkeep.has_order) = (false, false);
            }
        }
    }

    async fn perform(
        &mut self,
        window: &mut Window<P>,
        buffers: &mut Buffers<P>,
        chore: Chore,
    ) -> Result {
        // One checkpoint frees segments, and the next tells replay where the log goes.
        let mut fruitless = 0;
        while fruitless <= 2 {
            let moved_bytes = self.store.counters.moved_bytes;
            let (outcome, kind) = match chore {
                Chore::Checkpoint(kind) => (None, kind),
                Chore::Release => (None, Checkpoint::Plain),
                Chore::Evacuate(victim, unreadable) => (
                    Some(self.evacuate(window, buffers, victim, unreadable).await),
                    Checkpoint::Plain,
                ),
                Chore::Sweep(victim) => {
                    (Some(self.sweep(buffers, victim).await), Checkpoint::Plain)
                }
                Chore::Discard(spared) => return self.discard(buffers, spared).await,
            };
            if let Some(outcome) = outcome.filter(|&it| it != Err(Error::NoSpace)) {
                return outcome;
            }
            if outcome.is_some() && self.store.free_segments() < WORKING_SEGMENTS {
                // The cleaner has run out of room, which a growth may have taken.
                self.cancel_retirement();
            }
            let has_freed = self.checkpoint(buffers, kind).await?;
            if matches!(chore, Chore::Release) && !has_freed {
                // Only damaged counts can cause this, and more cleaning would not help.
                self.store.steps = u32::MAX;
            }
            if outcome.is_none() {
                return Ok(());
            }
            fruitless = if self.store.counters.moved_bytes > moved_bytes {
                0
            } else {
                fruitless + 1
            };
        }
        Err(Error::NoSpace)
    }

    /// Tells the disk of some free segments, apart from the last `spared`.
    async fn discard(&mut self, buffers: &mut Buffers<P>, spared: u32) -> Result {
        let geometry = *self.store.geometry();
        let most = (DISCARD_RUN_BYTES / geometry.segment_bytes()) as u32;
        let mut runs = [const { 0..0 }; DISCARD_RUNS];
        for run in &mut runs {
            let most = most.min(self.store.free_segments().saturating_sub(spared));
            let from = self
                .upkeep
                .discard_from
                .filter(|_| most > 0 && self.store.segments.undiscarded > 0);
            let begun = from.and_then(|from| self.store.segments.begin_discard(from, most));
            self.upkeep.discard_from = begun.as_ref().map(|run| run.end);
            *run = begun.unwrap_or(0..0);
        }
        let extents = runs.iter().filter(|run| !run.is_empty()).map(|run| Extent {
            offset: geometry.segment_offset(run.start),
            len: run.len() * geometry.segment_bytes() as usize,
        });
        let commands = extents.map(|extent| extent.command(Action::Discard, 0));
        // A discard is only advice.
        let _ = self
            .io(pin!(io::run(
                self.platform(),
                &mut buffers.cblock,
                commands
            )))
            .await;
        runs.into_iter()
            .for_each(|run| self.store.segments.end_discard(run));
        Ok(())
    }
}
