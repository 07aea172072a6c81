// SPDX-License-Identifier: GPL-2.0

//! A task's hold on the device's state, and how it waits.
//!
//! No task blocks, allocates, runs a codec or submits I/O while it holds the lock.

use super::super::platform::{Platform, Thread};
use super::super::{Error, Result};
use super::scheduler::Wakeups;
use super::{Device, Request, State};
use crate::engine::common::task::{poll, Shared};
use core::future::Future;
use core::ops::{Deref, DerefMut};
use core::pin::Pin;
use core::sync::atomic::Ordering::Relaxed;

pub(super) struct Task<'a, P: Platform, R: Request> {
    shared: Shared<'a, State<P, R>>,
    pub(super) device: Device<'a, P, R>,
    thread: Thread,
    /// Whether it has done anything that another task may be waiting for.
    pub(super) ran: bool,
}

impl<'a, P: Platform, R: Request> Task<'a, P, R> {
    /// Takes the lock.
    pub(super) fn new(device: Device<'a, P, R>, thread: Thread) -> Self {
        Self {
            shared: Shared::new(device.state),
            device,
            thread,
            ran: true,
        }
    }

    pub(super) fn platform(&self) -> &'a P {
        self.device.platform
    }

    /// Comes before the lock is given up.
    fn signal(&mut self) -> Wakeups {
        let ran = core::mem::take(&mut self.ran).then_some(self.thread);
        self.shared.signal(self.device, ran)
    }

    /// Gives up the lock for good.
    pub(super) fn end(mut self) {
        let (wakeups, platform) = (self.signal(), self.platform());
        drop(self);
        wakeups.send(platform);
    }

    pub(super) fn unlocked<T>(&mut self, work: impl FnOnce() -> T) -> T {
        let (wakeups, platform) = (self.signal(), self.platform());
        self.ran = true;
        self.shared.unlocked(|| {
            wakeups.send(platform);
            work()
        })
    }

    /// Gives up the lock until `ready` gives a value.
    async fn outside<T>(
        &mut self,
        mut wakeups: Wakeups,
        mut ready: impl FnMut() -> Option<T>,
    ) -> T {
        let platform = self.platform();
        let ready = || {
            core::mem::take(&mut wakeups).send(platform);
            ready()
        };
        self.shared.outside(ready).await
    }

    /// Runs a codec without the lock.
    pub(super) fn with_codecs<T>(
        &mut self,
        work: impl FnOnce(&mut P::Codecs) -> Result<T>,
    ) -> Result<T> {
        let mut codecs = self.codecs.take().ok_or(Error::Internal)?;
        let outcome = self.unlocked(|| work(&mut codecs));
        self.codecs.give_back(codecs);
        outcome
    }

    /// Runs I/O without the lock. A future that was moved in would take its room twice.
    pub(super) async fn io<F: Future>(&mut self, mut future: Pin<&mut F>) -> F::Output {
        let wakeups = self.signal();
        self.ran = true;
        self.outside(wakeups, || poll(future.as_mut())).await
    }

    /// Gives up the lock until this thread is notified, or `also` is true.
    pub(super) async fn notified(&mut self, mut also: impl FnMut() -> bool) {
        let wakeups = self.signal();
        let notices = self.device.notices.of(self.thread);
        let seen = notices.load(Relaxed);
        (self.outside(wakeups, || {
            (notices.load(Relaxed) != seen || also()).then_some(())
        }))
        .await;
    }

    /// Waits for another task to make `ready` give a value.
    pub(super) async fn until<T>(
        &mut self,
        mut ready: impl FnMut(&mut State<P, R>) -> Option<T>,
    ) -> T {
        let (device, thread) = (self.device, self.thread);
        let mut ran = core::mem::take(&mut self.ran);
        self.idle_until(|state| {
            ready(state).or_else(|| {
                // What it did before is told first, or it would be notified of that itself.
                state
                    .signal(device, core::mem::take(&mut ran).then_some(thread))
                    .send(device.platform);
                state.scheduler.notify_of_progress(thread);
                None
            })
        })
        .await
    }

    /// As `until`, but it gives up with the store's error if that fails.
    pub(super) async fn unless_failed(
        &mut self,
        mut ready: impl FnMut(&mut State<P, R>) -> Result<bool>,
    ) -> Result {
        self.until(|state| match state.store.failure {
            Some(error) => Some(Err(error)),
            None => ready(state)
                .map(|is_ready| is_ready.then_some(()))
                .transpose(),
        })
        .await
    }

    /// As `until`, for a task of the store's thread that waits for something on its agenda.
    pub(super) async fn idle_until<T>(
        &mut self,
        mut ready: impl FnMut(&mut State<P, R>) -> Option<T>,
    ) -> T {
        loop {
            if let Some(value) = ready(self) {
                self.ran = true;
                return value;
            }
            self.notified(|| false).await;
        }
    }

    /// Stops all writing if this is an error.
    pub(super) fn fail_on(&mut self, outcome: Result) {
        if let (Err(error), None) = (outcome, self.store.failure) {
            (self.store.failure, self.ran) = (Some(error), true);
            self.platform().log(format_args!("now read-only: {error}"));
        }
    }
}

impl<P: Platform, R: Request> Deref for Task<'_, P, R> {
    type Target = State<P, R>;

    fn deref(&self) -> &State<P, R> {
        &self.shared
    }
}

impl<P: Platform, R: Request> DerefMut for Task<'_, P, R> {
    fn deref_mut(&mut self) -> &mut State<P, R> {
        &mut self.shared
    }
}
