// SPDX-License-Identifier: GPL-2.0

//! The lock of an engine's state in a user-space process, where one thread runs every task. The
//! module has `rust/lock.rs` in its place.

use core::cell::{RefCell, RefMut};

/// Holds an engine's state.
pub struct Lock<T>(RefCell<T>);

/// Access to it.
pub type Guard<'a, T> = RefMut<'a, T>;

impl<T> Lock<T> {
    /// An open lock.
    pub fn new(state: T) -> Self {
        Self(RefCell::new(state))
    }

    /// It must not be held already.
    pub fn lock(&self) -> Guard<'_, T> {
        self.0.borrow_mut()
    }
}
