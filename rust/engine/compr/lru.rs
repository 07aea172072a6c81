// SPDX-License-Identifier: GPL-2.0

//! A fixed number of keyed slots in order of use: the basis of all three caches.
//!
//! Keys come in groups of `GROUP`, which share a chain of the hash table.

use super::budget::Budget;
use super::{Error, Result};
use crate::engine::common::memory::Table;
use core::ops::Range;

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
    chained: Slot,
}

#[derive(Clone, Copy)]
struct Ends {
    oldest: Slot,
    newest: Slot,
    len: usize,
}

pub(super) struct Lru<T, const GROUP: u64 = 1> {
    nodes: Table<Node<T>>,
    chains: Table<Slot>,
    ends: [Ends; 3],
}

/// A walk over the slots of some groups, in no order. The slot that it last gave may be vacated.
pub(super) struct Search {
    groups: Range<u64>,
    next: Slot,
    /// With more groups than there are keys, it walks this list and those after it.
    list: Option<List>,
}

impl Search {
    pub(super) fn next<T, const GROUP: u64>(&mut self, lru: &Lru<T, GROUP>) -> Option<Slot> {
        while !self.groups.is_empty() {
            let slot = self.next;
            match (lru.node(slot), self.list) {
                (Ok(node), None) => {
                    self.next = node.chained;
                    if node.key / GROUP == self.groups.start {
                        return Some(slot);
                    }
                }
                (Ok(node), Some(_)) => {
                    self.next = node.newer;
                    if self.groups.contains(&(node.key / GROUP)) {
                        return Some(slot);
                    }
                }
                (Err(_), None) => {
                    self.groups.start += 1;
                    self.next = lru.first_chained(self.groups.start);
                }
                (Err(_), Some(List::Evictable)) => {
                    (self.next, self.list) = (lru.oldest(List::Pinned)?, Some(List::Pinned))
                }
                (Err(_), Some(_)) => break,
            }
        }
        None
    }
}

impl<T, const GROUP: u64> Lru<T, GROUP> {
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
                chained: NONE,
            })
        };
        let empty = Ends {
            oldest: NONE,
            newest: NONE,
            len: 0,
        };
        let mut lru = Self {
            nodes: budget.table(slots, node)?,
            chains: budget.table(slots.next_power_of_two(), || Ok(NONE))?,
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
        let found = self.group(key / GROUP).find(|&(_, it)| it == key);
        found.map(|(slot, _)| slot)
    }

    /// The slots of one group, with their keys.
    pub(super) fn group(&self, group: u64) -> impl Iterator<Item = (Slot, u64)> + '_ {
        let mut next = self.first_chained(group);
        core::iter::from_fn(move || {
            let node = self.nodes.get(next as usize)?;
            Some((core::mem::replace(&mut next, node.chained), node.key))
        })
        .filter(move |(_, key)| key / GROUP == group)
    }

    pub(super) fn search(&self, groups: Range<u64>) -> Search {
        let keys = self.nodes.len() - self.len(List::Vacant);
        let (next, list) = match groups.end.saturating_sub(groups.start) > keys as u64 {
            true => (self.oldest(List::Evictable), Some(List::Evictable)),
            false => (Some(self.first_chained(groups.start)), None),
        };
        Search {
            groups,
            next: next.unwrap_or(NONE),
            list,
        }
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
        // The last to be vacated may still be in a CPU's cache.
        let slot = self.ends_mut(List::Vacant)?.newest;
        self.node(slot)?;
        let chained = core::mem::replace(self.chain_mut(key / GROUP)?, slot);
        let node = self.node_mut(slot)?;
        (node.key, node.chained) = (key, chained);
        self.move_to(slot, list).map(|()| slot)
    }

    pub(super) fn vacate(&mut self, slot: Slot) -> Result {
        let &Node { key, chained, .. } = self.node(slot)?;
        let mut link = self.chain_mut(key / GROUP)?;
        while *link != slot {
            let next = *link;
            link = &mut self.node_mut(next)?.chained;
        }
        *link = chained;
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

    /// Neighbours share cache lines, for the sake of streams.
    fn chain_of(&self, group: u64) -> usize {
        let scattered = (group >> 4).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
        (scattered ^ (group % 16)) as usize & self.chains.len().wrapping_sub(1)
    }

    fn first_chained(&self, group: u64) -> Slot {
        *self.chains.get(self.chain_of(group)).unwrap_or(&NONE)
    }

    fn chain_mut(&mut self, group: u64) -> Result<&mut Slot> {
        let chain = self.chain_of(group);
        self.chains.get_mut(chain).ok_or(Error::Internal)
    }

    fn node_mut(&mut self, slot: Slot) -> Result<&mut Node<T>> {
        self.nodes.get_mut(slot as usize).ok_or(Error::Internal)
    }

    fn ends_mut(&mut self, list: List) -> Result<&mut Ends> {
        self.ends.get_mut(list as usize).ok_or(Error::Internal)
    }
}
