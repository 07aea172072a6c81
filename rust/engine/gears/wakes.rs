// SPDX-License-Identifier: GPL-2.0

//! The recent wakes of a set's disks, and their causes. It does no I/O.

use super::address::MemberOffset;
use super::reason::Reason;
use super::slots::Slots;
use super::Error;
use crate::engine::common::memory::{table, Table};

/// How many wakes are kept.
const WAKES: usize = 100;
/// Disks that start within this time, for one reason, are one wake.
const SAME_WAKE_MS: u64 = 1000;

/// The sender of a request.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Process {
    /// Its number, as the first PID namespace has it.
    pub pid: u32,
    /// Its name, which is any bytes, and ends at the first zero.
    pub name: [u8; 16],
}

/// Some disks that started together.
#[derive(Clone, Copy, Debug, Default)]
pub struct Wake {
    /// Counts from 1, since the set started.
    pub number: u64,
    /// When it began.
    pub unix_s: u64,
    /// Its disks.
    pub disks: Slots,
    /// Those of them that have not stopped since.
    pub still_up: Slots,
    /// How long the last of them stayed up, or has so far.
    pub up_ms: u64,
    /// Why they started.
    pub reason: Reason,
    /// The member and offset of the read that needed them.
    pub read: Option<(usize, MemberOffset)>,
    /// Who sent it.
    pub process: Option<Process>,
    began_ms: u64,
}

#[derive(Default)]
pub(crate) struct WakeLog {
    /// A ring.
    wakes: Table<Wake>,
    count: u64,
}

impl WakeLog {
    pub(crate) fn new() -> Result<Self, Error> {
        let wakes = table(WAKES, Wake::default).ok_or(Error::NoMemory)?;
        Ok(Self { wakes, count: 0 })
    }

    fn newest(&mut self) -> Option<&mut Wake> {
        self.wakes
            .get_mut((self.count.checked_sub(1)? % WAKES as u64) as usize)
    }

    /// Gives the number of the wake.
    pub(crate) fn woke(&mut self, disks: Slots, reason: Reason, now_ms: u64, unix_s: u64) -> u64 {
        let is_same =
            |last: &&mut Wake| last.reason == reason && now_ms < last.began_ms + SAME_WAKE_MS;
        if let Some(last) = self.newest().filter(is_same) {
            last.disks |= disks;
            last.still_up |= disks;
            return last.number;
        }
        self.count += 1;
        let wake = Wake {
            number: self.count,
            unix_s,
            disks,
            still_up: disks,
            reason,
            began_ms: now_ms,
            ..Wake::default()
        };
        self.newest().into_iter().for_each(|oldest| *oldest = wake);
        self.count
    }

    /// Says what the newest wake was for, unless that is known.
    pub(crate) fn blame(&mut self, read: Option<(usize, MemberOffset)>, process: Option<Process>) {
        if let Some(wake) = self.newest().filter(|wake| wake.read.is_none()) {
            (wake.read, wake.process) = (read, process);
        }
    }

    pub(crate) fn stopped(&mut self, disks: Slots, now_ms: u64) {
        for wake in self
            .wakes
            .iter_mut()
            .filter(|wake| wake.still_up & disks != Slots::NONE)
        {
            wake.still_up &= !disks;
            wake.up_ms = now_ms.saturating_sub(wake.began_ms);
        }
    }

    /// Oldest first.
    pub(crate) fn recent(&self, now_ms: u64) -> impl Iterator<Item = Wake> + '_ {
        let kept = self.count.saturating_sub(WAKES as u64)..self.count;
        let wakes = kept.filter_map(|at| self.wakes.get((at % WAKES as u64) as usize));
        wakes.map(move |&wake| match wake.still_up {
            Slots::NONE => wake,
            _ => Wake {
                up_ms: now_ms.saturating_sub(wake.began_ms),
                ..wake
            },
        })
    }
}
