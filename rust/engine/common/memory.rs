// SPDX-License-Identifier: GPL-2.0

//! Allocation that can fail. The module and the host each supply `crate::heap`.

pub(crate) use crate::heap::{pinned, table_with, zeros, FixedMap, Pinned, Table};

/// An array of `len` entries, or `None` if memory is short.
pub(crate) fn table<T>(len: usize, mut entry: impl FnMut() -> T) -> Option<Table<T>> {
    table_with(len, || Some(entry()))
}
