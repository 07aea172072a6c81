// SPDX-License-Identifier: GPL-2.0

//! A running set. Its one owner calls it, so copies, drains and redirected requests never overlap.
//!
//! The truth is always the native areas plus the journal. Replicas only spare a disk from waking
//! for a read, so no crash can leave two copies that both claim to be right.

mod drain;
mod lifecycle;
mod redirect;
mod refresh;
mod shift;

pub use lifecycle::{elect, read_superblock};

use super::index::Index;
use super::layout::{superblock_offsets, MAX_DISKS};
use super::monitor::Monitor;
use super::platform::{Platform, Route};
use super::settings::Settings;
use super::stale::StaleMap;
use super::superblock::Superblock;
use super::Error;
use core::ops::Range;

/// A running set.
pub struct Set<P: Platform> {
    platform: P,
    buffer: P::Buffer,
    state: Superblock,
    gear: usize,
    /// The gear that the monitor or the administrator asks for.
    wanted: usize,
    rise: Option<drain::Rise>,
    sweep: Option<refresh::Sweep>,
    syncing: bool,
    index: Index<P::Map>,
    journal_tail: u64,
    journal_flushed: u64,
    journal_began_ms: u64,
    monitor: Monitor,
    busy_ms: [u64; MAX_DISKS],
    sampled_ms: u64,
    shifted_ms: u64,
    next_copy_us: u64,
    shifts: u64,
}

/// What a set is doing. It comes from memory, so asking wakes no disk.
#[allow(missing_docs)]
pub struct Status<'a> {
    pub state: &'a Superblock,
    pub monitor: &'a Monitor,
    pub gear: usize,
    pub target: usize,
    /// The disks that are spinning up or being drained to.
    pub waking: Range<usize>,
    pub syncing: bool,
    pub shifts: u64,
    pub stale_bytes: u64,
    pub replica_bytes: u64,
    pub journal_used_bytes: u64,
}

impl<P: Platform> Set<P> {
    /// Reports the set's state.
    pub fn status(&self) -> Status<'_> {
        let geometry = &self.state.geometry;
        let replicated = geometry.hosts()..self.top();
        Status {
            state: &self.state,
            monitor: &self.monitor,
            gear: self.gear,
            target: self.wanted,
            waking: self.gear..self.rise.map_or(self.gear, |rise| rise.gear),
            syncing: self.syncing,
            shifts: self.shifts,
            replica_bytes: replicated.len() as u64 * geometry.member_bytes(),
            stale_bytes: replicated
                .map(|member| self.stale(member).bytes().min(geometry.member_bytes()))
                .sum(),
            journal_used_bytes: self.journal_tail,
        }
    }

    /// Changes the settings, on the disks too.
    pub fn configure(&mut self, settings: Settings) {
        self.state.settings = settings;
        self.commit(self.gear);
    }

    /// How a member's requests are to be served now.
    pub fn route(&self, member: usize) -> Route {
        if self.is_failed(member) {
            Route::Failed
        } else if member < self.gear {
            Route::Direct
        } else {
            Route::Held
        }
    }

    /// Deals with an error that a direct request met. md repairs a bad read by writing, so only a
    /// failed write, or a disk that takes no superblock, fails the member.
    pub fn direct_error(&mut self, member: usize, writing: bool) {
        if writing {
            self.fail(member);
        }
        self.rise_to_top_now("I/O error");
        self.commit(self.gear);
    }

    fn top(&self) -> usize {
        self.state.geometry.disks()
    }

    fn is_failed(&self, disk: usize) -> bool {
        self.state.failed & (1 << disk) != 0
    }

    fn working(&self, disks: Range<usize>) -> impl Iterator<Item = usize> {
        let failed = self.state.failed;
        disks.filter(move |disk| failed & (1 << disk) == 0)
    }

    fn journal_disks(&self) -> Range<usize> {
        0..self.state.geometry.tolerance() + 1
    }

    fn stale(&self, member: usize) -> StaleMap<'_> {
        StaleMap {
            words: self.platform.stale_words(member),
            region_bytes: self.state.geometry.region_bytes(),
        }
    }

    fn fail(&mut self, disk: usize) {
        if !self.is_failed(disk) {
            self.state.failed |= 1 << disk;
            self.platform.route(disk, Route::Failed);
            self.platform.log(format_args!("disk {disk} has failed"));
            self.wanted = self.top();
        }
    }

    /// Runs `write` on each working disk of a range, and fails those on which it fails.
    fn on_each(
        &mut self,
        disks: Range<usize>,
        mut write: impl FnMut(&mut Self, usize) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let mut outcome = Ok(());
        for disk in self.working(disks) {
            if let Err(error) = write(self, disk) {
                self.fail(disk);
                outcome = Err(error);
            }
        }
        outcome
    }

    fn flush_disks(&mut self, disks: Range<usize>) -> Result<(), Error> {
        self.on_each(disks, |set, disk| set.platform.flush(disk))
    }

    /// Makes `state` durable on disks `0..awake`.
    fn commit(&mut self, awake: usize) {
        // Each further round records a disk that failed in the one before.
        loop {
            self.state.generation += 1;
            if self.on_each(0..awake, Self::write_superblock).is_ok() {
                break;
            }
        }
        if awake == self.top() {
            self.state.floor = self.state.generation;
        }
    }

    fn write_superblock(&mut self, disk: usize) -> Result<(), Error> {
        let block = self.buffer.first_chunk_mut().ok_or(Error::NoMemory)?;
        self.state.slot = disk;
        self.state.encode(block, P::crc32c);
        // One at a time, so that a power cut can damage at most one copy.
        for offset in superblock_offsets(self.platform.size_bytes(disk).ok_or(Error::Io)?) {
            self.platform.write(disk, offset, block)?;
            self.platform.flush(disk)?;
        }
        Ok(())
    }
}

/// Part of the I/O buffer.
fn part(buffer: &mut [u8], start: usize, len: usize) -> Result<&mut [u8], Error> {
    buffer.get_mut(start..start + len).ok_or(Error::NoMemory)
}
