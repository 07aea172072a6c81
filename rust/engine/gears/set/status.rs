// SPDX-License-Identifier: GPL-2.0

//! What a set is doing. It comes from memory, so asking wakes no disk.

use super::super::averages::LoadAverages;
use super::super::ledger::Ledger;
use super::super::replicas::Fill;
use super::super::slots::{each, Slots};
use super::super::volume::Condition;
use super::super::zone::EXTENT;
use super::{Platform, Power, Set, Superblock};
use core::ops::Range;

/// The whole set.
#[allow(missing_docs)]
pub struct Status<'a> {
    pub state: &'a Superblock,
    pub averages: &'a LoadAverages,
    /// 0 when parked.
    pub gear: usize,
    pub target: usize,
    /// The lowest gear that survives as many lost disks as md does.
    pub least_gear: usize,
    /// From the gear that is in to the one that a shift up is reaching.
    pub waking: Range<usize>,
    pub shifting: bool,
    pub syncing: bool,
    pub shifts: u64,
    /// Why the last shift began.
    pub reason: &'static str,
    /// A bad sector keeps the replicas or the journal from being made.
    pub stalled: bool,
    pub parked: bool,
    pub leases: usize,
    pub md_hold: bool,
    pub scrubbing: bool,
    pub scrub_done_bytes: u64,
    pub scrub_repaired: u64,
    pub stale_bytes: u64,
    pub replica_bytes: u64,
    /// How much of the sleepers can be read without waking them.
    pub covered_bytes: u64,
    pub hot_used_bytes: u64,
    pub pinned_bytes: u64,
    pub journal_used_bytes: u64,
    pub journal_ranges: u32,
    pub volume: Condition,
    pub copy: Option<CopyStatus>,
}

/// The copy of a working disk to its successor.
#[derive(Clone, Copy)]
pub struct CopyStatus {
    /// The slot of both.
    pub slot: usize,
    /// What has not been copied since it was last written.
    pub left_bytes: u64,
    /// So little is left that the successor can take over.
    pub is_ready: bool,
}

/// One disk.
#[allow(missing_docs)]
pub struct DiskStatus<'a> {
    pub power: Power,
    pub ledger: &'a Ledger,
    pub cycles_today: u32,
    pub woke_for: &'static str,
}

impl<P: Platform> Set<P> {
    /// Reports the set's state. It scans the stale maps.
    pub fn status(&self) -> Status<'_> {
        let (geometry, now_ms) = (self.geometry(), self.platform.now_ms());
        let gear = self.shown_gear();
        let target = match self.state.held {
            _ if self.power.is_parked() => 0,
            Some(held)
                if self.state.failed | self.state.damaged == Slots::NONE
                    && !self.hints.holds_top_for_md()
                    && self.replacement.copy.is_none()
                    && !self.awaits_volume() =>
            {
                held.max(self.least_gear())
            }
            _ => self.goal(now_ms).0,
        };
        let stopping =
            self.power.waived() & self.power.spinning() & !self.awake() & !self.hints.disks_up()
                != Slots::NONE;
        let moving = gear != target
            || self.shift.is_shifting_up()
            || (self.is_in_top_gear() && self.volume.is_held())
            || self.replicas.unsettled() != Slots::NONE
            || self.replicas.fill() != Fill::Off
            || stopping;
        let member_bytes = geometry.member_bytes();
        let (replica_bytes, stale_bytes) = if geometry.is_hot() {
            (
                geometry.hot_bytes(),
                self.hot.unfilled_bytes(self.sleepers()),
            )
        } else {
            let stale =
                each(self.sleepers()).map(|member| self.stale(member).bytes().min(member_bytes));
            (
                u64::from(self.sleepers().count()) * member_bytes,
                stale.sum(),
            )
        };
        Status {
            state: &self.state,
            averages: self.policy.averages(),
            gear,
            target,
            least_gear: self.least_gear(),
            waking: self.shift.gear()..self.shift.reaching(),
            shifting: moving,
            syncing: self.replicas.is_syncing()
                || self.replicas.building() & self.awake() != Slots::NONE,
            shifts: self.shift.shifts(),
            reason: self.shift.reason().word(),
            stalled: self.replicas.is_stalled(now_ms)
                || self.shift.avoids_journal(now_ms)
                || self.volume.is_stalled(),
            parked: self.power.is_parked(),
            leases: self.hints.count(),
            md_hold: self.hints.holds_top_for_md(),
            scrubbing: self.scrub.is_running(),
            scrub_done_bytes: self.scrub.done_bytes,
            scrub_repaired: self.scrub.repaired,
            stale_bytes,
            replica_bytes,
            covered_bytes: match geometry.is_hot() {
                true => self.hot.map().used * EXTENT,
                false => replica_bytes,
            }
            .saturating_sub(stale_bytes),
            hot_used_bytes: self.hot.map().used * EXTENT,
            pinned_bytes: self.hot.map().pinned * EXTENT,
            journal_used_bytes: if self.uses_journal() {
                self.journal.used_bytes(&self.state)
            } else {
                0
            },
            volume: self.volume_condition(),
            copy: self.copy_status(),
            journal_ranges: self.journal.ranges(),
        }
    }

    /// Reports one slot's state.
    pub fn disk_status(&self, disk: usize) -> Option<DiskStatus<'_>> {
        let ((power, woke_for), ledger) = (self.power.state(disk)?, self.power.ledger(disk)?);
        Some(DiskStatus {
            power,
            ledger,
            cycles_today: ledger.cycles_today(self.platform.unix_s()),
            woke_for: woke_for.word(),
        })
    }
}
