// SPDX-License-Identifier: GPL-2.0

//! Assembly, crash recovery and the clean stop.

use super::super::codec::{seal, unseal};
use super::super::layout::{superblock_offsets, BLOCK, MAX_DISKS, STALE_MAP_OFFSET};
use super::super::stale::WORDS;
use super::{part, Error, Index, Monitor, Platform, Route, Set, Superblock};
use core::sync::atomic::Ordering::SeqCst;

const SAVED_MAP_BYTES: usize = WORDS * 8 + BLOCK;

/// Reads a disk's superblock, or else its backup, through `block`.
pub fn read_superblock(
    disk_size_bytes: u64,
    block: &mut [u8; BLOCK],
    crc: fn(&[u8]) -> u32,
    mut read: impl FnMut(u64, &mut [u8]) -> Result<(), Error>,
) -> Result<Superblock, Error> {
    let [primary, backup] = superblock_offsets(disk_size_bytes);
    let mut at = |offset| read(offset, block).and_then(|()| Superblock::decode(block, crc));
    let found = match at(primary) {
        Err(error) if error != Error::NewerFormat => at(backup).or(Err(error)),
        found => found,
    }?;
    let needed = found.geometry.disk_bytes();
    if disk_size_bytes < needed {
        return Err(Error::DiskTooSmall {
            needed_mib: needed >> 20,
        });
    }
    Ok(found)
}

/// Decides a set's state from the superblocks of the disks at hand, in any order.
pub fn elect(found: &[Superblock], allow_degraded: bool) -> Result<Superblock, Error> {
    let newest = found
        .iter()
        .max_by_key(|disk| disk.generation)
        .ok_or(Error::DiskCount)?;
    let (mut present, mut current, mut failed) = (0u64, 0u64, 0u64);
    for disk in found {
        if (disk.uuid, disk.geometry) != (newest.uuid, newest.geometry) {
            return Err(Error::ForeignDisk);
        }
        let bit = 1 << disk.slot;
        if present & bit != 0 {
            return Err(Error::DuplicateSlot { slot: disk.slot });
        }
        present |= bit;
        failed |= disk.failed;
        if disk.generation >= newest.floor {
            current |= bit;
        }
    }
    let lost = (u64::MAX >> (MAX_DISKS - newest.geometry.disks())) & !current & !failed;
    let tolerance = newest.geometry.tolerance();
    if (failed | lost).count_ones() as usize > tolerance {
        return Err(Error::TooManyFailures { tolerance });
    }
    if lost != 0 && !allow_degraded {
        return Err(Error::Missing {
            slot: lost.trailing_zeros() as usize,
        });
    }
    // A failed disk may hold an update that the others never saw.
    let trusted = found.iter().filter(|disk| failed & (1 << disk.slot) == 0);
    let state = trusted.max_by_key(|disk| disk.generation).unwrap_or(newest);
    Ok(Superblock {
        failed: failed | lost,
        generation: newest.generation,
        ..state.clone()
    })
}

impl<P: Platform> Set<P> {
    /// Prepares a set from the result of [`elect`], without I/O. Call [`Set::start`] next.
    pub fn new(platform: P, buffer: P::Buffer, state: Superblock) -> Self {
        let top = state.geometry.disks();
        let now_ms = platform.now_ms();
        Self {
            busy_ms: core::array::from_fn(|disk| {
                if disk < top {
                    platform.busy_ms(disk)
                } else {
                    0
                }
            }),
            platform,
            buffer,
            gear: top,
            wanted: state.held.filter(|_| state.failed == 0).unwrap_or(top),
            rise: None,
            sweep: None,
            syncing: !state.clean,
            index: Index::default(),
            journal_tail: 0,
            journal_flushed: 0,
            journal_began_ms: now_ms,
            monitor: Monitor::default(),
            sampled_ms: now_ms,
            shifted_ms: now_ms,
            next_copy_us: 0,
            shifts: 0,
            state,
        }
    }

    /// Replays the journal and opens the members in top gear. Every disk must be spinning.
    pub fn start(&mut self) -> Result<(), Error> {
        let top = self.top();
        for member in self.state.geometry.hosts()..top {
            if !self.state.clean || self.is_failed(member) || self.load_stale_map(member).is_err() {
                self.stale(member)
                    .mark(0, self.state.geometry.member_bytes());
            }
        }
        let mut position = 0;
        while let Some(next) = self.replay(position, 0..top)? {
            position = next;
        }
        // A disk that fails here is counted below.
        let _ = self.flush_disks(0..top);
        let tolerance = self.state.geometry.tolerance();
        if self.state.failed.count_ones() as usize > tolerance {
            return Err(Error::TooManyFailures { tolerance });
        }
        self.state.clean = false;
        self.begin_epoch();
        self.commit(top);
        // The second update stores the floor that the first one reached.
        self.commit(top);
        (0..top).for_each(|member| self.platform.route(member, self.route(member)));
        Ok(())
    }

    /// Leaves every disk spinning and every native area whole. No request may follow.
    pub fn stop(&mut self) {
        let top = self.top();
        self.rise_to_top_now("stopping");
        self.abandon_sweep();
        self.working(0..top)
            .for_each(|member| self.platform.route(member, Route::Held));
        // A disk that fails here is recorded by the commit.
        let _ = self.on_each(self.state.geometry.hosts()..top, Self::save_stale_map);
        let _ = self.flush_disks(0..top);
        self.state.clean = true;
        self.commit(top);
    }

    fn save_stale_map(&mut self, member: usize) -> Result<(), Error> {
        let saved = part(&mut self.buffer, 0, SAVED_MAP_BYTES)?;
        let words = self.platform.stale_words(member);
        seal(saved, P::crc32c, |out| {
            words.iter().for_each(|word| out.u64(word.load(SeqCst)))
        });
        self.platform.write(member, STALE_MAP_OFFSET, saved)
    }

    fn load_stale_map(&mut self, member: usize) -> Result<(), Error> {
        let saved = part(&mut self.buffer, 0, SAVED_MAP_BYTES)?;
        self.platform.read(member, STALE_MAP_OFFSET, saved)?;
        let mut input = unseal(saved, P::crc32c).ok_or(Error::Io)?;
        self.platform
            .stale_words(member)
            .iter()
            .for_each(|word| word.store(input.u64(), SeqCst));
        Ok(())
    }
}
