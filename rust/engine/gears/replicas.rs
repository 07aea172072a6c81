// SPDX-License-Identifier: GPL-2.0

//! What is to be copied to the replicas next, and how fast. It does no I/O.

use super::address::MemberOffset;
use super::gate::INTENT_WORDS;
use super::layout::MAX_DISKS;
use super::settings::Settings;
use super::slots::{each, only, Slots};
use super::stale::StaleMap;
use super::Error;
use crate::engine::common::memory::{table, Table};
use core::sync::atomic::AtomicU64;

/// Copies may run this far ahead of the rate limit, as timers are coarser than one copy.
const BURST_US: u64 = 20_000;

/// The maps that the engine keeps of a member, each as coarse as its write-intent map.
#[derive(Clone, Copy)]
pub(crate) enum Coarse {
    /// What writes are waiting for the write-intent map to cover.
    Wanted,
    /// What has been copied since the last checkpoint, and is stale again if a disk loses its cache.
    Copied,
    /// What was copied while a disk of a middle gear slept, so that only its lowest replica counts.
    Partial,
}

struct Member {
    maps: [[AtomicU64; INTENT_WORDS]; 3],
    /// Where the pass over its stale map goes on, and how many bytes it has yet to look at.
    cursor: MemberOffset,
    unswept: u64,
    /// When it last had a direct write or a checkpoint.
    changed_ms: u64,
}

/// The administrator's request for whole replicas in a low gear.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum Fill {
    #[default]
    Off,
    /// It begins when the gear is in.
    Requested,
    /// These members keep spinning until their passes end.
    Running(Slots),
}

#[derive(Default)]
pub(crate) struct Replicas {
    members: Table<Member>,
    /// Those that have a pass under way.
    sweeping: Slots,
    /// Those whose pass goes on while they are direct too, as after a crash.
    building: Slots,
    /// Those whose marks are cleared for a copy that has not yet ended.
    copying: Slots,
    /// They have left the direct route, and have not yet been allowed to stop.
    unsettled: Slots,
    /// Every replica is to be refreshed, in top gear.
    syncing: bool,
    /// The pass of that sync has begun.
    has_sync_pass: bool,
    /// In a hot zone, how much that pass may still copy. Users keep adding to the work.
    pub(crate) sync_bytes: u64,
    /// The member after the one that was last copied, so that each gets its turn.
    turn: usize,
    fill: Fill,
    /// How many regions are to be copied one by one, to find which of them failed.
    singles: usize,
    /// Until then the administrator is told that a bad sector is in the way of a copy.
    stalled_ms: u64,
    due_us: u64,
}

impl Replicas {
    pub(crate) fn new() -> Result<Self, Error> {
        let member = || Member {
            maps: [const { [const { AtomicU64::new(0) }; INTENT_WORDS] }; 3],
            cursor: MemberOffset::START,
            unswept: 0,
            changed_ms: 0,
        };
        Ok(Self {
            members: table(MAX_DISKS, member).ok_or(Error::NoMemory)?,
            ..Self::default()
        })
    }

    pub(crate) fn words(&self, member: usize, map: Coarse) -> &[AtomicU64] {
        let words = self
            .members
            .get(member)
            .and_then(|it| it.maps.get(map as usize));
        words.map_or(&[], |words| words)
    }

    pub(crate) fn unsettled(&self) -> Slots {
        self.unsettled
    }

    pub(crate) fn unsettle(&mut self, members: Slots) {
        self.unsettled |= members;
    }

    /// These members' disks may stop, or are in gear again.
    pub(crate) fn settle(&mut self, members: Slots) {
        self.unsettled &= !members;
    }

    pub(crate) fn is_syncing(&self) -> bool {
        self.syncing
    }

    pub(crate) fn set_syncing(&mut self, on: bool) {
        self.syncing = on;
    }

    /// Tells whether the sync is yet to begin a pass.
    pub(crate) fn begin_sync_pass(&mut self) -> bool {
        !core::mem::replace(&mut self.has_sync_pass, true)
    }

    pub(crate) fn end_sync_pass(&mut self) {
        self.has_sync_pass = false;
    }

    pub(crate) fn turn(&self) -> usize {
        self.turn
    }

    /// Adds members to those that keep spinning until they have nothing left to copy.
    pub(crate) fn keep_filling(&mut self, members: Slots) {
        self.fill = match self.fill {
            Fill::Off => Fill::Running(members),
            Fill::Requested => Fill::Requested,
            Fill::Running(others) => Fill::Running(others | members),
        };
    }

