// SPDX-License-Identifier: GPL-2.0

//! The set's own I/O, and what follows when a disk refuses it or loses its cache.
//!
//! A refused read or write costs its sectors, and a refused flush costs what was in the cache. A disk
//! has failed only if it is gone, takes neither superblock, or restarted with md's writes in its cache.

use super::super::layout::Place;
use super::super::slots::{bit, each, has, those};
use super::{part, Error, Platform, Set};

/// A disk that loses its cache this often in a row has failed.
pub(super) const ATTEMPTS: u32 = 3;

#[derive(Default)]
pub(super) struct Caches {
    /// The disks that have had a write of our own since their last flush.
    unflushed: u64,
    /// The disks that have failed a flush. Our writes to them carry FUA, which also shows the bad
    /// sector that a drive fails a flush for.
    write_through: u64,
    /// Rises whenever a disk may have lost such a write. Work that spans a rise must be done again.
    pub(super) losses: u64,
    /// The members that were held for a restart, and whose bounced requests it explains.
    pub(super) restarted: u64,
}

impl<P: Platform> Set<P> {
    /// Reads into the buffer at `start`.
    pub(super) fn read_into(&mut self, from: Place, start: usize, len: usize) -> Result<(), Error> {
        if self.is_failed(from.disk) {
            return Err(Error::Io);
        }
        let read = |set: &mut Self| {
            let into = part(&mut set.buffer, start, len)?;
            set.platform.read(from.disk, from.offset, into)
        };
        read(self).or_else(|error| match self.restart(from.disk) {
            true => read(self),
            false => Err(error),
        })
    }

    /// Writes from the buffer to each place. A disk that refuses must prove that it still works.
    pub(super) fn write_from(
        &mut self,
        places: impl Iterator<Item = Place> + Clone,
        start: usize,
        len: usize,
    ) -> Result<(), Error> {
        let refused = self.try_write(places.map(|place| (place, start, len)));
        self.probe(refused);
        (refused == 0).then_some(()).ok_or(Error::Io)
    }

    /// Writes parts of the buffer, each given by its start and length, and gives the disks that refused.
    pub(super) fn try_write(
        &mut self,
        writes: impl Iterator<Item = (Place, usize, usize)> + Clone,
    ) -> u64 {
        let write = |set: &Self, disks: u64| {
            let (buffer, through): (&[u8], _) = (&set.buffer, set.caches.write_through);
            let data = |(place, start, len)| Some((place, buffer.get(start..start + len)?));
            let on = |disks| {
                let all = writes.clone().filter_map(data);
                all.filter(move |(place, _): &(Place, _)| has(disks, place.disk))
            };
            let refused = on(disks & through)
                .filter(|&(to, from)| set.platform.write_fua(to.disk, to.offset, from).is_err());
            let refused = refused.fold(0, |refused, (to, _)| refused | bit(to.disk));
            refused | set.platform.write_all(on(disks & !through))
        };
        let disks = writes
            .clone()
            .fold(0, |disks, (place, ..)| disks | bit(place.disk));
        // A failed disk may have been left stopped.
        let mut refused = (disks & self.state.failed) | write(self, self.working(disks));
        let restarted = those(refused, |disk| self.restart(disk));
        if restarted != 0 {
            refused = (refused & !restarted) | write(self, restarted);
        }
        self.caches.unflushed |= disks & !self.caches.write_through;
        refused
    }

    /// Makes a write durable, again if the disk's cache is lost on the way.
    pub(super) fn write_durably(
        &mut self,
        to: Place,
        start: usize,
        len: usize,
    ) -> Result<(), Error> {
        for _ in 0..ATTEMPTS {
            self.write_from(core::iter::once(to), start, len)?;
            if self.flush_disks(bit(to.disk)).is_ok() {
                return Ok(());
            }
        }
        self.fail(to.disk);
        Err(Error::Io)
    }

    /// Makes our own writes durable. Fails if a disk has failed, or has lost one of them.
    pub(super) fn flush_disks(&mut self, disks: u64) -> Result<(), Error> {
        self.flush_and_probe(disks).map(drop)
    }

    /// Flushes md's writes to a member too, whose other requests may be in flight.
    pub(super) fn flush_member(&mut self, member: usize) -> Result<(), Error> {
        let refused = self.flush_and_probe(bit(member))?;
        (refused == 0).then_some(()).ok_or(Error::Io)
    }

