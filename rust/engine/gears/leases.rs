// SPDX-License-Identifier: GPL-2.0

//! The hints in force, and what they and the recurring windows ask for now. It does no I/O.

use super::hint::{Hint, MAX_LEASES};
use super::slots::{only, Slots};
use super::superblock::Superblock;
use super::Error;
use crate::engine::common::memory::{table, Table};
use core::ops::Range;

#[derive(Clone, Copy)]
struct Lease {
    owner: u64,
    hint: Hint,
    from_ms: u64,
    until_ms: u64,
}

/// The hints that act once, and whose time has come. Each is a set of disks.
#[derive(Default)]
pub(crate) struct Due {
    pub(crate) down: Slots,
    pub(crate) slow: Slots,
}

#[derive(Default)]
pub(crate) struct Leases {
    leases: Table<Option<Lease>>,
    gear: Option<usize>,
    up: Slots,
    md: bool,
}

impl Leases {
    pub(crate) fn new() -> Result<Self, Error> {
        Ok(Self {
            leases: table(MAX_LEASES, || None).ok_or(Error::NoMemory)?,
            ..Self::default()
        })
    }

    pub(crate) fn count(&self) -> usize {
        self.leases.iter().flatten().count()
    }

    /// The least gear that is asked for.
    pub(crate) fn gear(&self) -> Option<usize> {
        self.gear
    }

    pub(crate) fn disks_up(&self) -> Slots {
        self.up
    }

    pub(crate) fn holds_top_for_md(&self) -> bool {
        self.md
    }

    /// It takes the place of the owner's last hint of that kind.
    pub(crate) fn take(
        &mut self,
        owner: u64,
        hint: Hint,
        span_ms: Range<u64>,
    ) -> Result<(), Error> {
        let is_own = |lease: Lease| lease.owner == owner && lease.hint.is_like(hint);
        let own = self
            .leases
            .iter()
            .position(|lease| lease.is_some_and(is_own));
        let at = own.or_else(|| self.leases.iter().position(Option::is_none));
        *at.and_then(|at| self.leases.get_mut(at))
            .ok_or(Error::TooManyLeases)? = Some(Lease {
            owner,
            hint,
            from_ms: span_ms.start,
            until_ms: span_ms.end,
        });
        Ok(())
    }

    pub(crate) fn release(&mut self, owner: u64) {
        for lease in self.leases.iter_mut() {
            lease.take_if(|lease| lease.owner == owner);
        }
    }

    /// Works out what is asked for now, or within `lead_ms`, and drops the leases that have ended.
    pub(crate) fn review(
        &mut self,
        set: &Superblock,
        now_ms: u64,
        unix_s: u64,
        lead_ms: u64,
    ) -> Due {
        let windows = set.windows.iter();
        let open = windows
            .filter(|window| window.covers(unix_s) || window.covers(unix_s + lead_ms / 1000));
        let mut gear = open.map(|window| usize::from(window.gear)).max();
        let mut due = Due::default();
        (self.up, self.md) = (Slots::NONE, false);
        for held in self.leases.iter_mut() {
            let Some(lease) = *held else { continue };
            let (is_near, is_due) = (now_ms + lead_ms >= lease.from_ms, now_ms >= lease.from_ms);
            match lease.hint {
                Hint::Down(disk) if is_due => (due.down, *held) = (due.down | only(disk), None),
                Hint::Slow(disk) if is_due => (due.slow, *held) = (due.slow | only(disk), None),
                _ if now_ms >= lease.until_ms => *held = None,
                Hint::Gear(least) if is_near => gear = gear.max(Some(least)),
                Hint::Up(disk) if is_near => self.up |= only(disk),
                Hint::Md => self.md = true,
                _ => {}
            }
        }
        // A regear may have taken the hinted gear away.
        self.gear = gear.and_then(|least| set.geometry.gears().find(|&gear| gear >= least));
        due
    }
}
