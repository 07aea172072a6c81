// SPDX-License-Identifier: GPL-2.0

//! The block table: stored leaves, a cache of them, and the changes since the last checkpoint.
//!
//! A change reads nothing. The charge of the stored entry that it replaces is released when that
//! leaf is next read, which the checkpoint does at the latest. So `live` may be too high, but is
//! never too low.

use super::super::budget::Budget;
use super::super::geometry::{Area, Geometry, Parts};
use super::super::layout::Layout;
use super::super::platform::Platform;
use super::super::slices::put;
use super::super::Result;
use super::changes::{Age, Changes};
use super::entry::{Entry, Mapping, Piece, Pieces};
use super::leaf::{self, blocks_of, leaf_of, Leaf};
use super::leaf_cache::LeafCache;
use super::pages::{Batch, Page, Pointer};
use super::usage::{Counts, Sign, UsageTable};
use crate::engine::common::memory;
use core::ops::Range;

/// What a leaf has among the changes.
const NEWER: u8 = 1;
const FROZEN: u8 = 2;
const OWING: u8 = 4;

/// All of the table's memory that follows from the geometry.
pub(in super::super) struct Tables {
    pub(in super::super) stored: UsageTable,
    pub(in super::super) live: Counts,
    changes: Changes,
    marks: memory::Table<u8>,
    pub(in super::super) cache: LeafCache,
}

impl Tables {
    pub(in super::super) fn new(
        budget: Budget,
        geometry: &Geometry,
        cache_bytes: usize,
    ) -> Result<Self> {
        Ok(Self {
            stored: UsageTable::new(budget, geometry)?,
            live: Counts::new(budget, geometry)?,
            changes: Changes::new(budget, geometry)?,
            marks: budget.bytes(geometry.leaves() as usize)?,
            cache: LeafCache::new(budget, cache_bytes, geometry)?,
        })
    }
}

pub(in super::super) struct Table {
    pub(in super::super) layout: Layout,
    pub(in super::super) tables: Tables,
    /// The most changes that a replay would make for the log since the freeze, and before it.
    pub(super) newer_changes: u64,
    frozen_changes: u64,
    pub(super) newer_leaves: u64,
    /// The leaves that the checkpoint under way merges, and how many are left.
    frozen_leaves: u64,
    unmerged_leaves: u64,
    /// The checkpoint under way counts every entry anew, so no change may come.
    pub(super) recounts: bool,
}

impl Table {
    pub(super) fn new(layout: Layout, tables: Tables) -> Self {
        Self {
            layout,
            tables,
            newer_changes: 0,
            frozen_changes: 0,
            newer_leaves: 0,
            frozen_leaves: 0,
            unmerged_leaves: 0,
            recounts: false,
        }
    }

    /// Moves to a grown geometry, and leaves the old memory in `tables`. There are no changes.
    pub(super) fn grow(&mut self, geometry: Geometry, tables: &mut Tables) -> Result {
        self.layout.push(geometry)?;
        tables.stored.copy_from(&self.tables.stored);
        tables.live.copy_from(&self.tables.live);
        core::mem::swap(&mut self.tables, tables);
        Ok(())
    }

    pub(super) fn capacity(&self) -> u64 {
        self.tables.changes.capacity()
    }

    /// How many more changes may be made before a checkpoint has ended.
    pub(super) fn room(&self) -> u64 {
        self.capacity()
            .saturating_sub(self.newer_changes + self.frozen_changes)
    }

    /// Whether writers are taking the room faster than the merge advances. Slowing them now spares
    /// them one long stop when it runs out.
    pub(super) fn outruns_merge(&self) -> bool {
        let withheld = self.capacity().saturating_sub(self.frozen_changes) / 4 * 3;
        self.room() * self.frozen_leaves < withheld * self.unmerged_leaves
    }

    /// How many changes have yet to release what they replaced.
    pub(in super::super) fn owing(&self) -> u64 {
        self.tables.changes.owing
    }

    pub(super) fn page(&self, area: Area, number: u32) -> Page {
        self.page_at(area, number, self.tables.stored.pointer(area, number))
    }

    /// Where a page with this pointer lies.
    pub(in super::super) fn page_at(&self, area: Area, number: u32, pointer: Pointer) -> Page {
        Page {
            area,
            number,
            pointer,
            homes: match pointer {
                Pointer::BLANK => [0; 2],
                _ => self.layout.homes(area, number, pointer.home()),
            },
            at: 0,
            len: pointer.len(area, &self.layout.current),
            is_held: false,
            outcome: Ok(()),
        }
    }

    pub(in super::super) fn usage_pointer(&self, page: u32) -> Pointer {
        self.tables.stored.pointer(Area::Usage, page)
    }