    /// The same, for members with nothing in flight. It also fails if one has a
    /// bounced flush that is yet to be looked at, as that may have dropped the cache.
    pub(super) fn flush_quiesced(&mut self, disks: u64) -> Result<(), Error> {
        self.flush_disks(disks)?;
        let mut gates = each(self.working(disks)).filter_map(|disk| self.platform.gate(disk));
        let at_stake = gates.any(|gate| gate.cache.has_unflushed());
        (!at_stake).then_some(()).ok_or(Error::Io)
    }

    fn flush_and_probe(&mut self, disks: u64) -> Result<u64, Error> {
        let (disks, losses) = (self.working(disks), self.caches.losses);
        let refused = self.try_flush(disks);
        self.probe(refused);
        let is_whole = self.working(disks) == disks && self.caches.losses == losses;
        is_whole.then_some(refused).ok_or(Error::Io)
    }

    /// Gives the disks that refused, and did not need a restart.
    pub(super) fn try_flush(&mut self, disks: u64) -> u64 {
        let disks = self.working(disks);
        let gates = each(disks).filter_map(|disk| self.platform.gate(disk));
        gates.for_each(|gate| gate.cache.flush_sent(true));
        let refused = self.platform.flush_all(disks);
        for disk in each(disks) {
            if let Some(gate) = self.platform.gate(disk) {
                gate.cache.flush_ended(!has(refused, disk));
            }
        }
        self.caches.unflushed &= !disks | refused;
        // A restart leaves the cache empty.
        let refused = those(refused, |disk| !self.restart(disk));
        each(refused).for_each(|disk| self.distrust_cache(disk));
        refused
    }

    /// A disk has failed a flush, and may have dropped any part of its cache. md goes on with such a
    /// disk, so the set does too.
    pub(super) fn distrust_cache(&mut self, disk: usize) {
        if !has(self.caches.write_through | self.state.failed, disk) {
            self.platform
                .log(format_args!("disk {disk} has refused a flush"));
        }
        self.caches.write_through |= bit(disk);
        // Its replicas may have been copied from what it dropped.
        self.outdate_recent_replicas(bit(disk));
        self.redo_own_writes(disk);
    }

    /// Fails those of these disks that no longer take a superblock.
    pub(super) fn probe(&mut self, disks: u64) {
        let gone = those(disks, |disk| !self.platform.is_present(disk));
        each(gone).for_each(|disk| self.fail(disk));
        if self.working(disks) != 0 {
            self.commit_once(disks);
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
        self.quiesce(bit(disk) | (self.all() & !self.awake()));
        self.caches.restarted |= bit(disk);
        let gate = self.platform.gate(disk);
        if !self.platform.has_write_cache(disk) {
            self.caches.unflushed &= !bit(disk);
        } else if gate.is_some_and(|gate| gate.cache.has_unflushed()) {
            // md was told that they had completed, and nothing else holds them.
            self.platform
                .log(format_args!("disk {disk} may have lost unflushed writes"));
            self.fail(disk);
        }
        self.redo_own_writes(disk);
        self.spindles.spinning &= !bit(disk);
        self.call(disk, "restart");
        self.wait_until_spinning(bit(disk));
        !self.is_failed(disk)
    }

    /// Sees to it that our own writes that a disk has not flushed are made again.
    fn redo_own_writes(&mut self, disk: usize) {
        let had_any = has(self.working(self.caches.unflushed), disk);
        self.caches.unflushed &= !bit(disk);
        if had_any {
            self.platform.log(format_args!(
                "disk {disk} may have lost copies: making them again"
            ));
            self.caches.losses += 1;
            // The drain takes each record from a mirror that still has it.
            self.block("restart");
            self.outdate_recent_replicas(self.all());
            (0..self.zone.len()).for_each(|at| self.zone.set_fresh(at, false));
            (0..self.zone.pages()).for_each(|page| self.zone.dirty_page(page));
        }
    }

    /// For another disk in the slot.
    pub(super) fn trust_cache(&mut self, disk: usize) {
        self.caches.write_through &= !bit(disk);
        self.caches.unflushed &= !bit(disk);
        if let Some(gate) = self.platform.gate(disk) {
            gate.cache.reset();
        }
    }
}
