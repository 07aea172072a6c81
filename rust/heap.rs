// SPDX-License-Identifier: GPL-2.0

//! The engine's allocator in the kernel. The host has `rust/engine/heap.rs` in its place.
//!
//! Callers that writeback may wait for are within `sys::without_io`.

use kernel::alloc::{flags::__GFP_NOWARN, Flags};
use kernel::prelude::*;
use kernel::rbtree::{RBTree, RBTreeNodeReservation};

pub(crate) type Table<T> = KVVec<T>;
pub(crate) type Pinned<T> = Pin<KVBox<T>>;

/// Every caller handles a failure, so the kernel need not log it.
fn flags() -> Flags {
    GFP_KERNEL | __GFP_NOWARN
}

pub(crate) fn pinned<T>(value: T) -> Option<Pinned<T>> {
    KVBox::pin(value, flags()).ok()
}

/// An array of `len` entries, unless memory is short or `entry` gives `None`.
pub(crate) fn table_with<T>(len: usize, mut entry: impl FnMut() -> Option<T>) -> Option<Table<T>> {
    let mut table = Table::with_capacity(len, flags()).ok()?;
    for _ in 0..len {
        table.push_within_capacity(entry()?).ok()?;
    }
    Some(table)
}

pub(crate) fn zeros(len: usize) -> Option<Table<u8>> {
    Table::from_elem(0, len, flags()).ok()
}

/// An ordered map whose nodes were all allocated beforehand.
pub(crate) struct FixedMap {
    tree: RBTree<u64, u32>,
    spare: Table<RBTreeNodeReservation<u64, u32>>,
}

impl FixedMap {
    pub(crate) fn new(capacity: usize) -> Option<Self> {
        Some(Self {
            tree: RBTree::new(),
            spare: table_with(capacity, || RBTreeNodeReservation::new(GFP_KERNEL).ok())?,
        })
    }

    /// Adds a new key. The caller stays within the capacity.
    pub(crate) fn insert(&mut self, key: u64, value: u32) {
        if let Some(node) = self.spare.pop() {
            self.tree.insert(node.into_node(key, value));
        }
    }

    pub(crate) fn remove(&mut self, key: u64) {
        if let Some(node) = self.tree.remove_node(&key) {
            // The node came from `spare`, so there is room for it.
            let _ = self.spare.push_within_capacity(node.into_reservation());
        }
    }

    /// The entry with the least key that is at least `key`.
    pub(crate) fn first_from(&self, key: u64) -> Option<(u64, u32)> {
        let cursor = self.tree.cursor_lower_bound(&key)?;
        let (key, value) = cursor.current();
        Some((*key, *value))
    }
}
