// SPDX-License-Identifier: GPL-2.0

//! Writes the log, flushes it, and serves the requests that wait for that.

use super::super::io;
use super::super::platform::Platform;
use super::super::store::log::MAX_BUFFERS;
use super::super::{Error, Result};
use super::request::Waiting;
use super::task::Task;
use super::Request;
use crate::engine::common::io::{Action, Command};
use core::iter::once;

pub(super) struct Flushes<R: Request> {
    /// The durable requests that no round has taken.
    pub(super) arrived: Waiting<R>,
    /// Whether any of those may have data.
    pub(super) has_data: bool,
    /// How many of this round's are with the workers.
    pub(super) writing: usize,
    /// Those of this round that wait only for the flush.
    pub(super) written: Waiting<R>,
    /// The oldest write that nobody flushed has come of age.
    pub(super) aged: bool,
    /// Somebody waits for the frames before this one to be durable.
    pub(super) wanted: u64,
}

impl<R: Request> Flushes<R> {
    pub(super) fn new() -> Self {
        Self {
            arrived: Waiting::new(),
            has_data: false,
            writing: 0,
            written: Waiting::new(),
            aged: false,
            wanted: 0,
        }
    }

    pub(super) fn is_due(&self) -> bool {
        self.arrived.len > 0 || self.aged
    }
}

impl<P: Platform, R: Request> Task<'_, P, R> {
    /// Makes every completed write durable.
    pub(super) async fn sync(&mut self) -> Result {
        if self.store.failure.is_some() {
            return Err(Error::ReadOnly);
        }
        self.timers.note_sync();
        self.write_back().await?;
        self.bursting = false;
        let sequence = self.store.log.send(Action::Write)?;
        self.flush_log(sequence).await?;
        if self.store.has_zeroed_much() && self.platform().takes_discards() {
            self.upkeep.want_checkpoint();
        }
        Ok(())
    }

    /// Waits until the frames before this one, which have been sent, are durable.
    pub(super) async fn flush_log(&mut self, sequence: u64) -> Result {
        self.flushes.wanted = self.flushes.wanted.max(sequence);
        self.unless_failed(|state| Ok(state.store.log.flushed >= sequence))
            .await
    }

    /// Serves durable requests in rounds, so that all that wait together share one flush.
    pub(super) async fn flush_forever(mut self) {
        loop {
            let count = self
                .idle_until(|state| state.flushes.is_due().then_some(state.flushes.arrived.len));
            let count = count.await;
            self.flushes.aged = false;
            if core::mem::take(&mut self.flushes.has_data) {
                // The log becomes durable in order, so this barrier needs no flush of its own. If it
                // fails, so do the writes.
                let _ = self.write_back().await;
            }
            for _ in 0..count {
                match self.flushes.arrived.pop() {
                    Some(request) if request.bytes() == 0 => self.flushes.written.push(request),
                    Some(request) => {
                        self.flushes.writing += 1;
                        self.writes.push(request);
                    }
                    None => break,
                }
            }
            self.until(|state| (state.flushes.writing == 0).then_some(()))
                .await;
            let synced = self.sync().await;
            let mut written = core::mem::replace(&mut self.flushes.written, Waiting::new());
            self.unlocked(|| {
                core::iter::from_fn(|| written.pop()).for_each(|it| it.complete(synced))
            });
        }
    }

    /// Writes each buffer of the log that is ready, and flushes when that is wanted.
    pub(super) async fn write_log_forever(mut self, mut flush: P::Transfer) {
        let platform = self.platform();
        let mut writes: [Option<P::Transfer>; MAX_BUFFERS] = Default::default();
        // What had been written when the flush in flight began.
        let mut flushing = None;
        loop {
            for (index, write) in writes.iter_mut().enumerate() {
                let outcome = write.as_mut().and_then(io::outcome);
                if let Some((outcome, transfer)) = outcome.and_then(|it| Some((it, write.take()?)))
                {
                    self.fail_on(outcome);
                    self.store.log.give_back(index, transfer);
                    self.ran = true;
                }
            }
            if let Some((written, outcome)) =
                flushing.and_then(|it| Some((it, io::outcome(&mut flush)?)))
            {
                self.fail_on(outcome);
                outcome
                    .iter()
                    .for_each(|()| self.store.log.note_flushed(written));
                (flushing, self.ran) = (None, true);
            }
            let (written, is_sound) = (self.store.log.written(), self.store.failure.is_none());
            let wanted = self.flushes.wanted;
            if let Some((index, mut transfer, command)) = self.store.log.take_sealed() {
                match writes.get_mut(index).filter(|_| is_sound) {
                    Some(write) => {
                        self.unlocked(|| platform.submit(&mut transfer, once(command)));
                        *write = Some(transfer);
                    }
                    None => self.store.log.give_back(index, transfer),
                }
            } else if is_sound
                && flushing.is_none()
                && wanted > self.store.log.flushed
                && written >= wanted
            {
                flushing = Some(written);
                self.unlocked(|| platform.submit(&mut flush, once(Command::flush(0))));
            } else {
                let mut flush = flushing.map(|_| &mut flush);
                self.notified(|| {
                    (writes.iter_mut().flatten().chain(flush.as_deref_mut()))
                        .any(|it| io::outcome(it).is_some())
                })
                .await;
            }
        }
    }
}
