// SPDX-License-Identifier: GPL-2.0

//! Flushes, and what follows when a disk fails one or restarts, and so may have lost its cache.
//!
//! The set makes its own writes again. It cannot do that for md's, so md gets the error of a failed
//! flush, and a restart fails the member.

use super::super::slots::{each, has, only, those, Slots};
use super::{Error, Platform, Reason, Set};

/// A disk that loses its cache this often under one piece of work has failed.
pub(super) const ATTEMPTS: u32 = 4;

#[derive(Default)]
pub(super) struct Caches {
    /// The disks that have had a write of our own since their last flush.
    pub(super) unflushed: Slots,
    /// The disks that have failed a flush. Our writes to them carry FUA, which also shows the bad
    /// sector that a drive fails a flush for.
    pub(super) write_through: Slots,
    /// Rises whenever a disk may have lost such a write. Work that spans a rise must be done again.
    pub(super) losses: u64,
    /// The disks that have made it rise since the last [`Set::begin_attempt`].
    pub(super) lossy: Slots,
    /// The members that were held for a restart, and whose bounced requests it explains.
    pub(super) restarted: Slots,
}

impl<P: Platform> Set<P> {
    /// Makes our own writes durable. Fails if a disk has failed, or has lost one of them.
    pub(super) fn flush_disks(&mut self, disks: Slots) -> Result<(), Error> {
        self.flush_and_probe(disks).map(drop)
    }

    /// Flushes md's writes to a member too, whose other requests may be in flight.
    pub(super) fn flush_member(&mut self, member: usize) -> Result<(), Error> {
        let refused = self.flush_and_probe(only(member))?;
        (refused == Slots::NONE).then_some(()).ok_or(Error::Io)
    }

    /// The same, for members with nothing in flight. It also fails if one has a bounced flush that
    /// is yet to be served.
    pub(super) fn flush_quiesced(&mut self, disks: Slots) -> Result<(), Error> {
        self.flush_disks(disks)?;
        let mut gates = each(self.working(disks)).filter_map(|disk| self.platform.gate(disk));
        let at_stake = gates.any(|gate| gate.cache.has_unflushed());
        (!at_stake).then_some(()).ok_or(Error::Io)
    }

    fn flush_and_probe(&mut self, disks: Slots) -> Result<Slots, Error> {
        let (disks, losses) = (self.working(disks), self.caches.losses);
        let refused = self.try_flush(disks);
        self.probe(refused);
        let is_whole = self.working(disks) == disks && self.caches.losses == losses;
        is_whole.then_some(refused).ok_or(Error::Io)
    }

    /// Gives the disks that refused, and did not need a restart.
    pub(super) fn try_flush(&mut self, disks: Slots) -> Slots {
        let refused = self.send_flushes(self.working(disks));
        // A restart leaves the cache empty.
        let refused = those(refused, |disk| !self.restart(disk));
        each(refused).for_each(|disk| self.distrust_cache(disk));
        let at_stake = those(self.working(refused), |disk| {
            let gate = self.platform.gate(disk);
            gate.is_some_and(|gate| gate.cache.has_unflushed())
        });
        if at_stake != Slots::NONE {
            // md will meet an error that lasts. One that does not was meant for md too.
            let taken = at_stake & !self.send_flushes(at_stake);
            let gates = each(taken).filter_map(|disk| self.platform.gate(disk));
            gates.for_each(|gate| _ = gate.owe_flush_error(true));
        }
        refused
    }

    fn send_flushes(&mut self, disks: Slots) -> Slots {
        let gates = each(disks).filter_map(|disk| self.platform.gate(disk));
        gates.for_each(|gate| gate.cache.flush_sent(true));
        let refused = self.platform.flush_all(disks);
        for disk in each(disks) {
            if let Some(gate) = self.platform.gate(disk) {
                gate.cache.flush_ended(!has(refused, disk));
            }
        }
        self.caches.unflushed &= !disks | refused;
        refused
    }

