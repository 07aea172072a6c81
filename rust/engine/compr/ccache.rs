// SPDX-License-Identifier: GPL-2.0

//! The cache of cblocks: an LRU whose bytes live in one TLSF arena.
//!
//! Dirty cblocks are pinned, and reach the log in the order in which they came. A patch is newer
//! than the whole cblock of its ublock, since a new whole one drops the patches.

use super::budget::Budget;
use super::cblock::Label;
use super::geometry::{charge, Geometry, Parts};
use super::lru::{List, Lru, Slot};
use super::store::{Piece, PIECES};
use super::tlsf::Tlsf;
use super::{Error, Result};

/// The index has room for an arena full of blocks that shrank this many times.
const BEST_RATIO: usize = 8;
const KEYS_PER_BLOCK: u64 = PIECES.next_power_of_two() as u64;

fn key(block: u64, piece: Piece) -> u64 {
    block * KEYS_PER_BLOCK + piece.index() as u64
}

/// Where a cblock is in the arena. A block of zeros takes none of it.
#[derive(Clone, Copy, Default)]
pub(super) struct Cached {
    pub(super) label: Label,
    offset: u32,
    /// It was read ahead, so its first use counts as a miss.
    pub(super) prefetched: bool,
    /// The parts of a whole cblock that patches have replaced.
    pub(super) hidden: Parts,
    /// Its place in the order of dirty cblocks.
    since: u64,
}

impl Cached {
    pub(super) fn new(label: Label, hidden: Parts) -> Self {
        Self {
            label,
            hidden,
            ..Self::default()
        }
    }
}

/// A cblock in the cache.
pub(super) struct Found<'a> {
    pub(super) block: u64,
    pub(super) piece: Piece,
    pub(super) cached: Cached,
    pub(super) bytes: &'a [u8],
}

pub(super) struct Ccache {
    pub(super) lru: Lru<Cached, KEYS_PER_BLOCK>,
    pub(super) tlsf: Tlsf,
    pub(super) dirty_bytes: usize,
    /// How many dirty cblocks there have been.
    dirtied: u64,
    /// Somebody waits for the dirty cblocks before this one.
    awaited: u64,
}

impl Ccache {
    pub(super) fn new(budget: Budget, bytes: usize, geometry: &Geometry) -> Result<Self> {
        Ok(Self {
            tlsf: Tlsf::new(budget, bytes)?,
            lru: Lru::new(budget, bytes / geometry.ublock_bytes() * BEST_RATIO, || {
                Ok(Cached::default())
            })?,
            dirty_bytes: 0,
            dirtied: 0,
            awaited: 0,
        })
    }

