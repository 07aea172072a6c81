// SPDX-License-Identifier: GPL-2.0

//! The engine's memory in the kernel.

use crate::engine::compr::{platform, Error, Result};
use crate::sys::available_bytes;
use kernel::alloc::flags::__GFP_NOWARN;
use kernel::prelude::{KVVec, GFP_KERNEL};
use kernel::rbtree::{RBTree, RBTreeNodeReservation};

/// The engine goes on to allocate about this much after its caches.
const HEADROOM_BYTES: u64 = 16 << 20;

/// Makes a cache that is too large an error, and not a job for the OOM killer.
fn afford(bytes: usize) -> Result {
    let enough = available_bytes() >= bytes as u64 + HEADROOM_BYTES;
    enough.then_some(()).ok_or(Error::NoMemory)
}

pub(super) struct Memory;

impl platform::Memory for Memory {
    type Table<T> = KVVec<T>;
    type Bytes = KVVec<u8>;
    type Index = Index;

    fn table<T>(len: usize, mut fill: impl FnMut() -> Result<T>) -> Result<KVVec<T>> {
        afford(len.saturating_mul(size_of::<T>()))?;
        let mut table =
            KVVec::with_capacity(len, GFP_KERNEL | __GFP_NOWARN).or(Err(Error::NoMemory))?;
        for _ in 0..len {
            table
                .push_within_capacity(fill()?)
                .or(Err(Error::Internal))?;
        }
        Ok(table)
    }

    fn bytes(len: usize) -> Result<KVVec<u8>> {
        afford(len)?;
        KVVec::from_elem(0, len, GFP_KERNEL | __GFP_NOWARN).or(Err(Error::NoMemory))
    }

    fn index(capacity: usize) -> Result<Index> {
        let node = || RBTreeNodeReservation::new(GFP_KERNEL).or(Err(Error::NoMemory));
        Ok(Index {
            tree: RBTree::new(),
            spare: Self::table(capacity, node)?,
        })
    }
}

/// A red-black tree whose nodes were all allocated beforehand.
pub(super) struct Index {
    tree: RBTree<u64, u32>,
    spare: KVVec<RBTreeNodeReservation<u64, u32>>,
}

impl platform::Index for Index {
    fn insert(&mut self, key: u64, slot: u32) {
        if let Some(node) = self.spare.pop() {
            self.tree.insert(node.into_node(key, slot));
        }
    }

    fn remove(&mut self, key: u64) {
        if let Some(node) = self.tree.remove_node(&key) {
            // It came from there, so there is room.
            let _ = self.spare.push_within_capacity(node.into_reservation());
        }
    }

    fn first_from(&self, key: u64) -> Option<(u64, u32)> {
        let cursor = self.tree.cursor_lower_bound(&key)?;
        let (key, slot) = cursor.current();
        Some((*key, *slot))
    }
}
