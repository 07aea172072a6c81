// SPDX-License-Identifier: GPL-2.0

//! Checkpoints: the stale maps on the disks. With the write-intent maps they cover every difference
//! between a member and its replicas, and after a clean stop they do so alone.
//!
//! A checkpoint has a coarse map, and the checksum of the whole one. That lies in the disk's space for
//! a journal, unless the disk holds the journal.
//!
//! It also has a checksum of both ends of its member. md updates its superblock there before it writes
//! anything else, so after a clean stop that shows a member that was written without the module.

use super::super::address::{DiskOffset, MemberOffset};
use super::super::codec::{seal, unseal, Reader, Writer};
use super::super::gate::INTENT_WORDS;
use super::super::layout::{Place, BLOCK, STALE_MAP_OFFSET};
use super::super::md::END_BYTES;
use super::super::slots::{each, has, only, those, Slots};
use super::super::stale::region_bytes;
use super::{on_each, part, Coarse, Error, Platform, Set, Task, SPARE, WINDOW};
use core::sync::atomic::Ordering::SeqCst;

const COARSE_WORDS: usize = 1024;
const CHECKPOINT_BYTES: usize = COARSE_WORDS * 8 + BLOCK;
/// A member that has had no write for this long gets a checkpoint, so that a crash costs it nothing.
const QUIET_MS: u64 = 60_000;

impl<P: Platform> Set<P> {
    /// Those of these members that have been written or copied since their last checkpoints.
    pub(super) fn uncheckpointed(&self, members: Slots) -> Slots {
        let has_changed = |member| {
            !self.intent(member).is_empty() || !self.coarse(member, Coarse::Copied).is_empty()
        };
        those(members & self.guarded(), |member| {
            self.state.tracked && has_changed(member)
        })
    }

    pub(super) fn due_checkpoints(&self, now_ms: u64) -> Slots {
        let members = self.guarded() & self.power.spinning();
        let quiet = those(members, |member| {
            self.replicas.quiet_ms(member, now_ms) >= QUIET_MS
        });
        self.uncheckpointed(quiet)
    }

    fn coarse_region_bytes(&self) -> u64 {
        region_bytes(self.geometry().member_bytes(), 64 * COARSE_WORDS as u64)
    }

    fn whole_map_place(&self, disk: usize) -> Place {
        Place {
            disk,
            offset: DiskOffset(self.geometry().journal_offset()),
        }
    }
}

