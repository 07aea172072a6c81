// SPDX-License-Identifier: GPL-2.0

//! Failures, and the superblock updates that record them.
//!
//! After a failure nothing is acknowledged through the journal until every working disk knows of
//! it. A failed mirror that comes back therefore cannot pass for a whole one.

use super::super::layout::{superblock_offsets, Place, BLOCK};
use super::super::platform::Notice;
use super::super::settings::Settings;
use super::super::slots::{bit, each, has};
use super::{Error, Platform, Route, Set};

impl<P: Platform> Set<P> {
    /// Changes the settings, on the disks too.
    pub fn configure(&mut self, settings: Settings) {
        self.state.settings = settings;
        self.commit(self.awake());
    }

    /// Deals with an error that a direct request met. md repairs a bad read by writing, so only a
    /// failed write, or a disk that takes no superblock, fails the member.
    pub fn direct_error(&mut self, member: usize, writing: bool) {
        if writing {
            self.fail(member);
        }
        self.rise_to_top_now("I/O error");
        self.commit(self.awake());
    }

    /// Fails a disk on the administrator's word. Its data is first made whole, if it can be.
    pub fn retire(&mut self, disk: usize) -> Result<(), Error> {
        if !has(self.all(), disk) {
            return Err(Error::NoSuchSlot);
        }

        if !self.geometry().tolerates(self.state.failed | bit(disk)) {
            return Err(Error::LastCopy);
        }
        self.require_top("failure")?;
        self.fail(disk);
        self.commit(self.all());
        Ok(())
    }

    /// Past its tolerance a set records nothing more. If the disks come back, as after a loose
    /// cable, the next assembly finds what a power cut would have left.
    pub(super) fn is_frozen(&self) -> bool {
        !self.geometry().tolerates(self.state.failed) || self.journal.lost
    }

    pub(super) fn fail(&mut self, disk: usize) {
        if self.is_failed(disk) {
            return;
        }
        let released = self.state.released.get(disk).copied().unwrap_or(0);
        if !has(self.awake(), disk) && self.journal.tail > released.into() {
            self.state.incomplete |= bit(disk);
        }
        self.state.failed |= bit(disk);
        self.blocked |= self.gear < self.top();
        self.unrecorded_failure = true;
        self.changed = true;
        if has(self.geometry().members(), disk) {
            self.platform.route(disk, Route::Failed);
        }
        self.platform.log(format_args!("disk {disk} has failed"));
        self.platform.notify(Notice::Failure { slot: disk });
    }

    pub(super) fn fail_all(&mut self, disks: u64) -> Result<(), Error> {
        each(disks).for_each(|disk| self.fail(disk));
        (disks == 0).then_some(()).ok_or(Error::Io)
    }

    /// Makes `state` durable on these disks, unless the set is frozen.
    pub(super) fn commit(&mut self, disks: u64) {
        self.wake_now(disks);
        let everywhere = disks == self.all();
        // A second round stores the floor that the first one reached.
        let mut rounds = if everywhere { 2 } else { 1 };
        while rounds > 0 && !self.is_frozen() {
            self.state.generation += 1;
            let empty = self.journal.tail == 0 && !self.journal.recovering;
            self.state.drained = everywhere && self.state.failed != 0 && empty;
            // After an error the round is repeated, to record the disk that failed.
            if self.write_superblocks(disks).is_ok() {
                rounds -= 1;
                if everywhere {
                    self.state.floor = self.state.generation;
                    self.unrecorded_failure = false;
                }
            }
        }
    }

    fn write_superblocks(&mut self, disks: u64) -> Result<(), Error> {
        let disks = self.working(disks);
        for (disk, block) in each(disks).zip(self.buffer.chunks_exact_mut(BLOCK)) {
            if let Some(block) = block.first_chunk_mut() {
                self.state.slot = disk;
                self.state.encode(block, P::crc32c);
            }
        }
        // One copy at a time, so that a power cut can damage at most one.
        for backup in [false, true] {
            let platform = &self.platform;
            let places = each(disks).map(|disk| {
                let [first, last] = superblock_offsets(platform.size_bytes(disk).unwrap_or(0));
                let offset = if backup { last } else { first };
                Place { disk, offset }
            });
            let failed = platform.write_all(places.zip(self.buffer.chunks_exact(BLOCK)));
            self.fail_all(failed)?;
            self.flush_disks(disks)?;
        }
        Ok(())
    }
}
