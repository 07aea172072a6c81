// SPDX-License-Identifier: GPL-2.0

//! What the control thread asks of an open device. It asks one thing at a time.

use super::super::ccache::Ccache;
use super::super::geometry::Geometry;
use super::super::lru::List;
use super::super::platform::{Platform, Thread};
use super::super::settings::Settings;
use super::super::store::leaf_cache::LeafCache;
use super::super::ucache::Ucache;
use super::super::Result;
use super::task::Task;
use super::{Device, Request};

/// The most cblocks that move to a resized ccache in one hold of the lock.
const MOVES_AT_A_TIME: usize = 64;

/// The caches whose size a change of settings changes.
struct Resized {
    ucache: Option<Ucache>,
    ccache: Option<Ccache>,
    leaves: Option<LeafCache>,
}

impl Resized {
    #[inline(never)]
    fn new<P: Platform>(
        old: &Settings,
        new: &Settings,
        geometry: &Geometry,
        spare_bytes: u64,
    ) -> Result<Self> {
        let changed =
            |size: fn(&Settings) -> u32| (size(new) != size(old)).then_some(size(new) as usize);
        Ok(Self {
            ucache: changed(|it| it.ucache_bytes)
                .map(|it| Ucache::new(P::BUDGET, it, geometry))
                .transpose()?,
            ccache: changed(|it| it.ccache_bytes)
                .map(|it| Ccache::new(P::BUDGET, it, geometry))
                .transpose()?,
            leaves: Some(new.table_bytes(geometry, spare_bytes))
                .filter(|&it| it != old.table_bytes(geometry, spare_bytes))
                .map(|it| LeafCache::new(P::BUDGET, it, geometry))
                .transpose()?,
        })
    }
}

impl<P: Platform, R: Request> Task<'_, P, R> {
    /// Writes are paused and nothing is dirty. Leaves the old caches in `resized`.
    fn swap_caches(&mut self, resized: &mut Resized) -> Result {
        if let Some(ucache) = &mut resized.ucache {
            ucache.succeed(&self.ucache);
            core::mem::swap(ucache, &mut self.ucache);
        }
        if let Some(leaves) = &mut resized.leaves {
            core::mem::swap(leaves, &mut self.store.table.tables.cache);
        }
        let Some(old) = &mut resized.ccache else {
            return Ok(());
        };
        old.succeed(&self.ccache);
        core::mem::swap(old, &mut self.ccache);
        for (count, (slot, _)) in old.lru.by_age(List::Evictable).enumerate() {
            let found = old.get(slot)?;
            self.ccache
                .offer(found.block, found.piece, found.cached, found.bytes)?;
            if count % MOVES_AT_A_TIME == 0 {
                self.unlocked(|| ());
            }
        }
        Ok(())
    }

    async fn quiesce(&mut self) -> Result {
        self.sync().await?;
        self.unless_failed(|state| {
            state.store.may_clean = false;
            state.upkeep.discard_from = None;
            Ok(!state.upkeep.is_busy && !state.is_upkeep_due())
        })
        .await?;
        // The cleaner may have left a frame open.
        self.sync().await?;
        self.unless_failed(|state| Ok(state.store.log.written() == state.store.log.head.sequence))
            .await?;
        if !self.store.log.needs_commit {
            return Ok(());
        }
        self.store.send_commit()?;
        let sequence = self.store.log.head.sequence;
        self.flush_log(sequence).await
    }
}

impl<P: Platform, R: Request> Device<'_, P, R> {
    /// Makes what was replayed durable, so that reads are stable. Requests may come after it.
    pub async fn start(self) -> Result {
        let mut task = Task::new(self, Thread::Control);
        let outcome = task.await_checkpoint().await;
        task.store.blocked = false;
        task.end();
        outcome
    }

    /// Changes and stores the settings. A ccache that changes size keeps what it can.
    pub async fn configure(self, settings: Settings) -> Result {
        let (settings, mut task) = (settings.checked()?, Task::new(self, Thread::Control));
        let (old, geometry, spare) = (task.settings, *task.store.geometry(), task.spare_bytes);
        let mut resized = task.unlocked(|| Resized::new::<P>(&old, &settings, &geometry, spare))?;
        let mut outcome = task.sync().await;
        // Writers wait only for what came during the sync.
        task.paused = true;
        outcome = outcome
            .and(task.write_back().await)
            .and_then(|()| task.swap_caches(&mut resized));
        task.paused = false;
        if outcome.is_ok() {
            task.settings = settings;
            task.store.configure(settings);
            outcome = task.await_checkpoint().await;
        }
        task.end();
        outcome
    }

    /// Takes up the disk's present size, and this logical size or else the default.
    pub async fn grow(self, logical_bytes: Option<u64>) -> Result {
        let mut task = Task::new(self, Thread::Control);
        let geometry = task.store.geometry();
        let shape = geometry.plan_growth(self.platform.size_bytes(), logical_bytes)?;
        let outcome = match shape == geometry.shape() {
            true => Ok(()),
            false => task.grow(shape).await,
        };
        task.end();
        outcome
    }

    /// Makes everything durable, and does no more I/O until the next request.
    pub async fn quiesce(self) -> Result {
        let mut task = Task::new(self, Thread::Control);
        let outcome = task.quiesce().await;
        task.end();
        outcome
    }

    /// Makes everything durable, and appends the ccache to the log. No request may come any more.
    pub async fn close(self) -> Result {
        let mut task = Task::new(self, Thread::Control);
        let outcome = task.close().await;
        task.end();
        outcome
    }
}
