// SPDX-License-Identifier: GPL-2.0

//! Frees segments by moving their live cblocks to the head of the log.
//!
//! A cblock moves as it is, with its checksum, so damage stays detectable. Capacity keeps live
//! bytes under 7/8 of the segments outside the reserve, so below the goal a victim always exists
//! whose blocks take less than the segment that they free.

use super::super::geometry::PAGE;
use super::super::platform::{Direction, Platform, Transfer};
use super::super::slices::span;
use super::super::{Error, Result};
use super::bat::{page_end, Place};
use super::frame::{Descriptor, Record};
use super::segments::Head;
use super::{covering, Store};

/// What the cleaner may need to move one victim.
const WORKING_SEGMENTS: u32 = 2;

/// What the cleaner may give up to empty a segment, if the disk will not read it.
#[derive(Clone, Copy, PartialEq, Eq)]
enum GiveUp {
    Nothing,
    Blocks,
    /// Pages of the BAT as well.
    Pages,
}

impl<P: Platform> Store<P> {
    /// Writers wait below mark 1. Background cleaning starts below mark 2, and aims for mark 3.
    fn watermark(&self, mark: u32) -> u32 {
        WORKING_SEGMENTS + mark * self.superblock.geometry.spare_segments()
    }

    /// Whether `clean` has work to do.
    pub fn wants_cleaning(&self) -> bool {
        self.may_clean && !self.failed && self.segments.free < self.watermark(2)
    }

    /// Takes one step of background cleaning.
    pub fn clean(&mut self) -> Result {
        let progressed = self.writing(|store| store.step(store.watermark(3)))?;
        self.may_clean &= progressed;
        Ok(())
    }

    /// Leaves the rest of the cleaning until after the next write.
    pub fn stop_cleaning(&mut self) {
        self.may_clean = false;
    }

    /// Cleans until `wanted` segments are free, and says whether they are.
    pub(super) fn free_up(&mut self, wanted: u32) -> Result<bool> {
        let goal = wanted.max(self.watermark(3));
        // Each victim gains a fair part of a segment, so only damaged counts can reach this limit.
        for _ in 0..256 * u64::from(goal) {
            if self.segments.free >= wanted || !self.step(goal)? {
                break;
            }
        }
        Ok(self.segments.free >= wanted)
    }

    /// Makes sure that a user's record leaves the cleaner room to work.
    pub(super) fn make_room(&mut self) -> Result {
        self.may_clean = true;
        let mut recounted = false;
        // Only damage needs a second round, and each round frees a segment of it.
        for _ in 0..=self.geometry().segments() {
            if self.free_up(self.watermark(1))? {
                return Ok(());
            }
            match self
                .segments
                .candidates(&self.bat.usage, self.log.head)
                .stuck
            {
                Some(victim) => self.evacuate(victim, &[GiveUp::Blocks, GiveUp::Pages])?,
                None if recounted => break,
                None => self.recount().map(|()| recounted = true)?,
            }
        }
        Err(Error::NoSpace)
    }

    /// Takes every segment's live bytes anew from the BAT, to drop the charges of lost entries.
    fn recount(&mut self) -> Result {
        // After this no page has charges left to release, and the cache has room for lost pages.
        self.checkpoint()?;
        (0..self.geometry().segments()).try_for_each(|it| self.bat.usage.set_live(it, 0))?;
        let mut from = 0;
        while let Some((block, entry)) = self.next_stored(from) {
            from = block + 1;
            match entry.map(Some).or_else(|_| self.bat.get_or_give_up(block)) {
                Err(Error::Damaged) => {}
                place => self.bat.account(place?, u32::saturating_add)?,
            }
        }
        Ok(())
    }

    /// Empties a segment, or frees those that are empty. Says whether either was possible.
    fn step(&mut self, goal: u32) -> Result<bool> {
        let candidates = self.segments.candidates(&self.bat.usage, self.log.head);
        let free = self.segments.free;
        let enough = free + candidates.emptied >= goal || free < WORKING_SEGMENTS;
        // A victim that gets stuck takes room and frees none, so the last room is kept to finish it.
        let has_room = free >= WORKING_SEGMENTS || candidates.stuck.is_none();
        match candidates.victim {
            Some(victim) if has_room && (!enough || candidates.emptied == 0) => {
                self.evacuate(victim, &[GiveUp::Nothing])?
            }
            _ if candidates.emptied > 0 => self.checkpoint()?,
            _ => return Ok(false),
        }
        Ok(true)
    }

