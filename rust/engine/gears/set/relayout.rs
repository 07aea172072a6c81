// SPDX-License-Identifier: GPL-2.0

//! Regearing and rotating roles.
//!
//! In top gear the journal is out of use and the replicas are soft state. Each of these is therefore
//! one superblock update, after which every replica is built anew.

use super::super::address::MemberOffset;
use super::super::layout::{Geometry, JournalSize};
use super::super::slots::{each, Slots};
use super::super::zone::Zone;
use super::{stale_map, Coarse, Error, Platform, Reason, Set, Task};

impl<P: Platform> Set<P> {
    fn rotated(&self) -> Option<Geometry> {
        let mut new = self.state.geometry;
        new.rotation = (new.rotation + new.hosts()) % new.disks().max(1);
        (new != self.state.geometry).then_some(new)
    }

    /// Whether each disk that a rotation would make a host has cycled far more than any that it
    /// would let sleep.
    pub(super) fn wear_is_uneven(&self) -> bool {
        let drift = self.state.settings.rotate_drift_cycles;
        let Some(next) = self
            .rotated()
            .filter(|_| drift > 0 && self.is_in_top_gear())
        else {
            return false;
        };
        let (now, next) = (self.geometry().host_slots(), next.host_slots());
        let cycles = |disks| {
            each(disks)
                .filter_map(|disk| self.power.ledger(disk))
                .map(|ledger| ledger.cycles)
        };
        cycles(next & !now)
            .min()
            .zip(cycles(now & !next).max())
            .is_some_and(|(worn, spared)| worn.saturating_sub(spared) >= drift)
    }

    pub(super) fn restart_hot_zone(&mut self, map: Zone) {
        let stale_words = |member| stale_map(&self.platform, member).words.len();
        self.hot.restart(map, &self.state.geometry, stale_words);
    }
}

impl<P: Platform> Task<'_, P> {
    /// Changes the gears, the share of the disks for a hot zone (0 for full replicas), and if given the
    /// size of the journal.
    pub async fn regear(
        &mut self,
        gear_mask: u64,
        permille: u16,
        journal: Option<JournalSize>,
    ) -> Result<(), Error> {
        let old = self.state.geometry;
        let new = old.regeared(gear_mask, permille, journal.unwrap_or(old.journal_size()))?;
        self.change_layout(old.no_larger_than(new)?, Reason::Regear)
            .await
    }

    /// Makes hosts of the disks that come next, so that wear evens out.
    pub async fn rotate(&mut self) -> Result<(), Error> {
        let new = self.rotated().ok_or(Error::NoRoles)?;
        self.change_layout(new, Reason::Rotate).await
    }

    pub(super) async fn change_layout(
        &mut self,
        new: Geometry,
        reason: Reason,
    ) -> Result<(), Error> {
        let zone = self.prepare_layout(new, reason, Slots::NONE).await?;
        // The journal may move, and then no disk that comes back can catch up from it.
        self.state.begin_epoch(Slots::NONE);
        self.relayout(new, zone).await;
        Ok(())
    }

    /// Checks that the layout may change, and that no slot has failed but those that are `leaving`.
    pub(super) fn check_relayout(&mut self, reason: Reason, leaving: Slots) -> Result<(), Error> {
        self.check_no_copy()?;
        if self.state.failed & !leaving != Slots::NONE {
            return Err(Error::Degraded);
        }
        self.require_top(reason)?;
        (!self.is_volume_journalled())
            .then_some(())
            .ok_or(Error::VolumeBehind)
    }

    /// The same, and gives the new layout's zone.
    pub(super) async fn prepare_layout(
        &mut self,
        new: Geometry,
        reason: Reason,
        leaving: Slots,
    ) -> Result<Zone, Error> {
        self.check_relayout(reason, leaving)?;
        let zone = self.inherited_zone(new).await?;
        self.platform
            .log(format_args!("{reason}: building every replica anew"));
        // A read of the old journal may still be in flight.
        self.barrier(self.state.mirrors).await;
        self.check_relayout(reason, leaving).map(|()| zone)
    }

    pub(super) async fn inherited_zone(&mut self, geometry: Geometry) -> Result<Zone, Error> {
        let mut zone = Zone::new(&geometry)?;
        for entries in self.hot.turns() {
            zone.inherit(self.hot.map(), entries, geometry.host_slots())?;
            self.give_way().await;
        }
        Ok(zone)
    }

    pub(super) async fn relayout(&mut self, geometry: Geometry, zone: Zone) {
        self.pause_for_layout().await;
        self.take_layout(geometry, zone);
        self.store_layout().await;
    }

    pub(super) async fn pause_for_layout(&mut self) {
        self.scrub.end();
        self.replicas.end_passes();
        self.pause_members(self.all()).await;
        // A read of a replica may have outlasted the upshift.
        self.barrier(self.all()).await;
    }

    pub(super) fn take_layout(&mut self, geometry: Geometry, zone: Zone) {
        self.shift.want(geometry.disks());
        self.state.relayout(geometry);
        self.gates(self.all())
            .for_each(|gate| gate.resize(geometry.member_bytes()));
        self.restart_hot_zone(zone);
    }

    /// It ends the pause.
    pub(super) async fn store_layout(&mut self) {
        let geometry = self.state.geometry;
        self.commit(self.all()).await;
        for member in each(geometry.members()) {
            self.coarse(member, Coarse::Partial).clear();
            self.stale(member).clear();
            self.stale(member)
                .mark(MemberOffset::START, geometry.member_bytes());
        }
        self.reset_tracking().await;
        // What is refused stays dirty, and a clean stop tries again.
        let _ = self.save_hot_map().await;
        self.commit(self.all()).await;
        self.begin_building();
        self.resume_members(Slots::ALL);
    }
}
