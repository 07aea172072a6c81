// SPDX-License-Identifier: GPL-2.0

//! Writes the last checkpoint, and then appends the ccache to the log for the next open.

use super::super::geometry::charge;
use super::super::lru::List;
use super::super::platform::Platform;
use super::super::store::{frame::Cause, log::Obstacle, Checkpoint};
use super::super::Result;
use super::chore::Chore;
use super::task::Task;
use super::{Request, State};
use crate::engine::common::io::Action;

impl<P: Platform, R: Request> State<P, R> {
    /// Empties the ccache into the log, and says whether it is done. `left` is what the rest is
    /// charged. If that is more than `room`, the oldest are left out.
    fn save_ccache(&mut self, left: &mut u64, room: u64) -> Result<bool> {
        while let Some(slot) = self.ccache.lru.oldest(List::Evictable) {
            let found = self.ccache.get(slot)?;
            let (label, hidden) = (found.cached.label, found.cached.hidden);
            if *left <= room {
                if let Some(obstacle) = self.store.prepare(found.bytes.len())? {
                    return Ok(obstacle == Obstacle::Checkpoint);
                }
                self.store.put(
                    found.block,
                    found.piece,
                    (label, found.bytes),
                    Cause::Warm { hidden },
                )?;
            }
            *left = left.saturating_sub(charge(label.len).into());
            self.ccache.remove(slot)?;
        }
        Ok(true)
    }
}

impl<P: Platform, R: Request> Task<'_, P, R> {
    pub(super) async fn close(&mut self) -> Result {
        self.stream = Default::default();
        self.until(|it| (it.reads.len + it.writes.len + it.busy_jobs == 0).then_some(()))
            .await;
        self.sync().await?;
        self.hold_upkeep().await?;
        let cached = self.ccache.lru.by_age(List::Evictable);
        let mut left: u64 = cached
            .map(|(_, it)| u64::from(charge(it.value.label.len)))
            .sum();
        let geometry = self.store.geometry();
        let per_segment = (geometry.segment_bytes() / 8 * 7).max(1);
        let unused = geometry
            .capacity_bytes()
            .saturating_sub(self.store.totals().bytes);
        let wanted = left.min(unused).div_ceil(per_segment) as u32;
        let goal = wanted.max(self.store.watermark(3));
        self.store.blocked = true;
        self.store.steps = 0;
        while self.store.free_segments() < wanted {
            let Some(chore) = self.cleaning_step(goal) else {
                break;
            };
            self.order(chore).await?;
        }
        self.order(Chore::Checkpoint(Checkpoint::Last)).await?;
        while self.upkeep.discard_from.is_some() {
            self.order(Chore::Discard(0)).await?;
        }
        let room = u64::from(self.store.free_segments()) * per_segment;
        self.unless_failed(|state| state.save_ccache(&mut left, room))
            .await?;
        let sequence = self.store.log.send(Action::Write)?;
        self.flush_log(sequence).await
    }
}
