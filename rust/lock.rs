// SPDX-License-Identifier: GPL-2.0

//! The lock of an engine's state in the kernel. The host has `rust/engine/lock.rs` in its place.

use core::ops::{Deref, DerefMut};
use kernel::prelude::*;
use kernel::sync::{new_mutex, Mutex, MutexGuard};

/// The state is boxed, as it is too large to pass through the stack more than once.
#[pin_data]
pub struct Lock<T> {
    #[pin]
    state: Mutex<KBox<T>>,
}

pub struct Guard<'a, T>(MutexGuard<'a, KBox<T>>);

impl<T> Lock<T> {
    pub(crate) fn new(state: KBox<T>) -> impl PinInit<Self> {
        pin_init!(Self { state <- new_mutex!(state) })
    }

    pub(crate) fn lock(&self) -> Guard<'_, T> {
        Guard(self.state.lock())
    }
}

impl<T> Deref for Guard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T> DerefMut for Guard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.0
    }
}
