// SPDX-License-Identifier: GPL-2.0

//! Moves dirty data down: from a task to the ucache, to the ccache, to the store.

use super::super::cblock::{pack, Algorithm, Label};
use super::super::ccache::Ccache;
use super::super::geometry::charge;
use super::super::lru::List;
use super::super::platform::Platform;
use super::super::slices::span;
use super::super::store::Store;
use super::super::{Error, Result};
use super::{Counters, Device, Packing, Request};

/// How soon a burst looks again for a frame whose write has completed.
const BURST_POLL_MS: u64 = 4;
/// A burst goes on while cblocks keep coming this often, so that a stream keeps the disk busy.
const BURST_LINGER_MS: u64 = 200;
/// The pause after a request before the cleaner starts, in case more are coming.
const CLEANING_DELAY_MS: u64 = 20;
/// The pause before a commit record, which any other frame makes needless.
const COMMIT_DELAY_MS: u64 = 1000;

impl Counters {
    fn note_packed(&mut self, label: Label) {
        *match label {
            Label { len: 0, .. } => &mut self.zero_blocks,
            Label {
                algorithm: Algorithm::None,
                ..
            } => &mut self.raw_blocks,
            _ => &mut self.compressed_blocks,
        } += 1;
    }
}

/// Hands the store the oldest dirty cblock, and says whether there was one.
fn store_oldest<P: Platform>(ccache: &mut Ccache, store: &mut Store<P>) -> Result<bool> {
    let Some(slot) = ccache.lru.oldest(List::Pinned) else {
        return Ok(false);
    };
    let (block, label, cblock) = ccache.get(slot)?;
    store.put(block, label, cblock)?;
    ccache.mark_clean(slot).map(|()| true)
}

impl<P: Platform, R: Request> Device<P, R> {
    /// Whether a batch of writes could take the store past its capacity.
    ///
    /// If so, nothing is dirty on return, unless the store has failed.
    pub(super) fn may_overflow(&mut self) -> bool {
        let at_risk = |device: &Self| {
            let raw = u64::from(charge(device.geometry.shape().ublock_bytes));
            let ublocks = (device.dirty_ublocks + device.pieces.len()) as u64;
            let cblocks = device.ccache.lru.len(List::Pinned) as u64;
            let promised =
                ublocks * raw + cblocks * u64::from(charge(0)) + device.ccache.dirty_bytes as u64;
            device.store.live_bytes() + promised > device.geometry.capacity_bytes()
        };
        self.geometry.is_overcommitted()
            && at_risk(self)
            && self.write_back().is_ok()
            && at_risk(self)
    }

    /// Puts a finished task's ublock in the ucache or, to `write_through`, in the store.
    pub(super) fn keep(&mut self, index: usize, write_through: bool) -> Result {
        let task = self.task(index)?;
        let (block, dirty) = (task.block, task.dirty);
        if write_through {
            return if dirty {
                self.store_task(index)
            } else {
                Ok(())
            };
        }
        if self.ucache.len(List::Vacant) == 0 {
            let oldest = self.ucache.oldest(List::Evictable).ok_or(Error::Internal)?;
            if self.ucache.node(oldest)?.value.dirty {
                // The newer half is likely to be written again.
                self.pack_oldest(self.ucache.nodes().len().div_ceil(2))?;
            }
            self.ucache.vacate(oldest)?;
        }
        let slot = self.ucache.occupy(block, List::Evictable)?;
        let cached = self.ucache.value_mut(slot)?;
        let task = self.tasks.get_mut(index).ok_or(Error::Internal)?;
        core::mem::swap(&mut cached.bytes, &mut task.bytes);
        (cached.dirty, cached.prefetched) = (dirty, false);
        self.dirty_ublocks += usize::from(dirty);
        Ok(())
    }

    /// Near capacity a write is packed at once, so that it can be refused before it completes.
    fn store_task(&mut self, index: usize) -> Result {
        let task = self.tasks.get(index).ok_or(Error::Internal)?;
        let packing = self.packings.first_mut().ok_or(Error::Internal)?;
        let (block, algorithm) = (task.block, self.settings.algorithm);
        self.store.platform.each(
            core::slice::from_mut(packing),
            |packing: &mut Packing, codecs| {
                packing.outcome = pack::<P>(codecs, algorithm, &task.bytes, &mut packing.cblock);
            },
        );
        let label = packing.outcome?;
        if !self.store.has_room_for(block, label) {
            return Err(Error::NoSpace);
        }
        self.store
            .put(block, label, span(&packing.cblock, 0, label.len as usize)?)?;
        self.counters.note_packed(label);
        self.forget(block, block + 1)
    }

    /// Drops blocks from both caches.
    pub(super) fn forget(&mut self, start: u64, end: u64) -> Result {
        while let Some(slot) = self.ucache.first_in(start, end) {
            let dirty = core::mem::take(&mut self.ucache.value_mut(slot)?.dirty);
            self.dirty_ublocks -= usize::from(dirty);
            self.ucache.vacate(slot)?;
        }
        self.ccache.forget(start, end)
    }