    /// Adds a leaf's two pages, which need no read if they are cached.
    pub(in super::super) fn add_leaf<P: Platform>(
        &mut self,
        batch: &mut Batch<P>,
        leaf: u32,
    ) -> Result {
        let (at, cached) = (batch.end(), self.tables.cache.get(leaf));
        let is_held = cached.is_some();
        cached.map_or(Ok(()), |Leaf(bytes)| put(&mut batch.buffer, at, bytes))?;
        [Area::Bat, Area::Patches].into_iter().try_for_each(|area| {
            batch.push(Page {
                is_held,
                ..self.page(area, leaf)
            })
        })
    }

    /// Fills a batch with a leaf, and gives its index there. While the cache has room to spare,
    /// these neighbours come too, as they cost no further seek.
    pub(in super::super) fn add_with_neighbours<P: Platform>(
        &mut self,
        batch: &mut Batch<P>,
        leaf: u32,
        neighbours: Range<u32>,
    ) -> Result<usize> {
        let geometry = self.layout.current;
        let has_room = self.tables.cache.has_room_for(batch.buffer.len());
        let mut index = 0;
        batch.clear();
        for other in neighbours {
            // Each leaves room for the one that is wanted.
            let fits = batch.room() >= 4
                && batch.end() + 2 * geometry.max_leaf_bytes() <= batch.buffer.len();
            if other == leaf
                || has_room && fits && other < geometry.leaves() && !self.is_at_hand(other)
            {
                self.add_leaf(batch, other)?;
                index += usize::from(other < leaf);
            }
        }
        Ok(index)
    }

    /// The pieces that a stored leaf may have.
    fn stored_pieces(&self, leaf: u32) -> Pieces {
        let has = |area, pieces| match self.tables.stored.pointer(area, leaf) {
            Pointer::BLANK => 0,
            _ => pieces,
        };
        has(Area::Bat, Piece::WHOLE.bit()) | has(Area::Patches, Piece::EVERY - Piece::WHOLE.bit())
    }

    fn marks(&self, leaf: u32) -> u8 {
        self.tables.marks.get(leaf as usize).copied().unwrap_or(0)
    }

    fn set_marks(&mut self, leaf: u32, marks: u8) {
        if let Some(to) = self.tables.marks.get_mut(leaf as usize) {
            *to = marks;
        }
    }

    /// Whether all of a leaf's blocks are known to be zeros.
    pub(in super::super) fn is_blank(&self, leaf: u32) -> bool {
        self.stored_pieces(leaf) == 0 && self.marks(leaf) == 0
    }

    pub(in super::super) fn may_have_patches(&self, leaf: u32) -> bool {
        self.stored_pieces(leaf) > Piece::WHOLE.bit() || self.marks(leaf) != 0
    }

    /// Whether `lookup` needs no read for any block of a leaf.
    pub(in super::super) fn is_at_hand(&self, leaf: u32) -> bool {
        self.stored_pieces(leaf) == 0 || self.tables.cache.has(leaf)
    }

    /// `None` if its leaf must be read first.
    pub(in super::super) fn lookup(&mut self, block: u64) -> Option<Mapping> {
        let (leaf, overlay) = (leaf_of(block), self.tables.changes.overlay(block, Age::Any));
        match self.stored_pieces(leaf) & !overlay.known {
            0 => Some(overlay.mapping),
            _ => Some(overlay.over(self.tables.cache.get(leaf)?.mapping(block))),
        }
    }

    /// As `lookup`, but it may be right only about the pieces that these parts come from.
    pub(in super::super) fn lookup_parts(&mut self, block: u64, parts: Parts) -> Option<Mapping> {
        self.lookup(block).or_else(|| {
            let changed = self.tables.changes.overlay(block, Age::Any).mapping;
            (parts & !changed.patched() == 0).then_some(changed)
        })
    }

    /// Gives the first of `covers` an entry, and clears the others.
    pub(super) fn set(&mut self, block: u64, covers: Pieces, entry: Entry) -> Result {
        let (leaf, overlay) = (leaf_of(block), self.tables.changes.overlay(block, Age::Any));
        let mut owed = covers & !overlay.known & self.stored_pieces(leaf);
        let (
            Tables {
                live,
                changes,
                cache,
                ..
            },
            geometry,
        ) = (&mut self.tables, &self.layout.current);
        let mut replaced = overlay.mapping;
        if let Some(stored) = (owed != 0).then(|| cache.get(leaf)).flatten() {
            (replaced, owed) = (overlay.over(stored.mapping(block)), 0);
        }
        if owed == 0 && entry == Entry::NONE && replaced.those(covers).next().is_none() {
            return Ok(());
        }
        changes.insert(block, covers, entry, owed)?;
        for old in replaced.those(covers) {
            live.account(Sign::Release, old, geometry);
        }
        let piece = Piece::at(covers.trailing_zeros().into()).unwrap_or_default();
        live.account(Sign::Charge, (piece, entry), geometry);
        self.newer_leaves += u64::from(self.marks(leaf) & NEWER == 0);
        self.set_marks(
            leaf,
            self.marks(leaf) | NEWER | if owed == 0 { 0 } else { OWING },
        );
        Ok(())
    }

