// SPDX-License-Identifier: GPL-2.0

//! Cooperative tasks that share an engine's state.
//!
//! A task is a future that holds the state's lock while it runs, and gives it up at each `await`.
//! Waiting takes `&mut`, so no reference into the state can outlive the lock. There are no wakers:
//! the engine polls its tasks whenever I/O ends, a request comes or a timer is due.

use super::memory::{pinned, Pinned};
pub use crate::lock::{Guard, Lock};
use core::future::{poll_fn, Future};
use core::ops::{Deref, DerefMut};
use core::pin::Pin;
use core::task::{Context, Poll, Waker};

/// One task's access to the state.
pub struct Shared<'a, T> {
    lock: &'a Lock<T>,
    /// `None` only while one of its methods waits or works without the lock.
    guard: Option<Guard<'a, T>>,
}

impl<'a, T> Shared<'a, T> {
    /// Takes the lock. Call it within the task, and not before its first poll.
    pub fn new(lock: &'a Lock<T>) -> Self {
        let guard = Some(lock.lock());
        Self { lock, guard }
    }

    /// Lets other tasks run until `ready` gives a value. If it does so at once, none has run.
    /// The future must not be dropped before it ends, except with its whole task.
    pub async fn until<R>(&mut self, mut ready: impl FnMut(&mut T) -> Option<R>) -> R {
        poll_fn(|_| {
            let guard = self.guard.get_or_insert_with(|| self.lock.lock());
            ready(guard).map_or_else(
                || {
                    self.guard = None;
                    Poll::Pending
                },
                Poll::Ready,
            )
        })
        .await
    }

    /// As [`Self::until`], but the lock is given up first, and `ready` runs without it. So it may
    /// do long work, and a poll that finds nothing costs no lock.
    pub async fn outside<R>(&mut self, mut ready: impl FnMut() -> Option<R>) -> R {
        self.guard = None;
        let value = poll_fn(|_| ready().map_or(Poll::Pending, Poll::Ready)).await;
        self.guard = Some(self.lock.lock());
        value
    }

    /// Gives up the lock while `work` runs.
    pub fn unlocked<R>(&mut self, work: impl FnOnce() -> R) -> R {
        self.guard = None;
        let value = work();
        self.guard = Some(self.lock.lock());
        value
    }
}

impl<T> Deref for Shared<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.guard.as_ref().expect("a running task has the lock")
    }
}

impl<T> DerefMut for Shared<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        self.guard.get_or_insert_with(|| self.lock.lock())
    }
}

/// Runs a future as far as it can go. It must not be polled again once it has given its value.
pub fn poll<F: Future + ?Sized>(future: Pin<&mut F>) -> Option<F::Output> {
    match future.poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(output) => Some(output),
        Poll::Pending => None,
    }
}

/// A task on the heap.
pub struct Spawned<F>(Option<Pinned<F>>);

impl<F: Future> Spawned<F> {
    /// Gives `None` if memory is short.
    pub fn new(future: F) -> Option<Self> {
        pinned(future).map(|future| Self(Some(future)))
    }

    /// Runs the task as far as it can go, and gives its value when it ends. The caller must not
    /// hold the lock.
    pub fn poll(&mut self) -> Option<F::Output> {
        let output = poll(self.0.as_mut()?.as_mut())?;
        self.0 = None;
        Some(output)
    }
}