    /// Compresses a batch of the dirty ones among the `oldest` ublocks into the ccache.
    fn pack_oldest(&mut self, oldest: usize) -> Result {
        let candidates = self.ucache.by_age(List::Evictable).take(oldest);
        let dirty = candidates
            .filter(|(_, node)| node.value.dirty)
            .take(self.dirty_ublocks);
        let mut count = 0;
        for (packing, (slot, _)) in self.packings.iter_mut().zip(dirty) {
            packing.slot = slot;
            count += 1;
        }
        let packings = self
            .packings
            .get_mut(..count)
            .filter(|batch| !batch.is_empty());
        let packings = packings.ok_or(Error::Internal)?;
        let (nodes, algorithm) = (self.ucache.nodes(), self.settings.algorithm);
        self.store
            .platform
            .each(packings, |packing: &mut Packing, codecs| {
                let node = nodes.get(packing.slot as usize).ok_or(Error::Internal);
                packing.outcome = node.and_then(|node| {
                    pack::<P>(codecs, algorithm, &node.value.bytes, &mut packing.cblock)
                });
            });
        for packing in packings {
            let (block, label) = (self.ucache.node(packing.slot)?.key, packing.outcome?);
            let cblock = span(&packing.cblock, 0, label.len as usize)?;
            while let Err(error) = self.ccache.insert(block, label, cblock, List::Pinned) {
                if error != Error::NoMemory || !store_oldest(&mut self.ccache, &mut self.store)? {
                    return Err(error);
                }
                self.bursting = true;
            }
            self.ucache.value_mut(packing.slot)?.dirty = false;
            self.dirty_ublocks -= 1;
            self.counters.note_packed(label);
        }
        Ok(())
    }

    /// Hands the store everything that is dirty.
    pub(super) fn write_back(&mut self) -> Result {
        loop {
            while store_oldest(&mut self.ccache, &mut self.store)? {}
            if self.dirty_ublocks == 0 {
                return Ok(());
            }
            self.pack_oldest(usize::MAX)?;
        }
    }

    /// Makes every completed write durable.
    pub(super) fn sync(&mut self) -> Result {
        self.write_back()?;
        if self.store.flush()? {
            self.flushed_ms = self.store.platform.now_ms();
        }
        (self.dirty_since_ms, self.bursting) = (None, false);
        Ok(())
    }

    /// Does what no request waits for, and gives the time until more is due.
    pub(super) fn background(&mut self, idle: bool) -> Result<Option<u64>> {
        if self.store.is_read_only() {
            return Ok(None);
        }
        self.unpack_ahead()?;
        let now_ms = self.store.platform.now_ms();
        let age_ms = u64::from(self.settings.dirty_age_s) * 1000;
        if self
            .dirty_since_ms
            .is_some_and(|since| now_ms >= since + age_ms)
        {
            self.sync()?;
        }
        self.bursting |= self.ccache.is_dirty_past(self.settings.dirty_percent);
        if self.bursting && !self.burst(now_ms)? {
            return Ok(Some(BURST_POLL_MS));
        }
        if !idle {
            self.served_ms = now_ms;
        }
        let commit_ms = self.commit_if_due(now_ms)?;
        if self.store.wants_cleaning() {
            let wait_ms = (self.served_ms + CLEANING_DELAY_MS).saturating_sub(now_ms);
            if wait_ms == 0 {
                self.store.clean()?;
            }
            return Ok(Some(wait_ms));
        }
        let sync_ms = self.dirty_since_ms.map(|since| since + age_ms);
        let due_ms = sync_ms.into_iter().chain(commit_ms).min();
        Ok(due_ms.map(|due_ms| due_ms.saturating_sub(now_ms)))
    }

    /// Sends a commit record that is due, or gives the time at which one will be.
    fn commit_if_due(&mut self, now_ms: u64) -> Result<Option<u64>> {
        if !self.store.needs_commit() {
            return Ok(None);
        }
        let due_ms = self.flushed_ms + COMMIT_DELAY_MS;
        if now_ms < due_ms {
            return Ok(Some(due_ms));
        }
        self.store.send_commit().map(|()| None)
    }

    /// Stores dirty cblocks until it would have to wait, and says whether the burst is over.
    fn burst(&mut self, now_ms: u64) -> Result<bool> {
        while let Some(slot) = self.ccache.lru.oldest(List::Pinned) {
            if self
                .store
                .would_block(self.ccache.lru.node(slot)?.value.label)
            {
                return Ok(false);
            }
            store_oldest(&mut self.ccache, &mut self.store)?;
            self.burst_ms = now_ms;
        }
        if now_ms < self.burst_ms + BURST_LINGER_MS {
            return Ok(false);
        }
        self.bursting = false;
        self.store.send().map(|()| true)
    }
}