    pub(crate) fn fill(&self) -> Fill {
        self.fill
    }

    pub(crate) fn set_fill(&mut self, fill: Fill) {
        self.fill = fill;
    }

    pub(crate) fn copying(&self) -> Slots {
        self.copying
    }

    pub(crate) fn end_copy(&mut self) {
        self.copying = Slots::NONE;
    }

    pub(crate) fn is_stalled(&self, now_ms: u64) -> bool {
        now_ms < self.stalled_ms
    }

    /// 0 ends a stall.
    pub(crate) fn stall_until(&mut self, ms: u64) {
        self.stalled_ms = ms;
    }

    pub(crate) fn note_change(&mut self, member: usize, now_ms: u64) {
        if let Some(member) = self.members.get_mut(member) {
            member.changed_ms = now_ms;
        }
    }

    pub(crate) fn quiet_ms(&self, member: usize, now_ms: u64) -> u64 {
        let changed_ms = self.members.get(member).map_or(now_ms, |it| it.changed_ms);
        now_ms.saturating_sub(changed_ms)
    }

    /// How long the rate limit holds the next copy back, if it does.
    pub(crate) fn delay_ms(&self, now_ms: u64) -> Option<u64> {
        let now_us = now_ms * 1000;
        (self.due_us > now_us + BURST_US).then(|| (self.due_us - now_us) / 1000)
    }

    /// Counts a copy against the rate limit, as having taken at least `least_ms`.
    pub(crate) fn charge(&mut self, len: usize, began_ms: u64, least_ms: u64, settings: &Settings) {
        let bytes_per_s = u64::from(settings.sync_kib_per_s).max(1) * 1024;
        let cost_us = (len as u64 * 1_000_000 / bytes_per_s).max(1000 * least_ms);
        self.due_us = self.due_us.max(began_ms * 1000) + cost_us;
    }

    pub(crate) fn sweeping(&self) -> Slots {
        self.sweeping
    }

    pub(crate) fn building(&self) -> Slots {
        self.building & self.sweeping
    }

    /// Begins a pass over each of these members, from where the last one stopped.
    pub(crate) fn begin_pass(&mut self, members: Slots, member_bytes: u64) {
        self.building &= self.sweeping;
        self.sweeping |= members;
        for member in each(members) {
            if let Some(member) = self.members.get_mut(member) {
                member.unswept = member_bytes;
            }
        }
    }

    /// The same, for a pass that does not wait for them to leave the direct route.
    pub(crate) fn begin_building(&mut self, members: Slots, member_bytes: u64) {
        self.begin_pass(members, member_bytes);
        self.building |= members;
    }

    /// Makes a member's pass go on from the region that starts at `offset`.
    pub(crate) fn seek(&mut self, member: usize, offset: MemberOffset) {
        if let Some(member) = self.members.get_mut(member) {
            member.cursor = offset;
        }
    }

    pub(crate) fn end_passes(&mut self) {
        (self.sweeping, self.syncing, self.fill) = (Slots::NONE, false, Fill::Off);
    }

    /// How many regions the next copy may take, if not more than `most`.
    pub(crate) fn regions_at_once(&mut self, most: usize) -> usize {
        let singles = self.singles;
        self.singles = singles.saturating_sub(1);
        if singles > 0 {
            1
        } else {
            most.max(1)
        }
    }

    /// A copy of several regions has failed.
    pub(crate) fn copy_singly(&mut self, count: usize) {
        self.singles = count;
    }

    /// The start of a member's next stale region, or `None` at the end of its pass. The mark is
    /// cleared before the region is read, so that a write meanwhile sets it again.
    pub(crate) fn take_region(
        &mut self,
        member: usize,
        member_end: MemberOffset,
        stale: &StaleMap<'_>,
    ) -> Option<MemberOffset> {
        let pass = self.members.get_mut(member)?;
        while pass.unswept > 0 {
            let from = if pass.cursor < member_end {
                pass.cursor
            } else {
                MemberOffset::START
            };
            let end = member_end.min(from + pass.unswept);
            let found = stale.first_from(from).filter(|&start| start < end);
            pass.cursor = found.map_or(end, |start| member_end.min(start + stale.region_bytes));
            pass.unswept = pass.unswept.saturating_sub((pass.cursor - from).max(1));
            pass.cursor = pass.cursor.next_multiple_of(stale.region_bytes);
            if let Some(start) = found {
                stale.unmark(start, 1);
                self.copying |= only(member);
                self.turn = member + 1;
                return found;
            }
        }
        self.sweeping &= !only(member);
        None
    }
}
