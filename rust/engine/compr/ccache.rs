// SPDX-License-Identifier: GPL-2.0

//! The cache of cblocks: an LRU whose bytes live in one TLSF arena.

use super::budget::Budget;
use super::cblock::Label;
use super::geometry::Geometry;
use super::lru::{List, Lru, Slot};
use super::tlsf::Tlsf;
use super::{Error, Result};

/// The index has room for an arena full of blocks that shrank this many times.
const BEST_RATIO: usize = 8;

/// Where a cblock is in the arena. A block of zeros takes none of it.
#[derive(Clone, Copy, Default)]
pub(super) struct Cached {
    pub(super) label: Label,
    pub(super) offset: u32,
    /// It was read ahead, so its first use counts as a miss.
    pub(super) prefetched: bool,
}

/// Dirty cblocks are pinned.
pub(super) struct Ccache {
    pub(super) lru: Lru<Cached>,
    pub(super) tlsf: Tlsf,
    pub(super) dirty_bytes: usize,
}

impl Ccache {
    pub(super) fn new(budget: Budget, bytes: usize, geometry: &Geometry) -> Result<Self> {
        Ok(Self {
            tlsf: Tlsf::new(budget, bytes)?,
            lru: Lru::new(budget, bytes / geometry.ublock_bytes() * BEST_RATIO, || {
                Ok(Cached::default())
            })?,
            dirty_bytes: 0,
        })
    }

    /// A slot's block number, label and bytes.
    pub(super) fn get(&self, slot: Slot) -> Result<(u64, Label, &[u8])> {
        let node = self.lru.node(slot)?;
        let Cached { label, offset, .. } = node.value;
        Ok((node.key, label, self.tlsf.get(offset, label.len)?))
    }

    /// Replaces a block, evicting clean ones. Gives `NoMemory` if dirty ones are in the way.
    pub(super) fn insert(&mut self, block: u64, label: Label, bytes: &[u8], list: List) -> Result {
        self.forget(block, block + 1)?;
        let offset = loop {
            let stored = match label.len {
                _ if self.lru.len(List::Vacant) == 0 => Err(Error::NoMemory),
                0 => Ok(0),
                _ => self.tlsf.store(bytes),
            };
            match (stored, self.lru.oldest(List::Evictable)) {
                (Err(Error::NoMemory), Some(oldest)) => self.remove(oldest)?,
                _ => break stored?,
            }
        };
        let slot = self.lru.occupy(block, list)?;
        *self.lru.value_mut(slot)? = Cached {
            label,
            offset,
            prefetched: false,
        };
        if list == List::Pinned {
            self.dirty_bytes += label.len as usize;
        }
        Ok(())
    }

    /// Keeps a copy of what the store holds, if there is room and nothing newer.
    pub(super) fn offer(&mut self, block: u64, label: Label, bytes: &[u8]) -> Result {
        if label.len == 0 || self.lru.find(block).is_some() {
            return Ok(());
        }
        match self.insert(block, label, bytes, List::Evictable) {
            Err(Error::NoMemory) => Ok(()),
            outcome => outcome,
        }
    }

    /// Notes that the store has taken a dirty block.
    pub(super) fn mark_clean(&mut self, slot: Slot) -> Result {
        let len = self.lru.node(slot)?.value.label.len as usize;
        if len == 0 {
            return self.remove(slot);
        }
        self.dirty_bytes = self.dirty_bytes.saturating_sub(len);
        self.lru.move_to(slot, List::Evictable)
    }

    /// Whether dirty blocks take this share of the arena or of the index.
    pub(super) fn is_dirty_past(&self, percent: u32) -> bool {
        let past =
            |part: usize, whole: usize| part as u64 * 100 >= whole as u64 * u64::from(percent);
        past(self.dirty_bytes, self.tlsf.arena().len())
            || past(self.lru.len(List::Pinned), self.lru.nodes().len())
    }

    pub(super) fn forget(&mut self, start: u64, end: u64) -> Result {
        while let Some(slot) = self.lru.first_in(start, end) {
            self.remove(slot)?;
        }
        Ok(())
    }

    fn remove(&mut self, slot: Slot) -> Result {
        let node = self.lru.node(slot)?;
        let Cached { label, offset, .. } = node.value;
        if node.list == List::Pinned {
            self.dirty_bytes = self.dirty_bytes.saturating_sub(label.len as usize);
        }
        if label.len != 0 {
            self.tlsf.free(offset)?;
        }
        self.lru.vacate(slot)
    }
}
