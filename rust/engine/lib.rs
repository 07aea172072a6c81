// SPDX-License-Identifier: GPL-2.0

//! The logic of `paraid.ko`, built for the host.

#![no_std]

extern crate alloc;

#[path = "mod.rs"]
mod engine;
mod host;

pub use engine::{common, gears, gears::*, protocol};

/// The compressing mode.
pub mod compr {
    pub use crate::{engine::compr::*, host::Heap};
}

/// The engine's allocator. The module has its own.
mod heap {
    pub(crate) type Table<T> = alloc::vec::Vec<T>;

    pub(crate) fn table<T>(len: usize, entry: impl FnMut() -> T) -> Option<Table<T>> {
        let mut table = Table::new();
        table.try_reserve_exact(len).ok()?;
        table.resize_with(len, entry);
        Some(table)
    }
}

impl index::SpanMap for alloc::collections::BTreeMap<u64, index::Span> {
    fn insert(&mut self, key: u64, span: index::Span) -> Result<(), Error> {
        self.insert(key, span);
        Ok(())
    }

    fn remove(&mut self, key: u64) {
        self.remove(&key);
    }

    fn first_from(&mut self, key: u64) -> Option<(u64, index::Span)> {
        self.range(key..).next().map(|(key, span)| (*key, *span))
    }
}