    /// Moves a victim's blocks. While any are left, it sweeps with each of `sweeps` in turn.
    fn evacuate(&mut self, victim: u32, sweeps: &[GiveUp]) -> Result {
        self.log.drain()?;
        let mut buffer = self.cleaner_buffer.take().ok_or(Error::Internal)?;
        let outcome = self.move_frames(victim, &mut buffer).and_then(|()| {
            (sweeps.iter()).try_for_each(|&give_up| match self.bat.usage.live(victim) {
                0 => Ok(()),
                _ => self.sweep(victim, &mut buffer, give_up),
            })
        });
        self.cleaner_buffer = Some(buffer);
        self.counters.cleaned_segments += 1;
        outcome?;
        if self.bat.usage.live(victim) > 0 {
            // The read may succeed later, so the block stays where it is.
            self.platform.log(format_args!(
                "segment {victim} is unreadable and cannot be cleaned"
            ));
            self.segments.mark_stuck(victim);
            self.may_clean = false;
        }
        // Replay would take a cblock that was already damaged for a tear, and drop what follows it.
        if core::mem::take(&mut self.moved_damage) {
            self.checkpoint()?;
        }
        Ok(())
    }

    /// Moves what the victim's own records lead to.
    fn move_frames(&mut self, victim: u32, buffer: &mut P::Transfer) -> Result {
        let geometry = self.superblock.geometry;
        let mut head = Head {
            segment: victim,
            ..Head::default()
        };
        // The bytes of `buffer` from `at` up to `end` are those of the disk from `head` on.
        let (mut at, mut end) = (0, 0);
        while self.bat.usage.live(victim) > 0 && head.has_room(&geometry) {
            let offset = head.offset(&geometry);
            let first_page = span(buffer, at, PAGE.min(end - at))?;
            let found = Descriptor::scan::<P>(first_page).find(|frame| frame.offset == offset);
            let Some(frame) = found.filter(|frame| frame.len <= end - at) else {
                let fresh = at == 0 && end > 0;
                (at, end) = (0, head.room(&geometry));
                if fresh || buffer.run(Direction::Read, offset, end).is_err() {
                    break;
                }
                continue;
            };
            let bytes = buffer.get_mut(at..).ok_or(Error::Internal)?;
            if frame.repair::<P>(bytes, &geometry).is_err() {
                break;
            }
            for index in 0..frame.records {
                if let Ok((Record::Block(block, place), cblock)) =
                    frame.record(bytes, index, &geometry)
                {
                    if self.bat.get(block) == Ok(Some(place)) {
                        self.relocate(block, place, cblock)?;
                    }
                }
            }
            head = head.after(frame.len);
            at += frame.len;
        }
        Ok(())
    }

    /// Searches the whole BAT for what a damaged victim still holds.
    fn sweep(&mut self, victim: u32, buffer: &mut P::Transfer, give_up: GiveUp) -> Result {
        let geometry = self.superblock.geometry;
        let (mut from, mut stuck) = (0, false);
        while let Some((block, entry)) = self.next_stored(from) {
            from = block + 1;
            let entry = match entry {
                Err(_) if give_up == GiveUp::Pages && self.bat.is_unread(block) => {
                    self.checkpoint_if_due()?;
                    self.bat.get_or_give_up(block)
                }
                Err(_) if self.bat.is_unread(block) => {
                    (stuck, from) = (true, page_end(block));
                    continue;
                }
                entry => entry.map(Some),
            };
            match entry {
                Ok(Some(place)) if geometry.segment_of(place.offset, 0) == Some(victim) => {
                    stuck |= !self.move_block(block, place, buffer, give_up)?;
                }
                Ok(_) | Err(Error::Damaged) => {}
                Err(error) => return Err(error),
            }
        }
        match stuck {
            true => Ok(()),
            // Whatever is left was charged to entries that have been lost.
            false => self.bat.usage.set_live(victim, 0),
        }
    }

    /// Reads one cblock and moves it, or gives it up. Says whether it has left its segment.
    fn move_block(
        &mut self,
        block: u64,
        place: Place,
        buffer: &mut P::Transfer,
        give_up: GiveUp,
    ) -> Result<bool> {
        let (extent, at) = covering(place);
        let mut read = || buffer.run(Direction::Read, extent.offset, extent.len);
        if read().is_err() {
            if give_up == GiveUp::Nothing {
                return Ok(false);
            }
            self.bat.check_disk()?;
            if read().is_err() {
                self.checkpoint_if_due()?;
                return self.bat.lose(block).map(|()| true);
            }
        }
        self.relocate(block, place, span(buffer, at, place.label.len as usize)?)?;
        Ok(true)
    }

    fn relocate(&mut self, block: u64, place: Place, cblock: &[u8]) -> Result {
        self.counters.moved_bytes += cblock.len() as u64;
        self.record(cblock, |offset| {
            Record::Block(block, Place { offset, ..place })
        })?;
        self.moved_damage |= P::crc32c(cblock) != place.label.crc;
        Ok(())
    }
}