impl<P: Platform> Task<'_, P> {
    /// Stores these members' stale maps, and then clears their write-intent maps. Their disks spin, and
    /// none is on its way to the direct route. After an error the old maps still hold.
    pub(super) async fn checkpoint(&mut self, members: Slots) {
        let (members, losses, now_ms) = (
            self.uncheckpointed(members),
            self.caches.losses,
            self.now_ms(),
        );
        if members == Slots::NONE {
            return;
        }
        each(members).for_each(|member| self.replicas.note_change(member, now_ms));
        // A disk that is being restarted does not spin, and may have lost copies.
        let disks = self.power.spinning() | self.caches.unflushed();
        // A slow disk is met here, before any member waits.
        let flushed = self.flush_disks(disks).await;
        self.await_md_flushes(disks).await;
        for member in each(members).filter(|_| flushed.is_ok()) {
            // A held member's disk takes no write, and its reads may go on.
            let direct = only(member) & self.awake();
            self.pause_members(direct).await;
            // A disk whose failure is not yet recorded could come back without its copies.
            if self.flush_paused(only(member)).await.is_ok() && !self.state.has_unrecorded_failure()
            {
                self.await_md_flushes(direct).await;
                let is_stored = self.store_checkpoint(member, 0).await.is_ok()
                    && self.flush_disks(only(member)).await.is_ok();
                if is_stored && self.state.tracked && self.caches.losses == losses {
                    self.coarse(member, Coarse::Copied).clear();
                    // The next write finds out if the sector is bad.
                    let _ = self.clear_intent(member).await;
                }
            }
            self.resume_members(direct);
        }
    }

    /// Sets every gate up from the stale maps, and notes whether a recovery may trust the result. No
    /// write may be in flight, every copy must be durable, and a commit must follow.
    pub(super) async fn reset_tracking(&mut self) {
        let (mut is_tracked, losses) = (self.guarded() != Slots::NONE, self.caches.losses);
        for member in each(self.guarded()) {
            is_tracked &= self.store_checkpoint(member, 0).await.is_ok();
        }
        is_tracked = is_tracked
            && self.flush_disks(self.guarded()).await.is_ok()
            && self.caches.losses == losses;
        for member in each(self.guarded()) {
            self.coarse(member, Coarse::Copied).clear();
            is_tracked = is_tracked && self.clear_intent(member).await.is_ok();
        }
        self.state.set_tracked(is_tracked);
        let unguarded = self.all()
            & !(if is_tracked {
                self.guarded()
            } else {
                Slots::NONE
            });
        self.fill_intents(unguarded);
    }

    /// The checkpoint of a clean stop. A flush must follow.
    pub(super) async fn store_final_checkpoint(&mut self, member: usize) -> Result<(), Error> {
        let ends = self.checksum_ends(member).await?;
        self.store_checkpoint(member, ends).await
    }

    async fn store_checkpoint(&mut self, member: usize, ends: u64) -> Result<(), Error> {
        let whole = self.store_whole_map(member).await;
        let (set, region_bytes) = (&*self.set, self.coarse_region_bytes());
        let (stale, partial) = (set.stale(member), set.coarse(member, Coarse::Partial));
        seal(
            part(&mut self.buffer, SPARE, CHECKPOINT_BYTES)?,
            P::crc32c,
            |out| {
                (0..COARSE_WORDS).for_each(|at| out.u64(stale.coarse_word(at, region_bytes)));
                out.u64(ends);
                out.u32(whole.map_or(0, |_| stale.words.len() as u32));
                out.u32(whole.unwrap_or(0));
                (0..INTENT_WORDS).for_each(|at| out.u64(partial.word(at)));
            },
        );
        self.write_from(
            on_each(only(member), STALE_MAP_OFFSET),
            SPARE,
            CHECKPOINT_BYTES,
        )
        .await
    }

    /// The length of a member's whole map on the disk, if there is room for it.
    fn whole_map_bytes(&self, member: usize) -> Option<usize> {
        let len = (self.stale(member).words.len() * 8).next_multiple_of(BLOCK);
        let fits = len <= self.window_bytes() && len as u64 <= self.geometry().journal_bytes();
        (fits && !self.geometry().is_hot()).then_some(len)
    }

    /// Gives its checksum, or `None` if the coarse map is as good or must do.
    async fn store_whole_map(&mut self, member: usize) -> Option<u32> {
        let (len, stale) = (self.whole_map_bytes(member)?, self.set.stale(member));
        let is_finer = stale.region_bytes < self.set.coarse_region_bytes() && !stale.is_empty();
        (is_finer && !has(self.set.state.mirrors, member)).then_some(())?;
        let bytes = part(&mut self.buffer, WINDOW, len).ok()?;
        let mut out = Writer(bytes);
        (0..len / 8).for_each(|at| out.u64(stale.word(at)));
        let crc = P::crc32c(bytes);
        let place = core::iter::once(self.whole_map_place(member));
        self.write_from(place, WINDOW, len).await.ok().map(|()| crc)
    }

    /// Marks as stale what a member's checkpoint does. Fails if it is damaged, or after a clean stop
    /// if the member has changed since.
    pub(super) async fn load_checkpoint(&mut self, disk: usize) -> Result<(), Error> {
        let ends = match self.state.clean {
            true => Some(self.checksum_ends(disk).await?),
            false => None,
        };
        self.read_into(
            Place {
                disk,
                offset: STALE_MAP_OFFSET,
            },
            SPARE,
            CHECKPOINT_BYTES,
        )
        .await?;
        let Reader(stored) =
            unseal(part(&mut self.buffer, SPARE, CHECKPOINT_BYTES)?, P::crc32c).ok_or(Error::Io)?;
        let mut input = Reader::at(stored, COARSE_WORDS * 8);
        let (stored_ends, words, crc) = (input.u64(), input.u32() as usize, input.u32());
        if ends.is_some_and(|ends| ends != stored_ends) {
            self.set.platform.log(format_args!(
                "member {disk} may have been written without the module: building its replicas anew"
            ));
            return Err(Error::Io);
        }
        let partial = self.set.coarse(disk, Coarse::Partial);
        partial
            .words
            .iter()
            .for_each(|word| word.store(input.u64(), SeqCst));
        if words == self.stale(disk).words.len() && self.load_whole_map(disk, crc).await.is_some() {
            return Ok(());
        }
        let mut input = Reader::at(&self.buffer, SPARE);
        let (region_bytes, member_bytes) =
            (self.coarse_region_bytes(), self.geometry().member_bytes());
        for at in 0..COARSE_WORDS {
            self.stale(disk)
                .mark_coarse(at, input.u64(), region_bytes, member_bytes);
        }
        Ok(())
    }

    async fn load_whole_map(&mut self, member: usize, crc: u32) -> Option<()> {
        let len = self.whole_map_bytes(member)?;
        self.read_into(self.whole_map_place(member), WINDOW, len)
            .await
            .ok()?;
        let bytes = self
            .buffer
            .get(WINDOW..WINDOW + len)
            .filter(|bytes| P::crc32c(bytes) == crc)?;
        let mut input = Reader(bytes);
        self.stale(member)
            .words
            .iter()
            .for_each(|word| _ = word.fetch_or(input.u64(), SeqCst));
        Some(())
    }

    async fn checksum_ends(&mut self, member: usize) -> Result<u64, Error> {
        let mut sums = 0;
        for offset in [
            MemberOffset::START,
            self.geometry().member_end().saturating_sub(END_BYTES),
        ] {
            self.read_into(Place::native(member, offset), SPARE, END_BYTES as usize)
                .await?;
            let sum = P::crc32c(part(&mut self.buffer, SPARE, END_BYTES as usize)?);
            sums = (sums << 32) | u64::from(sum);
        }
        Ok(sums)
    }
}
