// SPDX-License-Identifier: GPL-2.0

//! The cache of ublocks, which may each hold only some of their parts.
//!
//! Dirty ublocks are pinned, in the order in which they were first written.

use super::budget::{Budget, Bytes};
use super::geometry::{Geometry, Parts};
use super::lru::{List, Lru, Slot};
use super::{Error, Result};

pub(super) struct Ublock {
    /// `None` while a codec has them.
    pub(super) bytes: Option<Bytes>,
    pub(super) valid: Parts,
    pub(super) dirty: Parts,
    /// It is on its way to the ccache, and must not change.
    pub(super) packing: bool,
    /// It was unpacked ahead, so its first use counts as a miss.
    pub(super) prefetched: bool,
    /// Its place in the order of dirty ublocks.
    since: u64,
}

pub(super) struct Ucache {
    lru: Lru<Ublock>,
    /// How many dirty ublocks there have been.
    dirtied: u64,
    /// Somebody waits for the dirty ublocks before this one.
    awaited: u64,
    packing: usize,
    /// Set when three quarters are dirty, until half are. The newer half is likely to be written
    /// again, and a worker that is woken has a batch to do.
    crowded: bool,
}

impl Ucache {
    pub(super) fn new(budget: Budget, bytes: usize, geometry: &Geometry) -> Result<Self> {
        let ublock = || {
            Ok(Ublock {
                bytes: Some(budget.bytes(geometry.ublock_bytes())?),
                valid: 0,
                dirty: 0,
                packing: false,
                prefetched: false,
                since: 0,
            })
        };
        Ok(Self {
            lru: Lru::new(budget, bytes / geometry.ublock_bytes(), ublock)?,
            dirtied: 0,
            awaited: 0,
            packing: 0,
            crowded: false,
        })
    }

    pub(super) fn slots(&self) -> usize {
        self.lru.nodes().len()
    }

    pub(super) fn dirty(&self) -> usize {
        self.lru.len(List::Pinned)
    }

    pub(super) fn find(&self, block: u64) -> Option<(Slot, &Ublock)> {
        let slot = self.lru.find(block)?;
        Some((slot, &self.lru.node(slot).ok()?.value))
    }

    /// Notes a use.
    pub(super) fn touch(&mut self, slot: Slot) -> Result<&mut Ublock> {
        if self.lru.node(slot)?.list == List::Evictable {
            self.lru.touch(slot)?;
        }
        self.lru.value_mut(slot)
    }

    /// The block's slot. A new one has no valid part, and there is none if all are dirty.
    pub(super) fn obtain(&mut self, block: u64) -> Result<Option<Slot>> {
        if let Some(slot) = self.lru.find(block) {
            return Ok(Some(slot));
        }
        if self.lru.len(List::Vacant) == 0 {
            let Some(oldest) = self.lru.oldest(List::Evictable) else {
                return Ok(None);
            };
            self.lru.vacate(oldest)?;
        }
        let slot = self.lru.occupy(block, List::Evictable)?;
        let ublock = self.lru.value_mut(slot)?;
        (ublock.valid, ublock.dirty, ublock.prefetched) = (0, 0, false);
        Ok(Some(slot))
    }

    /// Drops a ublock that was unpacked ahead and has not been used, and swaps its contents into
    /// `bytes`. Says whether it was one, with all these parts.
    pub(super) fn take_prefetched(&mut self, block: u64, parts: Parts, bytes: &mut Bytes) -> bool {
        let found = self.find(block);
        let found = found.filter(|(_, it)| it.prefetched && it.dirty == 0 && it.valid == parts);
        let Some((slot, _)) = found else {
            return false;
        };
        let held = self.lru.value_mut(slot).ok();
        let taken = held.and_then(|it| it.bytes.as_mut());
        taken.map(|held| core::mem::swap(held, bytes)).is_some() && self.lru.vacate(slot).is_ok()
    }

    /// Makes `parts` dirty, and them and `loaded` valid. Gives the bytes to write them to.
    pub(super) fn write(&mut self, slot: Slot, parts: Parts, loaded: Parts) -> Result<&mut Bytes> {
        if self.lru.node(slot)?.list != List::Pinned {
            self.lru.move_to(slot, List::Pinned)?;
            self.lru.value_mut(slot)?.since = self.dirtied;
            self.dirtied += 1;
            self.crowded |= self.dirty() > self.slots() / 4 * 3;
        }
        let ublock = self.lru.value_mut(slot)?;
        (ublock.valid, ublock.dirty) = (ublock.valid | parts | loaded, ublock.dirty | parts);
        ublock.prefetched = false;
        ublock.bytes.as_mut().ok_or(Error::Internal)
    }

    fn unpacked(&self) -> Option<(Slot, &Ublock)> {
        let mut dirty = self.lru.by_age(List::Pinned);
        dirty.find_map(|(slot, node)| (!node.value.packing).then_some((slot, &node.value)))
    }

    pub(super) fn has_unpacked(&self) -> bool {
        self.dirty() > self.packing
    }

    /// About how many ublocks are due to be packed.
    pub(super) fn due(&self) -> usize {
        let waiting = self.dirty() - self.packing;
        match self.crowded && waiting > self.slots() / 2 {
            true => waiting - self.slots() / 2,
            false if self.has_cleaned(self.awaited) => 0,
            false => self.unpacked().map_or(0, |(_, oldest)| {
                waiting.min(self.awaited.saturating_sub(oldest.since) as usize)
            }),
        }
    }

    /// Marks the oldest dirty ublock that nobody is packing, and gives its slot and number.
    pub(super) fn begin_packing(&mut self) -> Option<(Slot, u64)> {
        let (slot, _) = self.unpacked()?;
        self.lru.value_mut(slot).ok()?.packing = true;
        self.packing += 1;
        self.crowded &= self.dirty() - self.packing > self.slots() / 2;
        Some((slot, self.lru.node(slot).ok()?.key))
    }

    /// It stays dirty unless it was `packed`.
    pub(super) fn end_packing(&mut self, slot: Slot, packed: bool) -> Result {
        let ublock = self.lru.value_mut(slot)?;
        ublock.packing = false;
        self.packing = self.packing.saturating_sub(1);
        if !packed {
            return Ok(());
        }
        ublock.dirty = 0;
        self.lru.move_to(slot, List::Evictable)
    }

    /// Makes every dirty ublock awaited, and gives a mark for `has_cleaned`.
    pub(super) fn await_dirty(&mut self) -> u64 {
        self.awaited = self.dirtied;
        self.awaited
    }

    /// Whether the ublocks that were dirty at this mark are gone.
    pub(super) fn has_cleaned(&self, mark: u64) -> bool {
        let oldest = self.lru.by_age(List::Pinned).next();
        oldest.is_none_or(|(_, node)| node.value.since >= mark)
    }

    /// Takes the place of a cache with no dirty ublock, whose marks stay valid.
    pub(super) fn succeed(&mut self, old: &Self) {
        self.dirtied = old.dirtied;
    }

    pub(super) fn is_packing(&self, start: u64, end: u64) -> bool {
        let packing = self
            .lru
            .by_age(List::Pinned)
            .filter(|(_, node)| node.value.packing);
        packing
            .take(self.packing)
            .any(|(_, node)| (start..end).contains(&node.key))
    }

    /// Drops these blocks, none of which is being packed.
    pub(super) fn forget(&mut self, start: u64, end: u64) -> Result {
        let mut search = self.lru.search(start..end);
        while let Some(slot) = search.next(&self.lru) {
            self.lru.vacate(slot)?;
        }
        Ok(())
    }
}
