// SPDX-License-Identifier: GPL-2.0

//! Which gear to be in, and the background work of getting there.

use super::super::monitor::Advice;
use super::{Error, Platform, Set};

const SAMPLE_MS: u32 = 500;
/// A failed refresh is not retried sooner, so that a bad sector is not hammered.
const RETRY_US: u64 = 60_000_000;
/// Copies may run this far ahead of the rate limit, as timers are coarser than one copy.
const BURST_US: u64 = 20_000;

impl<P: Platform> Set<P> {
    /// Holds a gear, or with `None` leaves the choice to the monitor.
    pub fn hold(&mut self, gear: Option<usize>) -> Result<(), Error> {
        if let Some(gear) = gear {
            if !self.state.geometry.gears().any(|known| known == gear) {
                return Err(Error::NoSuchGear);
            }
            if self.state.failed != 0 && gear != self.top() {
                return Err(Error::Degraded);
            }
            self.wanted = gear;
        }
        self.state.held = gear;
        self.commit(self.gear);
        Ok(())
    }

    /// Begins to drain the journal and refresh every replica.
    pub fn sync(&mut self) {
        self.abandon_sweep();
        self.syncing = true;
    }

    /// Does a bounded amount of background work, and says in how many milliseconds more is due.
    pub fn step(&mut self) -> u32 {
        let now_ms = self.platform.now_ms();
        self.sample(now_ms);
        if let Some(rise) = self.rise {
            return self.continue_rise(rise);
        }
        let drain_ms = self.journal_began_ms + u64::from(self.state.settings.drain_age_s) * 1000;
        let top_for = if self.state.failed != 0 {
            Some("a disk has failed")
        } else if self.journal_tail > self.state.geometry.journal_bytes() / 4 * 3 {
            Some("the journal is filling")
        } else if self.journal_tail > 0 && now_ms >= drain_ms {
            Some("scheduled drain")
        } else {
            self.syncing.then_some("sync")
        };
        let load_or_hold = if self.state.held.is_some() {
            "held"
        } else {
            "load"
        };
        match top_for {
            Some(reason) if self.gear < self.top() => self.begin_rise(self.top(), reason),
            _ if self.state.failed != 0 => {
                self.syncing = false;
                return SAMPLE_MS;
            }
            _ if self.wanted > self.gear => self.begin_rise(self.wanted, load_or_hold),
            _ if self.syncing || self.wanted < self.gear => return self.refresh(now_ms * 1000),
            _ => return SAMPLE_MS,
        }
        0
    }

    fn refresh(&mut self, now_us: u64) -> u32 {
        if self.next_copy_us > now_us + BURST_US {
            return ((self.next_copy_us - now_us) / 1000).min(SAMPLE_MS.into()) as u32;
        }
        if let Err(error) = self.advance_refresh(now_us) {
            self.platform
                .log(format_args!("cannot refresh the replicas: {error}"));
            self.next_copy_us = now_us + RETRY_US;
            self.commit(self.gear);
        }
        0
    }

    fn advance_refresh(&mut self, now_us: u64) -> Result<(), Error> {
        let gear = if self.syncing {
            self.state.geometry.hosts()
        } else {
            self.wanted
        };
        match self.refresh_piece(gear)? {
            Some(len) => {
                let bytes_per_s = u64::from(self.state.settings.sync_kib_per_s).max(1) * 1024;
                self.next_copy_us =
                    self.next_copy_us.max(now_us) + len as u64 * 1_000_000 / bytes_per_s;
            }
            None if self.syncing => self.syncing = false,
            None => self.fall(gear)?,
        }
        Ok(())
    }

    pub(super) fn enter(&mut self, gear: usize) {
        self.platform
            .log(format_args!("gear {} to {gear}", self.gear));
        if self.state.held.is_none() {
            self.wanted = self.wanted.max(gear);
        }
        self.gear = gear;
        self.shifts += 1;
        self.shifted_ms = self.platform.now_ms();
    }

    fn sample(&mut self, now_ms: u64) {
        let elapsed_ms = now_ms.saturating_sub(self.sampled_ms);
        if elapsed_ms < SAMPLE_MS.into() {
            return;
        }
        self.sampled_ms = now_ms;
        let settings = &self.state.settings;
        let settled = self.rise.is_none() && !self.syncing && self.wanted == self.gear;
        for (disk, last_ms) in self
            .busy_ms
            .iter_mut()
            .enumerate()
            .take(self.state.geometry.disks())
        {
            let total_ms = self.platform.busy_ms(disk);
            let busy_ms = total_ms.saturating_sub(core::mem::replace(last_ms, total_ms));
            // The set's own copying is not load.
            if settled {
                self.monitor.sample(disk, busy_ms, elapsed_ms, settings);
            }
        }
        if !settled || self.state.held.is_some() || self.state.failed != 0 {
            return;
        }
        let gears = || self.state.geometry.gears();
        let lower = gears().filter(|&gear| gear < self.gear).last();
        let advised = match self.monitor.advise(
            self.gear,
            lower,
            now_ms.saturating_sub(self.shifted_ms),
            settings,
        ) {
            Advice::Up => gears().find(|&gear| gear > self.gear),
            Advice::Down => lower,
            Advice::Stay => None,
        };
        self.wanted = advised.unwrap_or(self.gear);
    }
}
