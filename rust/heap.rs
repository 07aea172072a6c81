// SPDX-License-Identifier: GPL-2.0

//! The engine's allocator in the kernel.

use kernel::prelude::*;

pub(crate) type Table<T> = KVVec<T>;

/// Callers that writeback may wait for are within `sys::without_io`.
pub(crate) fn table<T>(len: usize, mut entry: impl FnMut() -> T) -> Option<Table<T>> {
    let mut table = Table::with_capacity(len, GFP_KERNEL).ok()?;
    for _ in 0..len {
        table.push_within_capacity(entry()).ok()?;
    }
    Some(table)
}
