// SPDX-License-Identifier: GPL-2.0

//! Replacing a disk, regearing and rotating roles.
//!
//! In top gear the journal is empty and the replicas are soft state. Each of these is therefore
//! one superblock update, after which every replica is built anew.

use super::super::layout::{Geometry, NATIVE_OFFSET, PIECE};
use super::super::slots::{bit, each, has};
use super::super::superblock::Superblock;
use super::super::zone::Zone;
use super::{on_each, part, Error, Platform, Set};
use crate::heap::table;
use core::sync::atomic::AtomicU64;

/// md keeps its metadata within this much of either end of a member.
const MD_METADATA_BYTES: u64 = 1 << 20;

impl<P: Platform> Set<P> {
    /// Checks that a disk of this size may take a slot, and that the set is in top gear.
    pub fn prepare_replacement(&mut self, slot: usize, size_bytes: u64) -> Result<(), Error> {
        if !has(self.all(), slot) {
            return Err(Error::NoSuchSlot);
        }
        if !self.is_failed(slot) {
            return Err(Error::NotFailed);
        }
        self.geometry().check_size(slot, size_bytes)?;
        self.require_top("replace")?;
        if self.unrecorded_failure {
            self.commit(self.all());
        }
        Ok(())
    }

    /// Takes in the disk that `attach` puts in a failed slot, whose superblock was `found`.
    /// Gives true if it is the slot's old disk with all of its data; otherwise md finds it blank.
    pub fn replace(
        &mut self,
        slot: usize,
        found: Option<&Superblock>,
        attach: impl FnOnce(&mut P),
    ) -> Result<bool, Error> {
        let zone = self.inherited_zone(self.geometry())?;
        let kept = !has(self.state.incomplete, slot)
            && found.is_some_and(|found| {
                (found.uuid, found.slot) == (self.state.uuid, slot)
                    && found.generation >= self.state.mended
                    && found.geometry.member_bytes() == self.geometry().member_bytes()
            });
        attach(&mut self.platform);
        if !kept && slot < self.top() {
            self.wipe_member(slot)?;
        }
        self.state.failed &= !bit(slot);
        self.state.incomplete &= !bit(slot);
        self.state.mended = self.state.generation + 1;
        self.spindles.spinning |= bit(slot);
        self.load_ledger(slot);
        self.take_load(slot);
        self.relayout(self.state.geometry, zone);
        self.platform.log(format_args!("disk {slot} is replaced"));
        (!self.is_failed(slot)).then_some(kept).ok_or(Error::Io)
    }

    fn wipe_member(&mut self, member: usize) -> Result<(), Error> {
        part(&mut self.buffer, 0, PIECE)?.fill(0);
        for start in [0, self.geometry().member_bytes() - MD_METADATA_BYTES] {
            for offset in (start..start + MD_METADATA_BYTES).step_by(PIECE) {
                self.write_from(on_each(bit(member), NATIVE_OFFSET + offset), 0, PIECE)?;
            }
        }
        self.platform.flush(member)
    }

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
        self.reshape(new, "regear")
    }

    /// Makes hosts of the disks that come next, so that wear evens out.
    pub fn rotate(&mut self) -> Result<(), Error> {
        let new = self.rotated().ok_or(Error::NoRoles)?;
        self.reshape(new, "rotate")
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
            .filter(|_| drift > 0 && self.gear == self.top())
        else {
            return false;
        };
        let (now, next) = (self.geometry().host_slots(), next.host_slots());
        let cycles = |disks| {
            each(disks)
                .filter_map(|disk| self.disks.get(disk))
                .map(|known| known.ledger.cycles)
        };
        cycles(next & !now)
            .min()
            .zip(cycles(now & !next).max())
            .is_some_and(|(worn, spared)| worn.saturating_sub(spared) >= drift)
    }

    fn reshape(&mut self, new: Geometry, reason: &'static str) -> Result<(), Error> {
        if self.state.failed != 0 {
            return Err(Error::Degraded);
        }
        self.require_top(reason)?;
        let zone = self.inherited_zone(&new)?;
        self.platform
            .log(format_args!("{reason}: building every replica anew"));
        self.relayout(new, zone);
        Ok(())
    }

    fn inherited_zone(&self, geometry: &Geometry) -> Result<Zone, Error> {
        let mut zone = Zone::new(geometry)?;
        zone.inherit(&self.zone, geometry.host_slots())?;
        Ok(zone)
    }

    fn relayout(&mut self, geometry: Geometry, zone: Zone) {
        self.abandon_sweep();
        self.scrub.end();
        self.quiesce(self.all());
        self.state.held = self
            .state
            .held
            .and_then(|held| geometry.gears().find(|&gear| gear >= held));
        self.course.wanted = geometry.disks();
        self.state.geometry = geometry;
        self.state.reshaped = self.state.generation + 1;
        self.state.tracked = false;
        self.zone = zone;
        self.commit(self.all());
        for member in each(geometry.members()) {
            self.stale(member).clear();
            self.stale(member).mark(0, geometry.member_bytes());
        }
        self.forget_zeroes();
        self.state.tracked = self.reset_intents();
        // A mirror that refuses has failed, which the commit records.
        let _ = self.save_hot_map();
        self.commit(self.all());
        self.sync();
        self.reroute(self.all());
    }

    /// Without memory for a member's map of zeroes, it only does without one.
    pub(super) fn forget_zeroes(&mut self) {
        let mapped = if self.geometry().is_hot() {
            self.sleepers()
        } else {
            0
        };
        for (member, known) in self.disks.iter_mut().enumerate() {
            let words = if has(mapped, member) {
                self.platform.stale_words(member).len()
            } else {
                0
            };
            known.habits = Default::default();
            known.habits.zeroes = table(words, || AtomicU64::new(0)).unwrap_or_default();
        }
    }
}