    /// A disk has failed a flush, and may have dropped any part of its cache. md goes on with such a
    /// disk, so the set does too.
    fn distrust_cache(&mut self, disk: usize) {
        if !has(self.caches.write_through | self.state.failed, disk) {
            self.platform
                .log(format_args!("disk {disk} has refused a flush"));
        }
        self.caches.write_through |= only(disk);
        // Its replicas may have been copied from what it dropped.
        self.outdate_recent_replicas(only(disk));
        self.redo_own_writes(disk);
    }

    /// The same, for a flush of md's. One of ours may have succeeded since, and proves nothing.
    pub(super) fn distrust_cache_after_bounce(&mut self, disk: usize) {
        self.caches.unflushed |= only(disk) & !self.caches.write_through;
        self.distrust_cache(disk);
    }

    /// Waits for md's flushes to these disks, and deals with any that failed. Call it after a flush
    /// of our own, before giving up the means to make our writes again.
    pub(super) fn await_md_flushes(&mut self, disks: Slots) {
        let is_flushing = |set: &Self, disk| {
            let gate = set.platform.gate(disk);
            gate.is_some_and(|gate| gate.cache.is_flushing())
        };
        let flushing = those(self.working(disks), |disk| is_flushing(self, disk));
        self.quiesce(flushing);
        let bounced = those(flushing & !self.caches.restarted, |disk| {
            is_flushing(self, disk)
        });
        each(bounced).for_each(|disk| self.distrust_cache_after_bounce(disk));
    }

    /// Call it before each attempt at work that must be done again after a loss, counting from 0.
    /// It fails the disks that keep the work from ever ending.
    pub(super) fn begin_attempt(&mut self, attempt: u32) {
        let lossy = core::mem::take(&mut self.caches.lossy);
        if attempt >= ATTEMPTS {
            each(lossy).for_each(|disk| self.fail(disk));
        }
    }

    /// After an error: starts the disk if it says that it is stopped, and tells whether it works again.
    /// Whatever stopped it may have cut its power.
    pub(super) fn restart(&mut self, disk: usize) -> bool {
        if self.is_failed(disk) || !self.platform.is_stopped(disk) {
            return false;
        }
        self.platform
            .log(format_args!("disk {disk} was found stopped"));
        // No request may reach it, and read what it has lost, once it spins again.
        self.quiesce(only(disk) | (self.all() & !self.awake()));
        self.caches.restarted |= only(disk);
        let gate = self.platform.gate(disk);
        if !self.platform.has_write_cache(disk) {
            self.caches.unflushed &= !only(disk);
        } else if gate.is_some_and(|gate| gate.cache.has_unflushed()) {
            // md was told that they had completed, and nothing else holds them.
            self.platform
                .log(format_args!("disk {disk} may have lost unflushed writes"));
            self.fail(disk);
        }
        self.redo_own_writes(disk);
        self.power.found(disk, false);
        self.request_wake(only(disk), Reason::Restart);
        self.wait_until_spinning(only(disk));
        !self.is_failed(disk)
    }

    /// Sees to it that our own writes that a disk has not flushed are made again.
    fn redo_own_writes(&mut self, disk: usize) {
        let had_any = has(self.working(self.caches.unflushed), disk);
        self.caches.unflushed &= !only(disk);
        if had_any {
            self.platform.log(format_args!(
                "disk {disk} may have lost copies: making them again"
            ));
            self.caches.losses += 1;
            self.caches.lossy |= only(disk);
            // The drain takes each record from a mirror that still has it.
            self.block(Reason::Restart);
            self.outdate_recent_replicas(self.all());
            self.hot.invalidate_all();
        }
    }

    /// For another disk in the slot.
    pub(super) fn trust_cache(&mut self, disk: usize) {
        self.caches.write_through &= !only(disk);
        self.caches.unflushed &= !only(disk);
        if let Some(gate) = self.platform.gate(disk) {
            gate.cache.reset();
            gate.owe_flush_error(false);
        }
    }
}
