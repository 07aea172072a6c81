// SPDX-License-Identifier: GPL-2.0

//! Things that are lent out under the lock, and used without it.

use super::super::budget::Budget;
use super::super::Result;
use crate::engine::common::memory::Table;

pub(super) struct Pool<T> {
    /// The first `len` are there. The last to come back goes out first, while it is in a CPU's cache.
    items: Table<Option<T>>,
    pub(super) len: usize,
}

impl<T> Pool<T> {
    pub(super) fn new(
        budget: Budget,
        len: usize,
        mut item: impl FnMut() -> Result<T>,
    ) -> Result<Self> {
        let items = budget.table(len, || item().map(Some))?;
        Ok(Self { items, len })
    }

    pub(super) fn capacity(&self) -> usize {
        self.items.len()
    }

    pub(super) fn take(&mut self) -> Option<T> {
        self.len = self.len.checked_sub(1)?;
        self.items.get_mut(self.len)?.take()
    }

    pub(super) fn give_back(&mut self, item: T) {
        if let Some(slot) = self.items.get_mut(self.len) {
            *slot = Some(item);
            self.len += 1;
        }
    }
}
