// SPDX-License-Identifier: GPL-2.0

//! Changes which devices a running set has, and how much of them it uses.
//!
//! As with regearing, each change is one superblock update in top gear. A device whose slot is new to it
//! gets that update first, so no other disk ever names a device that does not know of it.

use super::super::layout::{Geometry, INCOMING_SLOT};
use super::super::slots::{each, has, only, Slots};
use super::{Error, Platform, Reason, Set, Task, SCRATCH};

impl<P: Platform> Set<P> {
    /// The size of the smallest of these devices.
    fn smallest_bytes(&self, devices: Slots) -> u64 {
        let sizes = each(devices).map(|slot| self.platform.size_bytes(slot).unwrap_or(0));
        sizes.min().unwrap_or(0)
    }

    fn replica_devices(&self) -> Slots {
        self.all() & !self.geometry().members()
    }

    /// The volume's slot and [`INCOMING_SLOT`] must stay apart, with one more device too.
    pub(super) fn check_free_slot(&self) -> Result<(), Error> {
        (self.geometry().slots() + 1 < INCOMING_SLOT)
            .then_some(())
            .ok_or(Error::NoFreeSlot)
    }
}

impl<P: Platform> Task<'_, P> {
    /// Checks that a device may be put in [`INCOMING_SLOT`], and that the set is in top gear.
    pub fn prepare_incoming(&mut self) -> Result<(), Error> {
        self.check_free_slot()?;
        self.check_relayout(Reason::Grow, Slots::NONE)
    }

    /// Makes a member of the disk in [`INCOMING_SLOT`]. `renumber` is to put it after the other disks and
    /// give it a member, which moves the replica devices and the volume up by one.
    pub async fn add_disk(&mut self, renumber: impl FnOnce(&mut P)) -> Result<(), Error> {
        self.prepare_incoming()?;
        let (slot, new) = (self.top(), self.geometry().with_another_disk()?);
        new.check_size(slot, self.smallest_bytes(only(INCOMING_SLOT)))?;
        let buffer = self.platform.transfer(SCRATCH).ok_or(Error::NoMemory)?;
        *self.buffers.pieces.get_mut(slot).ok_or(Error::NoFreeSlot)? = Some(buffer);
        self.wipe_member(INCOMING_SLOT).await?;
        self.change_devices(new, only(slot), Slots::NONE, renumber)
            .await
    }

    /// Makes a replica device of the one in [`INCOMING_SLOT`]. `renumber` is to put it after the others,
    /// which moves the volume up by one.
    pub async fn attach_device(&mut self, renumber: impl FnOnce(&mut P)) -> Result<(), Error> {
        self.prepare_incoming()?;
        let devices = self.replica_devices() | only(INCOMING_SLOT);
        let new = self
            .geometry()
            .with_devices(devices.count() as usize, self.smallest_bytes(devices))?;
        self.change_devices(new, only(self.geometry().slots()), Slots::NONE, renumber)
            .await
    }

    /// Lets a replica device go, whether it works or not. `renumber` is to put the last one in its slot,
    /// which moves the volume down by one.
    pub async fn detach_device(
        &mut self,
        slot: usize,
        renumber: impl FnOnce(&mut P),
    ) -> Result<(), Error> {
        if !has(self.replica_devices(), slot) {
            return Err(Error::NotADevice);
        }
        let others = self.replica_devices() & !only(slot);
        if others == Slots::NONE && self.state.volume.is_some() {
            return Err(Error::LastDevice);
        }
        self.check_relayout(Reason::Grow, only(slot))?;
        let new = self
            .geometry()
            .with_devices(others.count() as usize, self.smallest_bytes(others))?;
        let moved = if slot < new.slots() {
            only(slot)
        } else {
            Slots::NONE
        };
        self.change_devices(new, moved, only(slot), renumber).await
    }

    /// Uses all of the smallest disk, and of the smallest replica device.
    pub async fn grow(&mut self) -> Result<(), Error> {
        let old = self.state.geometry;
        if self.state.failed != Slots::NONE {
            return Err(Error::Degraded);
        }
        let new = old.grown(
            self.smallest_bytes(old.members()),
            self.smallest_bytes(self.replica_devices()),
        )?;
        (new != old).then_some(()).ok_or(Error::NothingToGrow)?;
        self.change_layout(new, Reason::Grow).await
    }

    /// `arrived` is in the new numbering, and `leaving` in the old.
    async fn change_devices(
        &mut self,
        new: Geometry,
        arrived: Slots,
        leaving: Slots,
        renumber: impl FnOnce(&mut P),
    ) -> Result<(), Error> {
        let zone = self.prepare_layout(new, Reason::Grow, leaving).await?;
        // Each device's account moves with it. One that cannot be stored only starts again.
        let _ = self.save_ledgers(self.replica_devices()).await;
        let _ = self.flush_disks(self.replica_devices()).await;
        self.pause_volume().await;
        self.pause_for_layout().await;
        self.await_own_io().await;
        // A list of lost ranges is kept by slot, and needs the journal of its epoch.
        if self.state.failed & !leaving != Slots::NONE || self.state.damaged != Slots::NONE {
            self.resume_members(Slots::ALL);
            self.resume_volume();
            return Err(Error::Degraded);
        }
        let (old_volume, now_ms) = (self.volume_slot(), self.now_ms());
        let has_refused_flush =
            self.caches.write_through & self.replica_devices() & !leaving != Slots::NONE;
        let renumbered = !self.geometry().members();
        renumber(&mut self.platform);
        self.routes.move_volume(old_volume, new.volume_slot());
        self.state.begin_epoch(Slots::NONE);
        self.state.note_new_devices();
        self.power.resize(new.slots());
        self.shift.enter(new.disks(), new.disks(), now_ms);
        self.take_layout(new, zone);
        for slot in each(renumbered & self.all()) {
            self.trust_cache(slot);
            self.caches
                .write_through
                .set(slot, has_refused_flush && slot >= new.disks());
            self.take_load(slot);
        }
        // A new member's gate stays closed, and md does not have it yet.
        if arrived != Slots::NONE {
            self.commit_once(arrived).await;
        }
        for slot in each(renumbered & self.all()) {
            self.load_ledger(slot).await;
        }
        self.store_layout().await;
        self.resume_volume();
        self.announce();
        Ok(())
    }

    /// Waits until no other task has I/O in flight, or is about to.
    pub(super) async fn await_own_io(&mut self) {
        self.poll_until(|set| {
            let is_used = |disk| {
                set.io.is_using(disk) || set.caches.is_restarting(disk) || set.has_requests_on(disk)
            };
            !set.commits.is_due() && !each(set.all()).any(is_used)
        })
        .await;
    }
}
