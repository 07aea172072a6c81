// SPDX-License-Identifier: GPL-2.0

//! Stored leaves of the table, in order of use.

use super::super::budget::Budget;
use super::super::geometry::{Geometry, PAGE};
use super::super::lru::{List, Lru, Slot};
use super::super::tlsf::Tlsf;
use super::super::{Error, Result};
use super::leaf::Leaf;

pub(in super::super) struct LeafCache {
    /// Each leaf's offset in the arena, and its length.
    lru: Lru<(u32, u32)>,
    arena: Tlsf,
}

impl LeafCache {
    /// It takes no more than the whole table could.
    pub(in super::super) fn new(budget: Budget, bytes: usize, geometry: &Geometry) -> Result<Self> {
        let leaves = geometry.leaves() as usize;
        let bytes = bytes.min((leaves + 1) * (geometry.max_leaf_bytes() + PAGE / 8));
        Ok(Self {
            lru: Lru::new(budget, leaves.min(bytes / PAGE), || Ok((0, 0)))?,
            arena: Tlsf::new(budget, bytes)?,
        })
    }

    pub(super) fn has(&self, leaf: u32) -> bool {
        self.lru.find(leaf.into()).is_some()
    }

    pub(super) fn has_room_for(&self, bytes: usize) -> bool {
        self.arena.used_bytes() + 2 * bytes <= self.arena.arena().len()
    }

    pub(super) fn get(&mut self, leaf: u32) -> Option<Leaf<'_>> {
        let slot = self.lru.find(leaf.into())?;
        self.lru.touch(slot).ok()?;
        let (offset, len) = self.lru.node(slot).ok()?.value;
        self.arena.get(offset, len).ok().map(Leaf)
    }

    pub(super) fn insert(&mut self, leaf: u32, Leaf(bytes): Leaf<'_>) -> Result {
        if let Some(old) = self.lru.find(leaf.into()) {
            self.remove(old)?;
        }
        loop {
            if self.lru.len(List::Vacant) > 0 {
                if let Ok(offset) = self.arena.store(bytes) {
                    let slot = self.lru.occupy(leaf.into(), List::Evictable)?;
                    *self.lru.value_mut(slot)? = (offset, bytes.len() as u32);
                    return Ok(());
                }
            }
            self.remove(self.lru.oldest(List::Evictable).ok_or(Error::Internal)?)?;
        }
    }

    fn remove(&mut self, slot: Slot) -> Result {
        self.arena.free(self.lru.node(slot)?.value.0)?;
        self.lru.vacate(slot)
    }
}