    /// Releases what the changes to a leaf owe.
    fn settle(&mut self, leaf: u32, stored: Leaf<'_>) {
        if self.marks(leaf) & OWING == 0 {
            return;
        }
        self.set_marks(leaf, self.marks(leaf) & !OWING);
        for block in blocks_of(leaf) {
            let owed = self.tables.changes.settle(block);
            for old in (owed != 0)
                .then(|| stored.mapping(block).those(owed))
                .into_iter()
                .flatten()
            {
                self.tables
                    .live
                    .account(Sign::Release, old, &self.layout.current);
            }
        }
    }

    /// Caches a leaf that has been read, unless a checkpoint has replaced it meanwhile.
    pub(in super::super) fn offer(&mut self, (pages, bytes): ([Page; 2], &[u8])) -> Result {
        let is_current = |it: &Page| self.tables.stored.pointer(it.area, it.number) == it.pointer;
        if !pages.iter().all(is_current) {
            return Ok(());
        }
        let [bat, list] = pages;
        bat.outcome.and(list.outcome)?;
        self.settle(bat.number, Leaf(bytes));
        self.tables.cache.insert(bat.number, Leaf(bytes))
    }

    /// Begins a checkpoint. One that `recounts` merges every leaf, and counts all of it anew.
    pub(super) fn freeze(&mut self, recounts: bool) {
        self.tables.changes.freeze();
        self.recounts = recounts;
        self.frozen_changes = core::mem::take(&mut self.newer_changes);
        self.frozen_leaves = core::mem::take(&mut self.newer_leaves);
        self.unmerged_leaves = self.frozen_leaves;
        if self.frozen_leaves > 0 {
            let newer = self
                .tables
                .marks
                .iter_mut()
                .filter(|marks| **marks & NEWER != 0);
            newer.for_each(|marks| *marks ^= NEWER | FROZEN);
        }
        if recounts {
            self.tables.stored.clear_counts();
            for leaf in 0..self.layout.current.leaves() {
                if self.stored_pieces(leaf) != 0 {
                    self.set_marks(leaf, self.marks(leaf) | FROZEN);
                }
            }
        }
    }

    /// The first leaf from `from` on that has yet to be merged.
    pub(in super::super) fn next_frozen(&self, from: u32) -> Option<u32> {
        let rest = self.tables.marks.get(from as usize..)?;
        rest.iter()
            .position(|marks| marks & FROZEN != 0)
            .map(|at| from + at as u32)
    }

    /// Writes what a stored leaf is with the frozen changes, and gives its length.
    pub(in super::super) fn merge(
        &self,
        leaf: u32,
        old: Leaf<'_>,
        into: &mut [u8],
    ) -> Result<usize> {
        let geometry = &self.layout.current;
        leaf::build(leaf, into, |block| {
            let (frozen, stored) = (
                self.tables.changes.overlay(block, Age::Frozen),
                old.mapping(block),
            );
            match frozen.known {
                0 => stored,
                _ => frozen.over(stored).simplified(geometry),
            }
        })
    }

    /// Makes the leaf that `merge` gave, and that has been written, the stored one.
    pub(in super::super) fn install(
        &mut self,
        old: Leaf<'_>,
        (pages, new): ([Page; 2], &[u8]),
    ) -> Result {
        let [Page { number: leaf, .. }, _] = pages;
        self.settle(leaf, old);
        self.unmerged_leaves = self.unmerged_leaves.saturating_sub(1);
        let recounts = self.recounts;
        self.set_marks(leaf, self.marks(leaf) & !FROZEN);
        let (
            Tables {
                stored,
                live,
                changes,
                cache,
                ..
            },
            geometry,
        ) = (&mut self.tables, &self.layout.current);
        for block in blocks_of(leaf) {
            let frozen = changes.overlay(block, Age::Frozen);
            if frozen.known == 0 && !recounts {
                continue;
            }
            let (before, after) = (old.mapping(block), Leaf(new).mapping(block));
            for piece in before.each().filter(|_| !recounts) {
                stored.account(Sign::Release, piece, geometry);
            }
            after
                .each()
                .for_each(|piece| stored.account(Sign::Charge, piece, geometry));
            // What `merge` left out is no longer live, unless a newer change has released it.
            let newer = changes.overlay(block, Age::Newer).known;
            for (piece, entry) in frozen.over(before).those(!newer) {
                if after.get(piece) != entry {
                    live.account(Sign::Release, (piece, entry), geometry);
                }
            }
            changes.remove_frozen(block);
        }
        (pages.iter()).try_for_each(|page| stored.set_pointer(page.area, leaf, page.pointer))?;
        // A merge evicts nothing that readers use.
        match cache.has(leaf) || cache.has_room_for(new.len()) {
            true => cache.insert(leaf, Leaf(new)),
            false => Ok(()),
        }
    }

    /// Ends a checkpoint.
    pub(super) fn thaw(&mut self) {
        self.frozen_changes = 0;
        if core::mem::take(&mut self.recounts) {
            self.tables.live.copy_from(&self.tables.stored.counts);
        }
    }
}