    pub(super) fn get(&self, slot: Slot) -> Result<Found<'_>> {
        let node = self.lru.node(slot)?;
        Ok(Found {
            block: node.key / KEYS_PER_BLOCK,
            piece: Piece::at(node.key % KEYS_PER_BLOCK).ok_or(Error::Internal)?,
            cached: node.value,
            bytes: self.tlsf.get(node.value.offset, node.value.label.len)?,
        })
    }

    /// The slot of each piece of a ublock.
    pub(super) fn pieces(&self, block: u64) -> [Option<Slot>; PIECES] {
        let mut slots = [None; PIECES];
        for (slot, key) in self.lru.group(block) {
            if let Some(found) = slots.get_mut((key % KEYS_PER_BLOCK) as usize) {
                *found = Some(slot);
            }
        }
        slots
    }

    /// Notes a use, and says whether it is the first of a cblock that was read ahead.
    pub(super) fn touch(&mut self, slot: Slot) -> Result<bool> {
        if self.lru.node(slot)?.list == List::Evictable {
            self.lru.touch(slot)?;
        }
        Ok(core::mem::take(&mut self.lru.value_mut(slot)?.prefetched))
    }

    /// Replaces a piece with a dirty one, and says whether it could.
    ///
    /// Dirty cblocks may be in the way. And one that is awaited is not replaced, or its flush would
    /// cover neither it nor its successor.
    pub(super) fn write(
        &mut self,
        block: u64,
        piece: Piece,
        label: Label,
        bytes: &[u8],
    ) -> Result<bool> {
        let slots = self.pieces(block);
        let replaced = || {
            let each = Piece::ALL.into_iter().zip(slots);
            each.filter_map(|(other, slot)| {
                slot.filter(|_| piece == Piece::WHOLE || piece == other)
            })
        };
        if replaced().any(|slot| self.is_awaited(slot)) {
            return Ok(false);
        }
        // Room comes first: the old piece must stay if the new one has to wait.
        let Some(offset) = self.allocate(bytes)? else {
            return Ok(false);
        };
        for slot in replaced() {
            if self.lru.node(slot)?.list != List::Vacant {
                self.remove(slot)?;
            }
        }
        if let ([Some(whole), ..], false) = (slots, piece == Piece::WHOLE) {
            self.lru.value_mut(whole)?.hidden |= piece.parts();
        }
        let slot = self.lru.occupy(key(block, piece), List::Pinned)?;
        *self.lru.value_mut(slot)? = Cached {
            offset,
            since: self.dirtied,
            ..Cached::new(label, 0)
        };
        self.dirtied += 1;
        self.dirty_bytes += bytes.len();
        Ok(true)
    }

    /// Keeps a copy of what the store holds, if there is room.
    pub(super) fn offer(
        &mut self,
        block: u64,
        piece: Piece,
        cached: Cached,
        bytes: &[u8],
    ) -> Result {
        if bytes.is_empty() || self.lru.find(key(block, piece)).is_some() {
            return Ok(());
        }
        if let Some(offset) = self.allocate(bytes)? {
            let slot = self.lru.occupy(key(block, piece), List::Evictable)?;
            *self.lru.value_mut(slot)? = Cached { offset, ..cached };
        }
        Ok(())
    }

    /// Stores bytes and leaves a slot vacant, evicting clean cblocks.
    fn allocate(&mut self, bytes: &[u8]) -> Result<Option<u32>> {
        loop {
            let stored = match bytes.len() {
                _ if self.lru.len(List::Vacant) == 0 => Err(Error::NoMemory),
                0 => Ok(0),
                _ => self.tlsf.store(bytes),
            };
            match (stored, self.lru.oldest(List::Evictable)) {
                (Err(Error::NoMemory), Some(oldest)) => self.remove(oldest)?,
                (Err(Error::NoMemory), None) => return Ok(None),
                _ => return stored.map(Some),
            }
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

    /// The most that the dirty cblocks will be charged.
    pub(super) fn dirty_charges(&self) -> u64 {
        self.dirty_bytes as u64 + self.lru.len(List::Pinned) as u64 * u64::from(charge(0))
    }

    /// Makes every dirty cblock awaited, and gives a mark for `has_cleaned`.
    pub(super) fn await_dirty(&mut self) -> u64 {
        self.awaited = self.dirtied;
        self.awaited
    }

    /// Whether the cblocks that were dirty at this mark are gone.
    pub(super) fn has_cleaned(&self, mark: u64) -> bool {
        let oldest = self
            .lru
            .oldest(List::Pinned)
            .and_then(|slot| self.lru.node(slot).ok());
        oldest.is_none_or(|node| node.value.since >= mark)
    }

    pub(super) fn has_awaited(&self) -> bool {
        !self.has_cleaned(self.awaited)
    }

    fn is_awaited(&self, slot: Slot) -> bool {
        (self.lru.node(slot))
            .is_ok_and(|it| it.list == List::Pinned && it.value.since < self.awaited)
    }

    /// Takes the place of a cache with no dirty cblock, whose marks stay valid.
    pub(super) fn succeed(&mut self, old: &Self) {
        self.dirtied = old.dirtied;
    }

    /// Drops every piece of these blocks.
    pub(super) fn forget(&mut self, start: u64, end: u64) -> Result {
        let mut search = self.lru.search(start..end);
        while let Some(slot) = search.next(&self.lru) {
            self.remove(slot)?;
        }
        Ok(())
    }

    /// Drops the pieces of a block that the store has too.
    pub(super) fn forget_clean(&mut self, block: u64) -> Result {
        for slot in self.pieces(block).into_iter().flatten() {
            if self.lru.node(slot)?.list == List::Evictable {
                self.remove(slot)?;
            }
        }
        Ok(())
    }

    pub(super) fn remove(&mut self, slot: Slot) -> Result {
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
