// SPDX-License-Identifier: GPL-2.0

//! The set's persistent state, and every change that a running set makes to it. It does no I/O: a
//! change counts once a commit has stored it.
//!
//! Three rules make recovery a matter for each disk alone:
//!
//! 1. A disk's own superblock says that it is journalled before the journal takes a write for it, and
//!    until all of those are durable on it.
//! 2. An epoch begins only when no slot has failed and none is journalled.
//! 3. A journalled disk opens only after a replay, or by force.
//!
//! The volume has no disk of its own, so every disk must say that it is journalled, and that it no longer is.

use super::address::JournalPosition;
use super::codec::Crc;
use super::hint::Window;
use super::layout::{Geometry, BLOCK};
use super::md::Report;
use super::selection::Standing;
use super::settings::Settings;
use super::slots::{each, only, Slots};
use super::superblock::{Resumption, Superblock, VolumeLabel, VERSION};
use super::Error;
use crate::engine::common::memory::{pinned, Pinned};
use core::ops::Deref;

/// Anyone may read the superblock through it.
pub(crate) struct Membership {
    state: Pinned<Superblock>,
    /// A disk has failed since the last commit that reached every disk.
    has_unrecorded_failure: bool,
}

impl Deref for Membership {
    type Target = Superblock;

    fn deref(&self) -> &Superblock {
        &self.state
    }
}

impl Membership {
    pub(crate) fn new(state: &Superblock) -> Result<Self, Error> {
        Ok(Self {
            state: pinned(state.clone()).ok_or(Error::NoMemory)?,
            has_unrecorded_failure: false,
        })
    }

    pub(crate) fn fail(&mut self, slot: usize) {
        self.state.failed |= only(slot);
        self.has_unrecorded_failure = true;
    }

    pub(crate) fn has_unrecorded_failure(&self) -> bool {
        self.has_unrecorded_failure
    }

    /// Fills a failed slot: with a disk of its own that has `returned`, or else with a blank one.
    pub(crate) fn fill(&mut self, slot: usize, returned: Option<(&Superblock, Standing)>) {
        let state = &mut *self.state;
        match returned {
            Some((disk, standing)) => state.take_word_of(slot, disk, standing),
            None => {
                state.journalled &= !only(slot);
                state.mirrors &= !only(slot);
                state.damaged &= !only(slot);
                state.unknown_loss &= !only(slot);
            }
        }
        state.readmit(only(slot));
    }

    /// Slots have gained or changed devices. What older superblocks say of them no longer holds.
    pub(crate) fn note_new_devices(&mut self) {
        let state = &mut *self.state;
        (state.failed, state.incomplete) = (Slots::NONE, Slots::NONE);
        state.replace_generation = state.generation + 1;
    }

    /// Gives up the old journal, for an empty one on these slots. No slot may have failed.
    pub(crate) fn begin_epoch(&mut self, mirrors: Slots) {
        let state = &mut *self.state;
        // Unlike a count, this cannot repeat an epoch that only a missing disk has seen.
        state.epoch = state.epoch.max(state.generation) + 1;
        (state.journal_head, state.resumed) = (JournalPosition(0), Resumption::default());
        state.released.fill(JournalPosition(0));
        (state.mirrors, state.journalled) = (mirrors, Slots::NONE);
    }

    /// The frames that follow will not reach them.
    pub(crate) fn drop_failed_mirrors(&mut self) {
        let failed = self.state.failed;
        self.state.mirrors &= !failed;
    }

    /// The journal is to go on at `position`.
    pub(crate) fn resume_journal(&mut self, position: JournalPosition) {
        let state = &mut *self.state;
        let count = state.resumed.count.checked_add(1).unwrap_or(1);
        state.resumed = Resumption { position, count };
    }

    /// Without a label, all else that is known of the volume goes too.
    pub(crate) fn label_volume(&mut self, label: Option<VolumeLabel>) {
        let state = &mut *self.state;
        state.volume = label;
        if label.is_none() {
            let others = !state.geometry.volume();
            state.journalled &= others;
            state.damaged &= others;
            state.unknown_loss &= others;
        }
    }

