// SPDX-License-Identifier: GPL-2.0

//! The engine's allocator in a user-space process. The module has `rust/heap.rs` in its place.

use alloc::{boxed::Box, collections::BTreeMap, vec::Vec};
use core::pin::Pin;

pub(crate) type Table<T> = Vec<T>;
pub(crate) type Pinned<T> = Pin<Box<T>>;

pub(crate) fn pinned<T>(value: T) -> Option<Pinned<T>> {
    Some(Box::pin(value))
}

pub(crate) fn table_with<T>(len: usize, mut entry: impl FnMut() -> Option<T>) -> Option<Table<T>> {
    let mut table = Table::new();
    table.try_reserve_exact(len).ok()?;
    for _ in 0..len {
        table.push(entry()?);
    }
    Some(table)
}

pub(crate) fn zeros(len: usize) -> Option<Table<u8>> {
    // Only `vec!` gets pages that cost nothing until they are used, and it cannot report failure.
    Some(alloc::vec![0; len])
}

pub(crate) struct FixedMap(BTreeMap<u64, u32>);

impl FixedMap {
    pub(crate) fn new(_capacity: usize) -> Option<Self> {
        Some(Self(BTreeMap::new()))
    }

    pub(crate) fn insert(&mut self, key: u64, value: u32) {
        self.0.insert(key, value);
    }

    pub(crate) fn remove(&mut self, key: u64) {
        self.0.remove(&key);
    }

    pub(crate) fn first_from(&self, key: u64) -> Option<(u64, u32)> {
        self.0
            .range(key..)
            .next()
            .map(|(key, value)| (*key, *value))
    }
}
