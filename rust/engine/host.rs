// SPDX-License-Identifier: GPL-2.0

//! The engine's memory in a user-space process.

use crate::compr::platform::{Index, Memory};
use crate::compr::{Error, Result};
use alloc::{collections::BTreeMap, vec::Vec};

/// Takes memory from the global allocator.
pub struct Heap;

impl Memory for Heap {
    type Table<T> = Vec<T>;
    type Bytes = Vec<u8>;
    type Index = BTreeMap<u64, u32>;

    fn table<T>(len: usize, mut fill: impl FnMut() -> Result<T>) -> Result<Vec<T>> {
        let mut table = Vec::new();
        table.try_reserve_exact(len).or(Err(Error::NoMemory))?;
        for _ in 0..len {
            table.push(fill()?);
        }
        Ok(table)
    }

    fn bytes(len: usize) -> Result<Vec<u8>> {
        Ok(alloc::vec![0; len])
    }

    fn index(_capacity: usize) -> Result<Self::Index> {
        Ok(BTreeMap::new())
    }
}

impl Index for BTreeMap<u64, u32> {
    fn insert(&mut self, key: u64, slot: u32) {
        BTreeMap::insert(self, key, slot);
    }

    fn remove(&mut self, key: u64) {
        BTreeMap::remove(self, &key);
    }

    fn first_from(&self, key: u64) -> Option<(u64, u32)> {
        self.range(key..).next().map(|(key, slot)| (*key, *slot))
    }
}
