// SPDX-License-Identifier: GPL-2.0

//! Frees segments by moving their live cblocks to the head of the log.
//!
//! A cblock moves as it is, with its checksum, so damage stays detectable. Capacity keeps live
//! bytes under 29/32 of the segments outside the reserve, so below the goal a victim always exists
//! whose blocks take less than the segment that they free.
//!
//! A victim's own records say what it holds, so the work follows the victim and not the table.

use super::super::io;
use super::super::platform::Platform;
use super::super::slices::span;
use super::super::store::frame::{Cause, Descriptor, Record};
use super::super::store::leaf::{blocks_of, leaf_of};
use super::super::store::log::Obstacle;
use super::super::store::pages::Batch;
use super::super::store::root::Root;
use super::super::store::segments::Head;
use super::super::store::window::Window;
use super::super::store::{Checkpoint, Entry, Piece, WORKING_SEGMENTS};
use super::super::{Error, Result};
use super::chore::{Buffers, Chore, Unreadable, FEW_LEAVES};
use super::task::Task;
use super::{Request, State};
use core::pin::pin;

/// Each victim gains a fair part of a segment, so only damaged counts need more steps than this
/// for each segment of the goal.
const STEPS_PER_SEGMENT: u32 = 256;

/// A piece as the cleaner found it.
type Found = (u64, Piece, Entry);

fn piece_of<'a, P: Platform>(
    window: &'a Window<P>,
    frame: &Descriptor,
    index: usize,
) -> Option<(Found, &'a [u8])> {
    match window.record(frame, index).ok()? {
        (Record::Piece(.., Cause::Warm { .. }) | Record::Zeros(..), _) | (_, []) => None,
        (Record::Piece(block, piece, entry, _), cblock) => Some(((block, piece, entry), cblock)),
    }
}

impl<P: Platform, R: Request> State<P, R> {
    /// What brings `goal` free segments nearer, if anything does.
    pub(super) fn cleaning_step(&mut self, goal: u32) -> Option<Chore> {
        let (candidates, free) = (self.store.candidates(), self.store.free_segments());
        let enough = free + candidates.emptied >= goal || free < WORKING_SEGMENTS;
        // A victim that gets stuck takes room and frees none, so the last room is kept to finish it.
        let has_room = free >= WORKING_SEGMENTS || candidates.stuck.is_none();
        self.store.steps = self.store.steps.saturating_add(1);
        match candidates.victim {
            _ if self.store.steps / STEPS_PER_SEGMENT > goal => None,
            Some(victim) if has_room && (!enough || candidates.emptied == 0) => {
                Some(Chore::Evacuate(victim, Unreadable::Stays))
            }
            _ if self.store.table.owing() > 0 => Some(Chore::Checkpoint(Checkpoint::Plain)),
            _ => (candidates.emptied > 0).then_some(Chore::Release),
        }
    }

    /// A writer waits, and only damage can be why cleaning is of no use. This gives up the least that
    /// will do. The whole table is read only if part of it, or all of a frame's records, is lost.
    pub(super) fn last_resort(&mut self) -> Result<Chore> {
        let victim = self.store.candidates().stuck;
        let tried = self
            .upkeep
            .resort
            .filter(|&(last, _)| last == victim)
            .map_or(0, |(_, tried)| tried);
        (self.upkeep.resort, self.store.steps) = (Some((victim, tried + 1)), 0);
        match (victim, tried) {
            (Some(victim), 0) => Ok(Chore::Evacuate(victim, Unreadable::IsGivenUp)),
            (Some(_), 1) | (None, 0) => Ok(Chore::Checkpoint(Checkpoint::Recount)),
            (Some(victim), 2) => Ok(Chore::Sweep(victim)),
            _ => Err(Error::NoSpace),
        }
    }
}

