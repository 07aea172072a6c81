// SPDX-License-Identifier: GPL-2.0

//! A fixed number of keyed slots in order of use: the basis of all three caches.

use super::budget::Budget;
use super::{Error, Result};
use crate::engine::common::memory::{FixedMap, Table};

pub(super) type Slot = u32;

const NONE: Slot = Slot::MAX;

/// Each slot is on one of these.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum List {
    Vacant,
    /// It may be evicted.
    Evictable,
    /// It must reach the disk first.
    Pinned,
}

pub(super) struct Node<T> {
    pub(super) key: u64,
    pub(super) list: List,
    pub(super) value: T,
    older: Slot,
    newer: Slot,
}

#[derive(Clone, Copy)]
struct Ends {
    oldest: Slot,
    newest: Slot,
    len: usize,
}

pub(super) struct Lru<T> {
    nodes: Table<Node<T>>,
    index: FixedMap,
    ends: [Ends; 3],
}

impl<T> Lru<T> {
    pub(super) fn new(
        budget: Budget,
        slots: usize,
        mut fill: impl FnMut() -> Result<T>,
    ) -> Result<Self> {
        let node = || {
            Ok(Node {
                key: 0,
                list: List::Vacant,
                value: fill()?,
                older: NONE,
                newer: NONE,
            })
        };
        let empty = Ends {
            oldest: NONE,
            newest: NONE,
            len: 0,
        };
        let mut lru = Self {
            nodes: budget.table(slots, node)?,
            index: budget.map(slots)?,
            ends: [empty; 3],
        };
        (0..slots as Slot).try_for_each(|slot| lru.link(slot, List::Vacant))?;
        Ok(lru)
    }

    pub(super) fn nodes(&self) -> &[Node<T>] {
        &self.nodes
    }

    pub(super) fn node(&self, slot: Slot) -> Result<&Node<T>> {
        self.nodes.get(slot as usize).ok_or(Error::Internal)
    }

    pub(super) fn value_mut(&mut self, slot: Slot) -> Result<&mut T> {
        Ok(&mut self.node_mut(slot)?.value)
    }

    pub(super) fn find(&self, key: u64) -> Option<Slot> {
        self.first_in(key, key + 1)
    }

    /// The slot with the least key from `start` up to `end`.
    pub(super) fn first_in(&self, start: u64, end: u64) -> Option<Slot> {
        let (key, slot) = self.index.first_from(start)?;
        (key < end).then_some(slot)
    }

    pub(super) fn len(&self, list: List) -> usize {
        self.ends.get(list as usize).map_or(0, |ends| ends.len)
    }

    pub(super) fn oldest(&self, list: List) -> Option<Slot> {
        Some(self.ends.get(list as usize)?.oldest).filter(|&slot| slot != NONE)
    }

    /// A list's slots, from the oldest.
    pub(super) fn by_age(&self, list: List) -> impl Iterator<Item = (Slot, &Node<T>)> {
        let visit = |slot| Some((slot, self.node(slot).ok()?));
        let first = self.oldest(list).and_then(visit);
        core::iter::successors(first, move |(_, node)| visit(node.newer))
    }

    /// Gives a new key a vacant slot, whose value is what its last user left.
    pub(super) fn occupy(&mut self, key: u64, list: List) -> Result<Slot> {
        let slot = self.oldest(List::Vacant).ok_or(Error::Internal)?;
        self.node_mut(slot)?.key = key;
        self.index.insert(key, slot);
        self.move_to(slot, list).map(|()| slot)
    }

    pub(super) fn vacate(&mut self, slot: Slot) -> Result {
        let key = self.node(slot)?.key;
        self.index.remove(key);
        self.move_to(slot, List::Vacant)
    }

    pub(super) fn touch(&mut self, slot: Slot) -> Result {
        self.move_to(slot, self.node(slot)?.list)
    }

    /// Makes a slot the newest of `list`.
    pub(super) fn move_to(&mut self, slot: Slot, list: List) -> Result {
        let node = self.node(slot)?;
        let (older, newer, from) = (node.older, node.newer, node.list);
        match older {
            NONE => self.ends_mut(from)?.oldest = newer,
            _ => self.node_mut(older)?.newer = newer,
        }
        match newer {
            NONE => self.ends_mut(from)?.newest = older,
            _ => self.node_mut(newer)?.older = older,
        }
        self.ends_mut(from)?.len -= 1;
        self.link(slot, list)
    }

    fn link(&mut self, slot: Slot, list: List) -> Result {
        let ends = self.ends_mut(list)?;
        let older = core::mem::replace(&mut ends.newest, slot);
        ends.len += 1;
        match older {
            NONE => ends.oldest = slot,
            _ => self.node_mut(older)?.newer = slot,
        }
        let node = self.node_mut(slot)?;
        (node.older, node.newer, node.list) = (older, NONE, list);
        Ok(())
    }

    fn node_mut(&mut self, slot: Slot) -> Result<&mut Node<T>> {
        self.nodes.get_mut(slot as usize).ok_or(Error::Internal)
    }

    fn ends_mut(&mut self, list: List) -> Result<&mut Ends> {
        self.ends.get_mut(list as usize).ok_or(Error::Internal)
    }
}
