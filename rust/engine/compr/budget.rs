// SPDX-License-Identifier: GPL-2.0

//! Allocation within what the platform can spare.
//!
//! The engine allocates only to open or grow a device, or to resize a cache.

use super::{Error, Result};
use crate::engine::common::memory::{table_with, zeros, FixedMap, Table};

/// In the kernel a map's entry takes a node from the 64-byte slab, and a pointer to it.
const MAP_ENTRY_BYTES: usize = 72;

pub(super) type Bytes = Table<u8>;

/// Says whether an allocation of so many bytes may be tried.
#[derive(Clone, Copy)]
pub struct Budget(pub fn(usize) -> bool);

impl Budget {
    /// Leaves every refusal to the allocator.
    pub const UNLIMITED: Self = Self(|_| true);

    /// `entry` can fail only for lack of memory.
    pub(super) fn table<T>(
        self,
        len: usize,
        mut entry: impl FnMut() -> Result<T>,
    ) -> Result<Table<T>> {
        self.spend(len.saturating_mul(size_of::<T>()), || {
            table_with(len, || entry().ok())
        })
    }

    pub(super) fn bytes(self, len: usize) -> Result<Bytes> {
        self.spend(len, || zeros(len))
    }

    pub(super) fn map(self, capacity: usize) -> Result<FixedMap> {
        self.spend(capacity.saturating_mul(MAP_ENTRY_BYTES), || {
            FixedMap::new(capacity)
        })
    }

    fn spend<T>(self, bytes: usize, allocate: impl FnOnce() -> Option<T>) -> Result<T> {
        (self.0)(bytes)
            .then(allocate)
            .flatten()
            .ok_or(Error::NoMemory)
    }
}