    /// Their records will start with the frame at `tail`.
    pub(crate) fn begin_journalling(&mut self, members: Slots, tail: JournalPosition) {
        self.release(members, tail);
        self.state.journalled |= members;
    }

    /// These members lack nothing. Those that have failed stay as they are.
    pub(crate) fn end_journalling(&mut self, members: Slots) {
        let failed = self.state.failed;
        self.state.journalled &= !members | failed;
    }

    /// These members' records before the frame at `position` must never be replayed again.
    pub(crate) fn release(&mut self, members: Slots, position: JournalPosition) {
        for member in each(members & !self.state.failed) {
            if let Some(released) = self.state.released.get_mut(member) {
                *released = position.max(*released);
            }
        }
    }

    /// The first frame that any of these members still needs.
    pub(crate) fn first_needed(&self, members: Slots) -> Option<JournalPosition> {
        each(members & self.state.journalled)
            .map(|member| self.state.released(member))
            .min()
    }

    /// Lets the ring be written over up to what its members need. Their disks must know of that.
    /// A disk that has failed or lost ranges may need any of it.
    pub(crate) fn advance_head(&mut self) {
        let needed = self.first_needed(self.state.journalled);
        if let Some(head) = needed.filter(|_| self.state.failed | self.state.damaged == Slots::NONE)
        {
            self.state.journal_head = head;
        }
    }

    pub(crate) fn set_damaged(&mut self, member: usize, on: bool) {
        self.state.damaged.set(member, on);
    }

    pub(crate) fn note_unknown_loss(&mut self, members: Slots) {
        self.state.unknown_loss |= members;
    }

    /// Whether the saved stale maps hold.
    pub(crate) fn set_clean(&mut self, on: bool) {
        (self.state.clean, self.state.blank) = (on, false);
    }

    /// Whether the hot zone's map does.
    pub(crate) fn set_zone_kept(&mut self, on: bool) {
        self.state.zone_kept = on;
    }

    /// Whether the write-intent maps do.
    pub(crate) fn set_tracked(&mut self, on: bool) {
        self.state.tracked = on;
    }

    /// Every replica moves or is lost. A held gear that is gone gives way to the next.
    pub(crate) fn relayout(&mut self, geometry: Geometry) {
        let (top, state) = (self.geometry.disks(), &mut *self.state);
        state.held = state
            .held
            .map(|held| if held == top { geometry.disks() } else { held })
            .and_then(|held| geometry.gears().find(|&gear| gear >= held));
        state.geometry = geometry;
        state.layout_generation = state.generation + 1;
        state.tracked = false;
    }

    /// Tells whether the report changes anything.
    pub(crate) fn follow_md(&mut self, report: Report) -> bool {
        let state = &mut *self.state;
        let before = (state.md, state.level);
        (state.md, state.level) = (state.md.after(report, state.level), report.level);
        before != (state.md, state.level)
    }

    pub(crate) fn configure(&mut self, settings: Settings) {
        self.state.settings = settings;
    }

    pub(crate) fn hold(&mut self, gear: Option<usize>) {
        self.state.held = gear;
    }

    pub(crate) fn schedule(&mut self, index: usize, window: Window) -> Result<(), Error> {
        let stored = self
            .state
            .windows
            .get_mut(index)
            .filter(|_| window.is_sound());
        *stored.ok_or(Error::BadWindow)? = window;
        Ok(())
    }

    /// Begins a round of a commit, and puts these disks' superblocks in `blocks`, in slot order.
    pub(crate) fn next_generation(&mut self, disks: Slots, blocks: &mut [u8], crc: Crc) {
        self.state.generation += 1;
        self.state.version = VERSION;
        for (disk, block) in each(disks).zip(blocks.chunks_exact_mut(BLOCK)) {
            if let Some(block) = block.first_chunk_mut() {
                self.state.slot = disk;
                self.state.encode(block, crc);
            }
        }
    }

    /// The last round has reached every working disk.
    pub(crate) fn reached_all(&mut self) {
        self.state.min_generation = self.state.generation;
        self.has_unrecorded_failure = false;
    }
}
