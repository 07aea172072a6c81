// SPDX-License-Identifier: GPL-2.0

//! Keeps hints in force for a time, or while a command runs.

use super::client::{Hint, Hints};
use crate::sys;
use anyhow::{Context, Result};
use std::process::{Command, ExitStatus};
use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant};
use std::{sync::mpsc::RecvTimeoutError::Timeout, thread};

/// A hint that has no end of its own is given for this long, and renewed at half time.
const TERM: Duration = Duration::from_secs(600);

pub struct Lease<'a> {
    hints: &'a Hints,
    wanted: Vec<Hint>,
    taken: Instant,
    start_in: Duration,
    length: Option<Duration>,
}

impl<'a> Lease<'a> {
    /// Gives the hints. With no `length` they last for as long as they are held.
    pub fn take(
        hints: &'a Hints,
        wanted: Vec<Hint>,
        start_in: Duration,
        length: Option<Duration>,
    ) -> Result<Self> {
        let lease = Self {
            hints,
            wanted,
            taken: Instant::now(),
            start_in,
            length,
        };
        lease.give().map(|()| lease)
    }

    fn give(&self) -> Result<()> {
        let start_in = self.start_in.saturating_sub(self.taken.elapsed());
        let length = self.length.unwrap_or(TERM);
        (self.wanted.iter()).try_for_each(|&hint| self.hints.give(hint, start_in, length))
    }

    /// Keeps the hints until `ended` closes, or their time is up.
    fn hold_until(&self, ended: Receiver<()>) {
        if let Some(length) = self.length {
            // Either outcome ends the lease.
            let _ = ended.recv_timeout(self.start_in.saturating_add(length));
            return;
        }
        while ended.recv_timeout(TERM / 2) == Err(Timeout) {
            if let Err(error) = self.give() {
                return log::error!("the hint has ended: {error:#}");
            }
        }
    }

    /// Returns when the time is up, or the hints cannot be renewed.
    pub fn hold(&self) {
        let (_running, ended) = mpsc::channel();
        self.hold_until(ended);
    }

    /// Keeps the hints while a command runs. With `wait`, hints that start now take effect first.
    pub fn run(&self, command: &mut Command, wait: bool) -> Result<ExitStatus> {
        thread::scope(|scope| {
            let (_running, ended) = mpsc::channel();
            scope.spawn(|| self.hold_until(ended));
            for &hint in self
                .wanted
                .iter()
                .filter(|_| wait && self.start_in.is_zero())
            {
                if !self.hints.wait(hint)? {
                    log::error!("the set is not following the hint; `pdadm status` may say why");
                    break;
                }
            }
            let status = sys::process::run_in_place(command);
            status.with_context(|| format!("cannot run {:?}", command.get_program()))
        })
    }
}
