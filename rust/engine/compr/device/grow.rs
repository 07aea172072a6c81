// SPDX-License-Identifier: GPL-2.0

//! Takes up a larger disk, or a larger logical size, while requests go on.
//!
//! The new tables go into free segments, and the old ones stay whole until the superblocks name the
//! new. A crash leaves either geometry, with every write.

use super::super::geometry::{Geometry, Shape, PAGE};
use super::super::platform::{Platform, Thread};
use super::super::store::growth::Growth;
use super::super::store::Checkpoint;
use super::super::{io, superblock, Error, Result};
use super::chore::Chore;
use super::chore::Unreadable;
use super::task::Task;
use super::Request;
use core::pin::pin;

const BAD_SECTOR: Error =
    Error::Invalid("a bad sector is in the way of the larger tables: try again");
const CHECKPOINT: Chore = Chore::Checkpoint(Checkpoint::Plain);
const TOO_FULL: Error = Error::Invalid(
    "the data leaves no room for the larger tables: discard something, or enlarge the disk",
);

impl<P: Platform, R: Request> Task<'_, P, R> {
    pub(super) async fn grow(&mut self, shape: Shape) -> Result {
        if self.store.failure.is_some() {
            return Err(Error::ReadOnly);
        }
        let (grown, platform) = (self.store.place_growth(shape)?, self.platform());
        self.store.segments.retire(grown.runs());
        let cache_bytes = self.settings.table_bytes(&grown, self.spare_bytes);
        let outcome = async {
            let (mut growth, mut page, mut buffer) = self.unlocked(|| {
                let growth = Growth::new(P::BUDGET, grown, cache_bytes)?;
                Ok((
                    growth,
                    P::BUDGET.bytes(PAGE)?,
                    io::buffer(platform, Thread::Control, PAGE)?,
                ))
            })?;
            let mut outcome = self.prepare_growth(&grown).await;
            if outcome.is_ok() {
                outcome = self
                    .commit_growth(&mut growth, &mut page, &mut buffer)
                    .await;
                self.fail_on(outcome);
            }
            self.unlocked(|| drop((growth, page, buffer)));
            outcome
        };
        let outcome = outcome.await;
        self.cancel_retirement();
        self.store.blocked = false;
        self.upkeep.is_held = false;
        outcome
    }

    /// Empties the runs, and leaves the log blocked and no change unmerged. After a refusal the
    /// device is as it was.
    async fn prepare_growth(&mut self, grown: &Geometry) -> Result {
        loop {
            let in_use = self
                .store
                .segments
                .unretired()
                .find(|&it| self.store.live_bytes_in(it) > 0);
            let Some(segment) = in_use else { break };
            // The cleaner makes room for what this moves.
            self.store.may_clean = true;
            self.order(Chore::Evacuate(segment, Unreadable::Stays))
                .await?;
            let is_retiring = self.store.segments.unretired().any(|it| it == segment);
            if is_retiring && self.store.live_bytes_in(segment) > 0 {
                return Err(BAD_SECTOR);
            }
        }
        // Writers wait only for the second, which has little left to merge.
        self.order(CHECKPOINT).await?;
        self.hold_upkeep().await?;
        self.store.blocked = true;
        self.order(CHECKPOINT).await?;
        let fits = !grown.is_overcommitted() || self.committed_bytes() <= grown.capacity_bytes();
        (fits && self.store.segments.has_retired())
            .then_some(())
            .ok_or(TOO_FULL)
    }

    async fn commit_growth(
        &mut self,
        growth: &mut Growth,
        page: &mut [u8],
        buffer: &mut P::Transfer,
    ) -> Result {
        let (platform, old_last) = (self.platform(), self.store.superblock().offset(1));
        self.store.grow(growth)?;
        self.order(CHECKPOINT).await?;
        let superblock = self.store.superblock();
        superblock.encode::<P>(&self.store.table.layout, page)?;
        let (last, uuid) = (superblock.offset(1), superblock.uuid);
        // The first is in force while it is sound. If its write is torn, the last takes over.
        for offset in [last, 0] {
            self.io(pin!(superblock::write(platform, buffer, offset, page)))
                .await?;
        }
        if last != old_last {
            self.io(pin!(superblock::erase(platform, buffer, old_last, uuid)))
                .await?;
        }
        Ok(())
    }
}
