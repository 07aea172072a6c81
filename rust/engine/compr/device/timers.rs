// SPDX-License-Identifier: GPL-2.0

//! What is due after a time: the sync of old writes, the end of a burst, and a commit record.
//!
//! Only the store's thread reads the clock.

use super::super::fill::Fill;
use super::super::lru::List;
use super::super::platform::Platform;
use super::super::Result;
use super::task::Task;
use super::{Request, State};
use crate::engine::common::io::Action;

/// A burst goes on while cblocks keep coming this often, so that a stream keeps the disk busy.
const BURST_LINGER_MS: u64 = 200;
/// The pause before a commit record, which any other frame makes needless.
const COMMIT_DELAY_MS: u64 = 1000;

#[derive(Default)]
pub(super) struct Timers {
    /// Whether a write has come since the last sync began, and about when the first did.
    dirty: bool,
    dirty_since_ms: Option<u64>,
    /// Counts the cblocks that have left the ccache for the log.
    pub(super) appends: u64,
    /// During a burst: a time, and `appends` as it was then.
    burst: Option<(u64, u64)>,
    flushed_ms: Option<u64>,
}

impl Timers {
    pub(super) fn note_write(&mut self) {
        self.dirty = true;
    }

    pub(super) fn note_sync(&mut self) {
        (self.dirty, self.dirty_since_ms) = (false, None);
    }

    pub(super) fn needs_setting(&self, bursting: bool) -> bool {
        self.dirty && self.dirty_since_ms.is_none() || bursting && self.burst.is_none()
    }
}

impl<P: Platform, R: Request> State<P, R> {
    /// Does what is due, and gives the time at which more will be.
    fn tick(&mut self, now_ms: u64) -> Result<Option<u64>> {
        let (timers, log) = (&mut self.timers, &mut self.store.log);
        let since = |time: Option<u64>, is_on: bool| is_on.then_some(time.unwrap_or(now_ms));
        timers.dirty_since_ms = since(timers.dirty_since_ms, timers.dirty);
        timers.flushed_ms = since(timers.flushed_ms, log.needs_commit);
        timers.burst = self
            .bursting
            .then_some(timers.burst.unwrap_or((now_ms, timers.appends)));

        let age_ms = u64::from(self.settings.dirty_age_s) * 1000;
        let sync_ms = timers.dirty_since_ms.map(|since| since + age_ms);
        self.flushes.aged |= sync_ms.is_some_and(|due| now_ms >= due);
        if let Some((_, appends)) = timers
            .burst
            .filter(|(since, _)| now_ms >= since + BURST_LINGER_MS)
        {
            self.bursting = appends != timers.appends || self.ccache.lru.len(List::Pinned) > 0;
            timers.burst = self.bursting.then_some((now_ms, timers.appends));
            if !self.bursting {
                log.send(Action::WriteBehind)?;
            }
        }
        let burst_ms = timers.burst.map(|(since, _)| since + BURST_LINGER_MS);
        let commit_ms = timers.flushed_ms.map(|since| since + COMMIT_DELAY_MS);
        if commit_ms.is_some_and(|due| now_ms >= due) {
            self.store.send_commit()?;
        }
        Ok([sync_ms, burst_ms, commit_ms]
            .into_iter()
            .flatten()
            .filter(|&due| due > now_ms)
            .min())
    }
}

impl<P: Platform, R: Request> Task<'_, P, R> {
    pub(super) async fn tick_forever(mut self) {
        let platform = self.platform();
        loop {
            self.announce();
            let due = self
                .store
                .failure
                .map_or_else(|| self.tick(platform.now_ms()), |_| Ok(None));
            self.fail_on(due.map(|_| ()));
            let due_ms = due.unwrap_or(None);
            platform.set_timer(due_ms);
            self.notified(|| due_ms.is_some_and(|due| platform.now_ms() >= due))
                .await;
        }
    }

    fn announce(&mut self) {
        let (fill, platform) = (self.fill(), self.platform());
        let before = core::mem::replace(&mut self.announced, fill);
        let advice = "discard data, as with fstrim, or enlarge its disk and run `pdadm compr grow`";
        match fill {
            _ if fill == before => return,
            _ if fill < before => platform.log(format_args!("it has more free space again")),
            Fill::Full => platform.log(format_args!("full, so writes may fail: {advice}")),
            _ => {
                let percent =
                    self.store.totals().bytes * 100 / self.store.geometry().capacity_bytes().max(1);
                platform.log(format_args!("{percent}% full: {advice}"));
            }
        }
        platform.announce(fill);
    }
}
