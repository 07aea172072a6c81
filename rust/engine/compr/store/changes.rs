// SPDX-License-Identifier: GPL-2.0

//! The changes to the table that only the log has made durable: a hash table by ublock.
//!
//! A checkpoint freezes the changes so far, and merges them into the leaves while newer ones come.

use super::super::budget::Budget;
use super::super::geometry::Geometry;
use super::super::{Error, Result};
use super::entry::{Entry, Mapping, Piece, Pieces, PIECES};
use crate::engine::common::memory::Table;

const END: u32 = u32::MAX;
/// There is room for this many changes for each of a shape's `epoch_pages`. Format 1 could change
/// every entry of that many pages.
const CHANGES_PER_EPOCH_PAGE: u64 = 768;
const MIN_CHANGES: u64 = 1024;

#[derive(Clone, Copy, Default)]
struct Node {
    entry: Entry,
    next: u32,
    block_low: u32,
    block_high: u8,
    /// The first of these gets the entry, and the others are cleared.
    covers: Pieces,
    /// The stored pieces that it replaces, and whose charges have not been released.
    owed: Pieces,
    generation: bool,
}

impl Node {
    fn is_of(&self, block: u64) -> bool {
        (self.block_low, self.block_high) == (block as u32, (block >> 32) as u8)
    }

    fn piece(&self) -> u32 {
        self.covers.trailing_zeros()
    }
}

/// What changes say of one ublock.
#[derive(Clone, Copy, Default)]
pub(super) struct Overlay {
    pub(super) mapping: Mapping,
    /// The pieces that they decide.
    pub(super) known: Pieces,
}

impl Overlay {
    pub(super) fn over(&self, mut stored: Mapping) -> Mapping {
        for piece in Piece::ALL
            .into_iter()
            .filter(|it| it.bit() & self.known != 0)
        {
            stored.set(piece, self.mapping.get(piece));
        }
        stored
    }
}

/// Which changes to look at.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Age {
    Frozen,
    Newer,
    Any,
}

pub(in super::super) struct Changes {
    nodes: Table<Node>,
    buckets: Table<u32>,
    vacant: u32,
    /// That of the changes that are not frozen.
    generation: bool,
    /// How many changes owe anything.
    pub(super) owing: u64,
}

impl Changes {
    pub(in super::super) fn new(budget: Budget, geometry: &Geometry) -> Result<Self> {
        let shape = geometry.shape();
        let most = u64::from(shape.epoch_pages) * CHANGES_PER_EPOCH_PAGE;
        let len = (shape.blocks * PIECES as u64).min(most).max(MIN_CHANGES) as usize;
        let mut next = 0;
        let node = || {
            next += 1;
            Ok(Node {
                next: if next == len { END } else { next as u32 },
                ..Node::default()
            })
        };
        Ok(Self {
            nodes: budget.table(len, node)?,
            buckets: budget.table(len.next_power_of_two() / 2, || Ok(END))?,
            vacant: 0,
            generation: false,
            owing: 0,
        })
    }

    pub(super) fn capacity(&self) -> u64 {
        self.nodes.len() as u64
    }

    /// Neighbours share cache lines, since a leaf's blocks are visited in order.
    fn bucket(&self, block: u64) -> usize {
        let scattered = (block >> 8).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
        (scattered + block) as usize & self.buckets.len().wrapping_sub(1)
    }

    fn first(&self, block: u64) -> u32 {
        self.buckets.get(self.bucket(block)).copied().unwrap_or(END)
    }

    pub(super) fn overlay(&self, block: u64, age: Age) -> Overlay {
        let (mut overlay, mut ranks) = (Overlay::default(), [0; PIECES]);
        let mut next = self.first(block);
        while let Some(node) = self.nodes.get(next as usize) {
            next = node.next;
            let is_newer = node.generation == self.generation;
            if !node.is_of(block) || age == if is_newer { Age::Frozen } else { Age::Newer } {
                continue;
            }
            // Within a generation, a patch is newer than the whole cblock that cleared its place.
            let rank = 1 + 2 * u8::from(is_newer) + u8::from(node.piece() > 0);
            for (piece, best) in Piece::ALL.into_iter().zip(&mut ranks) {
                if piece.bit() & node.covers != 0 && rank > *best {
                    let is_own = piece.index() as u32 == node.piece();
                    overlay
                        .mapping
                        .set(piece, if is_own { node.entry } else { Entry::NONE });
                    (overlay.known, *best) = (overlay.known | piece.bit(), rank);
                }
            }
        }
        overlay
    }

    /// Removes the changes of a block for which `goes` is true.
    fn remove(&mut self, block: u64, mut goes: impl FnMut(&Node) -> bool) {
        let (bucket, mut previous, mut next) = (self.bucket(block), END, self.first(block));
        while let Some(node) = self.nodes.get_mut(next as usize) {
            let (index, following) = (next, node.next);
            next = following;
            if !node.is_of(block) || !goes(node) {
                previous = index;
                continue;
            }
            self.owing -= u64::from(node.owed != 0);
            node.next = core::mem::replace(&mut self.vacant, index);
            let link = self.nodes.get_mut(previous as usize).map(|it| &mut it.next);
            if let Some(link) = link.or(self.buckets.get_mut(bucket)) {
                *link = following;
            }
        }
    }

    /// Only a log that breaks the limit of an epoch can find no room.
    pub(super) fn insert(
        &mut self,
        block: u64,
        covers: Pieces,
        entry: Entry,
        owed: Pieces,
    ) -> Result {
        let mut new = Node {
            entry,
            next: END,
            block_low: block as u32,
            block_high: (block >> 32) as u8,
            covers,
            owed,
            generation: self.generation,
        };
        self.remove(block, |old| {
            let is_replaced = old.generation == new.generation && (1 << old.piece()) & covers != 0;
            if is_replaced {
                (new.covers, new.owed) = (new.covers | old.covers, new.owed | old.owed);
            }
            is_replaced
        });
        let (index, bucket) = (self.vacant, self.bucket(block));
        let node = self
            .nodes
            .get_mut(index as usize)
            .ok_or(Error::DamagedMetadata)?;
        new.next = core::mem::replace(self.buckets.get_mut(bucket).ok_or(Error::Internal)?, index);
        self.vacant = core::mem::replace(node, new).next;
        self.owing += u64::from(new.owed != 0);
        Ok(())
    }

    /// Gives what a block's changes owe, which the caller then releases.
    pub(super) fn settle(&mut self, block: u64) -> Pieces {
        let (mut owed, mut next) = (0, self.first(block));
        while let Some(node) = self.nodes.get_mut(next as usize) {
            if node.is_of(block) && node.owed != 0 {
                owed |= core::mem::take(&mut node.owed);
                self.owing -= 1;
            }
            next = node.next;
        }
        owed
    }

    /// None may be frozen yet.
    pub(super) fn freeze(&mut self) {
        self.generation = !self.generation;
    }

    pub(super) fn remove_frozen(&mut self, block: u64) {
        let newer = self.generation;
        self.remove(block, |node| node.generation != newer);
    }
}
