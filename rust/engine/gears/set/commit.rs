// SPDX-License-Identifier: GPL-2.0

//! Failures, and the superblock updates that record them.
//!
//! After a failure nothing is acknowledged through the journal until every working disk knows of
//! it. A failed mirror that comes back therefore cannot pass for a whole one.

use super::super::address::DiskOffset;
use super::super::layout::{superblock_offsets, Place, BLOCK, MAX_DISKS};
use super::super::platform::Notice;
use super::super::settings::Settings;
use super::super::slots::{each, has, only, Slots};
use super::{Error, Platform, Reason, Route, Set, SUPERBLOCKS};

impl<P: Platform> Set<P> {
    /// Changes the settings, on the disks too.
    pub fn configure(&mut self, settings: Settings) {
        self.state.configure(settings);
        self.commit(self.awake());
    }

    /// Fails a disk on the administrator's word. Its data is first made whole, if it can be.
    pub fn retire(&mut self, disk: usize) -> Result<(), Error> {
        if !has(self.all(), disk) {
            return Err(Error::NoSuchSlot);
        }
        if self.state.is_too_many(self.state.failed | only(disk)) {
            return Err(Error::LastCopy);
        }
        self.require_top(Reason::Failure)?;
        self.fail(disk);
        self.commit(self.all());
        Ok(())
    }

    pub(super) fn fail(&mut self, disk: usize) {
        if self.is_failed(disk) {
            return;
        }
        self.state.fail(disk);
        self.block(Reason::Failure);
        self.changed = true;
        if has(self.geometry().members(), disk) {
            self.platform.route(disk, Route::Failed);
        }
        self.platform.log(format_args!("disk {disk} has failed"));
        self.platform.notify(Notice::Failure { slot: disk });
    }

    pub(super) fn fail_all(&mut self, disks: Slots) -> Result<(), Error> {
        each(disks).for_each(|disk| self.fail(disk));
        (disks == Slots::NONE).then_some(()).ok_or(Error::Io)
    }

    /// Makes `state` durable on these disks.
    pub(super) fn commit(&mut self, disks: Slots) {
        self.wake_now(disks);
        self.commit_once(disks);
        if disks == self.all() {
            // A second round stores the min_generation that the first one reached.
            self.commit_once(disks);
        }
    }

    /// One round of that, on disks that spin.
    pub(super) fn commit_once(&mut self, disks: Slots) {
        let lossy = self.caches.lossy;
        // After an error the round is repeated, to record the disk that failed.
        for attempt in 0.. {
            self.begin_attempt(attempt);
            if self.write_superblocks(disks).is_ok() {
                break;
            }
        }
        // This may be part of a longer attempt.
        self.caches.lossy |= lossy;
        if disks == self.all() {
            self.state.reached_all();
        }
    }

    /// A disk needs only one good copy.
    fn write_superblocks(&mut self, disks: Slots) -> Result<(), Error> {
        let disks = self.working(disks);
        let blocks = self.buffer.get_mut(SUPERBLOCKS..).unwrap_or(&mut []);
        self.state.next_generation(disks, blocks, P::crc32c);
        let (failed, losses, mut refused) = (self.state.failed, self.caches.losses, disks);
        // One copy at a time, so that a power cut can damage at most one.
        for backup in [false, true] {
            let mut offsets = [DiskOffset(0); MAX_DISKS];
            for (disk, offset) in each(disks).zip(&mut offsets) {
                let [first, last] = superblock_offsets(self.platform.size_bytes(disk).unwrap_or(0));
                *offset = DiskOffset(if backup { last } else { first });
            }
            let places = each(disks).zip(&offsets);
            refused &= self.try_write(places.enumerate().map(|(at, (disk, &offset))| {
                (Place { disk, offset }, SUPERBLOCKS + at * BLOCK, BLOCK)
            }));
            self.try_flush(disks);
            if self.caches.losses != losses {
                return Err(Error::Io);
            }
        }
        self.fail_all(refused | (self.state.failed & !failed))
    }
}