/// These give `NoSpace` if the log needs a checkpoint. They can then be started again.
impl<P: Platform, R: Request> Task<'_, P, R> {
    /// Moves what the victim's records lead to.
    pub(super) async fn evacuate(
        &mut self,
        window: &mut Window<P>,
        buffers: &mut Buffers<P>,
        victim: u32,
        unreadable: Unreadable,
    ) -> Result {
        // It may have been freed since it was chosen, and the log's own must never become stuck.
        if victim == self.store.log.head.segment || Some(victim) == self.store.log.head.next {
            return Ok(());
        }
        let (platform, geometry) = (self.platform(), *self.store.geometry());
        self.unless_failed(|state| Ok(!state.store.log.is_writing(victim, &geometry)))
            .await?;
        self.store.counters.cleaned_segments += 1;
        window.reset(geometry);
        let mut head = Head::default().moved_to(victim);
        while self.store.live_bytes_in(victim) > 0 && head.has_room(&geometry) {
            let found = self.io(pin!(window.find(platform, head, |_| true))).await?;
            if let Some(frame) = found {
                if self.unlocked(|| window.repair(&frame)).is_ok() {
                    self.move_frame(window, buffers, &frame, unreadable).await?;
                }
                head = head.after(frame.len, &geometry);
                continue;
            }
            if window.is_dead()
                && self
                    .io(pin!(Root::check_disk(
                        platform,
                        &geometry,
                        &mut buffers.cblock
                    )))
                    .await
                    .is_err()
            {
                break;
            }
            // Both ends of a frame are gone. The next that can be found goes on.
            let distances = window
                .scan()
                .filter_map(|it| it.offset.checked_sub(head.offset(&geometry)));
            let skipped = distances
                .filter(|&it| it > 0)
                .fold(head.room(&geometry) as u64, u64::min);
            head = head.after(skipped as usize, &geometry);
        }
        if self.store.live_bytes_in(victim) > 0 {
            // The read may succeed later, so the block stays where it is.
            platform.log(format_args!(
                "segment {victim} is unreadable and cannot be cleaned"
            ));
            self.store.segments.mark_stuck(victim);
            self.store.may_clean = false;
        }
        Ok(())
    }

    async fn move_frame(
        &mut self,
        window: &Window<P>,
        buffers: &mut Buffers<P>,
        frame: &Descriptor,
        unreadable: Unreadable,
    ) -> Result {
        let mut next = 0;
        while next < frame.records {
            // The leaves of many records are read together.
            let first = next;
            buffers.input.clear();
            while next < frame.records && buffers.input.leaf(FEW_LEAVES - 1).is_none() {
                let leaf = piece_of(window, frame, next).map(|((block, ..), _)| leaf_of(block));
                let is_new = |leaf: &u32| buffers.input.pages().all(|page| page.number != *leaf);
                if let Some(leaf) = leaf
                    .filter(|&it| !self.store.table.is_at_hand(it))
                    .filter(is_new)
                {
                    self.store.table.add_leaf(&mut buffers.input, leaf)?;
                }
                next += 1;
            }
            self.io(pin!(buffers.input.read(self.platform()))).await;
            let mut unread = [None; FEW_LEAVES];
            for (index, unread) in unread.iter_mut().enumerate() {
                let Some(leaf @ ([bat, _], _)) = buffers.input.leaf(index) else {
                    break;
                };
                *unread = self.store.table.offer(leaf).err().map(|_| bat.number);
            }
            for (found, cblock) in (first..next).filter_map(|index| piece_of(window, frame, index))
            {
                let (block, _, entry) = found;
                if unread.contains(&Some(leaf_of(block)))
                    && self.store.table.lookup(block).is_none()
                {
                    continue;
                }
                let place = entry.place(self.store.geometry())?.ok_or(Error::Internal)?;
                match (
                    self.is_live(&mut buffers.input, found).await,
                    window.has_cblock(place),
                    unreadable,
                ) {
                    (true, true, _) => {
                        self.relocate(&mut buffers.input, found, Some(cblock))
                            .await?
                    }
                    (true, false, Unreadable::IsGivenUp) => self.rescue(buffers, found).await?,
                    _ => {}
                }
            }
        }
        Ok(())
    }

    async fn is_live(&mut self, leaves: &mut Batch<P>, (block, piece, entry): Found) -> bool {
        self.mapping(leaves, block)
            .await
            .is_ok_and(|it| it.get(piece) == entry)
    }

    /// Waits until the log takes a record, whatever users have to wait for.
    async fn reserve(&mut self, len: usize) -> Result {
        self.unless_failed(|state| match state.store.prepare(len)? {
            Some(Obstacle::Checkpoint) => Err(Error::NoSpace),
            obstacle => Ok(obstacle.is_none()),
        })
        .await
    }

    /// Appends a cblock anew or, if there is none, gives its piece up. A user may have come first.
    async fn relocate(
        &mut self,
        leaves: &mut Batch<P>,
        found: Found,
        cblock: Option<&[u8]>,
    ) -> Result {
        let ((block, piece, entry), geometry) = (found, *self.store.geometry());
        let label = entry.place(&geometry)?.ok_or(Error::Internal)?.label;
        let checksum = geometry.shape().checksum;
        let damaged =
            self.unlocked(|| cblock.is_some_and(|it| checksum.of::<P>(it) != label.checksum));
        while self.is_live(leaves, found).await {
            self.reserve(label.len as usize).await?;
            if self
                .store
                .table
                .lookup(block)
                .is_some_and(|it| it.get(piece) == entry)
            {
                let Some(cblock) = cblock else {
                    let offset = block * geometry.ublock_bytes() as u64;
                    self.platform().log(format_args!(
                        "at byte {offset}: an unreadable block is given up"
                    ));
                    return self.store.lose(block, piece);
                };
                self.store.counters.moved_bytes += cblock.len() as u64;
                return self
                    .store
                    .put(block, piece, (label, cblock), Cause::Moved { damaged });
            }
        }
        Ok(())
    }

    /// Reads one cblock and moves it, or gives it up.
    async fn rescue(&mut self, buffers: &mut Buffers<P>, found: Found) -> Result {
        let (platform, geometry) = (self.platform(), *self.store.geometry());
        let place = found.2.place(&geometry)?.ok_or(Error::Internal)?;
        let (extent, at) = place.covering();
        let buffer = &mut buffers.cblock;
        let read_twice = async {
            if io::read(platform, buffer, extent.offset, extent.len)
                .await
                .is_ok()
            {
                return Ok(Ok(()));
            }
            Root::check_disk(platform, &geometry, buffer).await?;
            Ok(io::read(platform, buffer, extent.offset, extent.len).await)
        };
        let read = self.io(pin!(read_twice)).await?;
        let cblock = span(&buffers.cblock, at, place.label.len as usize)?;
        self.relocate(&mut buffers.input, found, read.ok().map(|()| cblock))
            .await
    }

    /// Searches the table for what a victim holds that no record leads to.
    pub(super) async fn sweep(&mut self, buffers: &mut Buffers<P>, victim: u32) -> Result {
        let geometry = *self.store.geometry();
        for leaf in 0..geometry.leaves() {
            if self.store.live_bytes_in(victim) == 0 {
                break;
            }
            for block in blocks_of(leaf).take_while(|&block| block < geometry.shape().blocks) {
                let is_blank = self.store.table.is_blank(leaf);
                let Some(mapping) =
                    (self.mapping(&mut buffers.input, block).await.ok()).filter(|_| !is_blank)
                else {
                    break;
                };
                for (piece, entry) in mapping.each() {
                    if entry
                        .located(&geometry)
                        .is_ok_and(|it| it.is_some_and(|(_, segment)| segment == victim))
                    {
                        self.rescue(buffers, (block, piece, entry)).await?;
                    }
                }
            }
            self.unlocked(|| ());
        }
        Ok(())
    }
}
