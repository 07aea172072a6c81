// SPDX-License-Identifier: GPL-2.0

//! Regearing and rotating roles.
//!
//! In top gear the journal is out of use and the replicas are soft state. Each of these is therefore
//! one superblock update, after which every replica is built anew.

use super::super::layout::Geometry;
use super::super::slots::{each, Slots};
use super::super::zone::Zone;
use super::{Error, Platform, Reason, Set};

impl<P: Platform> Set<P> {
    /// Changes the gears, and the share of the disks for a hot zone (0 for full replicas).
    pub fn regear(&mut self, gear_mask: u64, permille: u16) -> Result<(), Error> {
        let old = self.state.geometry;
        let plain =
            Geometry::plan_masked(old.disks(), gear_mask, old.tolerance(), old.disk_bytes())?;
        let mut new = match (old.slots() - old.disks(), permille) {
            (0, 0) => plain,
            (0, _) => plain.with_hot_zone(permille)?,
            (devices, _) => plain.with_replica_devices(devices, old.replica_device_bytes)?,
        };
        new.rotation = old.rotation;
        if new.member_bytes() < old.member_bytes() {
            return Err(Error::WouldShrink);
        }
        self.change_layout(new, Reason::Regear)
    }

    /// Makes hosts of the disks that come next, so that wear evens out.
    pub fn rotate(&mut self) -> Result<(), Error> {
        let new = self.rotated().ok_or(Error::NoRoles)?;
        self.change_layout(new, Reason::Rotate)
    }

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

    fn change_layout(&mut self, new: Geometry, reason: Reason) -> Result<(), Error> {
        if self.state.failed != Slots::NONE {
            return Err(Error::Degraded);
        }
        self.require_top(reason)?;
        let zone = self.inherited_zone(&new)?;
        self.platform
            .log(format_args!("{reason}: building every replica anew"));
        // The journal may move, and then no disk that comes back can catch up from it.
        self.state.begin_epoch(Slots::NONE);
        self.relayout(new, zone);
        Ok(())
    }

    pub(super) fn inherited_zone(&self, geometry: &Geometry) -> Result<Zone, Error> {
        let mut zone = Zone::new(geometry)?;
        zone.inherit(self.hot.map(), geometry.host_slots())?;
        Ok(zone)
    }

    pub(super) fn relayout(&mut self, geometry: Geometry, zone: Zone) {
        self.abandon_sweep();
        self.scrub.end();
        self.quiesce(self.all());
        self.shift.want(geometry.disks());
        self.state.relayout(geometry);
        self.restart_hot_zone(zone);
        self.commit(self.all());
        for member in each(geometry.members()) {
            self.stale(member).clear();
            self.stale(member).mark(0, geometry.member_bytes());
        }
        self.reset_intents();
        // What is refused stays dirty, and a clean stop tries again.
        let _ = self.save_hot_map();
        self.commit(self.all());
        self.sync();
        self.reroute(self.all());
    }

    pub(super) fn restart_hot_zone(&mut self, map: Zone) {
        let stale_words = |member| self.platform.stale_words(member).len();
        self.hot.restart(map, &self.state.geometry, stale_words);
    }
}
