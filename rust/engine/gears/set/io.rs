// SPDX-License-Identifier: GPL-2.0

//! The set's own reads and writes. One that a disk refuses costs its sectors: the disk has failed
//! only if it is gone, or takes neither superblock.

use super::super::layout::{Place, BLOCK, LEDGER_OFFSET};
use super::super::slots::{each, has, only, those, Slots};
use super::cache::ATTEMPTS;
use super::{part, Error, Platform, Set, SUPERBLOCKS};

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
        (refused == Slots::NONE).then_some(()).ok_or(Error::Io)
    }

    /// Writes parts of the buffer, each given by its start and length, and gives the disks that refused.
    pub(super) fn try_write(
        &mut self,
        writes: impl Iterator<Item = (Place, usize, usize)> + Clone,
    ) -> Slots {
        let write = |set: &Self, disks: Slots| {
            let (buffer, through): (&[u8], _) = (&set.buffer, set.caches.write_through);
            let data = |(place, start, len)| Some((place, buffer.get(start..start + len)?));
            let on = |disks| {
                let all = writes.clone().filter_map(data);
                all.filter(move |(place, _): &(Place, _)| has(disks, place.disk))
            };
            let refused = on(disks & through)
                .filter(|&(to, from)| set.platform.write_fua(to.disk, to.offset, from).is_err());
            let refused = refused.map(|(to, _)| to.disk).collect::<Slots>();
            refused | set.platform.write_all(on(disks & !through))
        };
        let disks = writes
            .clone()
            .map(|(place, ..)| place.disk)
            .collect::<Slots>();
        // A failed disk may have been left stopped.
        let mut refused = (disks & self.state.failed) | write(self, self.working(disks));
        let restarted = those(refused, |disk| self.restart(disk));
        if restarted != Slots::NONE {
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
            if self.flush_disks(only(to.disk)).is_ok() {
                return Ok(());
            }
        }
        self.fail(to.disk);
        Err(Error::Io)
    }

    /// Fails those of these disks that take no write any more.
    pub(super) fn probe(&mut self, disks: Slots) {
        let gone = those(disks, |disk| !self.platform.is_present(disk));
        each(gone).for_each(|disk| self.fail(disk));
        let doubtful = those(self.working(disks), |disk| {
            self.rewrite_ledger(disk).is_err()
        });
        if doubtful != Slots::NONE {
            // A disk whose generation ran ahead alone could later win over the others.
            self.commit_once(doubtful | (self.awake() & self.power.spinning()));
        }
    }

    /// A write that harms nothing, and proves that the disk works.
    fn rewrite_ledger(&mut self, disk: usize) -> Result<(), Error> {
        let block = part(&mut self.buffer, SUPERBLOCKS, BLOCK)?;
        let ledger = self.power.ledger(disk).ok_or(Error::NoSuchSlot)?;
        ledger.encode(block, P::crc32c);
        self.platform.write_fua(disk, LEDGER_OFFSET, block)
    }
}
