// SPDX-License-Identifier: GPL-2.0

//! Moves dirty data down: from the ucache to the ccache, and from there to the log.

use super::super::cblock::{pack, Label};
use super::super::lru::{List, Slot};
use super::super::platform::Platform;
use super::super::slices::{span, span_mut};
use super::super::store::frame::Cause;
use super::super::store::{Piece, PIECES};
use super::super::{Error, Result};
use super::task::Task;
use super::{Request, State};

/// The most cblocks that are appended in one hold of the lock.
const APPENDS_AT_A_TIME: usize = 16;

impl<P: Platform, R: Request> State<P, R> {
    pub(super) fn packs_due(&self) -> usize {
        self.store.failure.map_or(self.ucache.due(), |_| 0)
    }

    pub(super) fn is_write_behind_due(&self) -> bool {
        self.store.failure.is_none()
            && (self.bursting && self.ccache.lru.len(List::Pinned) > 0 || self.ccache.has_awaited())
    }

    /// Appends some of the dirty cblocks that are due, and says whether the log took any.
    fn write_behind(&mut self) -> Result<bool> {
        let before = self.timers.appends;
        while self.timers.appends - before < APPENDS_AT_A_TIME as u64 && self.is_write_behind_due()
        {
            let slot = self
                .ccache
                .lru
                .oldest(List::Pinned)
                .ok_or(Error::Internal)?;
            let found = self.ccache.get(slot)?;
            if !self.store.admits(found.bytes.len())? {
                break;
            }
            (self.store).put(
                found.block,
                found.piece,
                (found.cached.label, found.bytes),
                Cause::Written,
            )?;
            self.ccache.mark_clean(slot)?;
            self.timers.appends += 1;
        }
        Ok(self.timers.appends > before)
    }

    /// Makes a cblock dirty in the ccache, and says whether it could.
    fn try_insert(
        &mut self,
        block: u64,
        piece: Piece,
        label: Label,
        cblock: &[u8],
    ) -> Result<bool> {
        while !self.ccache.write(block, piece, label, cblock)? {
            self.bursting = true;
            if !self.write_behind()? {
                return Ok(false);
            }
        }
        self.counters.note_packed(label);
        self.bursting |= self.ccache.is_dirty_past(self.settings.dirty_percent);
        self.write_behind().map(|_| true)
    }
}

impl<P: Platform, R: Request> Task<'_, P, R> {
    /// Packs the ublock that `begin_packing` gave into the ccache: whole if all of it is there, and
    /// else its dirty parts as patches.
    pub(super) async fn pack(&mut self, output: &mut [u8], (slot, block): (Slot, u64)) {
        let packed = self.pack_pieces(output, slot, block).await;
        let ended = self.ucache.end_packing(slot, packed.is_ok());
        self.fail_on(packed.and(ended));
    }

    async fn pack_pieces(&mut self, output: &mut [u8], slot: Slot, block: u64) -> Result {
        let geometry = *self.store.geometry();
        let method = (self.settings.algorithm, geometry.shape().checksum);
        let ublock = self.ucache.touch(slot)?;
        let is_whole = ublock.valid == geometry.all_parts();
        let patches = Piece::patches(if is_whole { 0 } else { ublock.dirty });
        let bytes = ublock.bytes.take().ok_or(Error::Internal)?;
        let mut labels = [None; PIECES];
        let packed = self.with_codecs(|codecs| {
            for piece in is_whole.then_some(Piece::WHOLE).into_iter().chain(patches) {
                let (at, len) = piece.span(&geometry);
                let label = pack::<P>(
                    codecs,
                    method,
                    span(&bytes, at, len)?,
                    span_mut(output, at, len)?,
                )?;
                *labels.get_mut(piece.index()).ok_or(Error::Internal)? = Some(label);
            }
            Ok(())
        });
        self.ucache.touch(slot)?.bytes = Some(bytes);
        packed?;
        for (piece, label) in Piece::ALL.into_iter().zip(labels) {
            let Some(label) = label else { continue };
            let cblock = span(output, piece.span(&geometry).0, label.len as usize)?;
            self.unless_failed(|state| state.try_insert(block, piece, label, cblock))
                .await?;
        }
        Ok(())
    }

    /// Appends the dirty cblocks that are due, for as long as the device is open.
    pub(super) async fn write_behind_forever(mut self) {
        loop {
            let appended =
                self.idle_until(|state| Some(state.write_behind()).filter(|&it| it != Ok(false)));
            let appended = appended.await;
            self.fail_on(appended.map(|_| ()));
            self.unlocked(|| ());
        }
    }

    /// Hands the log every write that has completed.
    pub(super) async fn write_back(&mut self) -> Result {
        let (partial_writes, mark) = (self.space.partial_writes, self.ucache.await_dirty());
        self.unless_failed(|state| Ok(state.ucache.has_cleaned(mark)))
            .await?;
        let mark = self.ccache.await_dirty();
        self.unless_failed(|state| Ok(state.ccache.has_cleaned(mark)))
            .await?;
        self.space.stored_partial_writes = self.space.stored_partial_writes.max(partial_writes);
        Ok(())
    }
}
