// SPDX-License-Identifier: GPL-2.0

//! Replaces a disk that still works: copies it to the one in [`INCOMING_SLOT`] while it serves md, and
//! then swaps the two under its member. Until then the successor has no superblock, so a crash only ends
//! the copy.
//!
//! The member's stale map says what is left to copy. The set stays in top gear, where no replica is read.

use super::super::address::{DiskOffset, MemberOffset};
use super::super::layout::{piece_len, Place, BLOCK, INCOMING_SLOT};
use super::super::lost::LostRanges;
use super::super::meter::SAMPLE_MS;
use super::super::schedule::command;
use super::super::slots::{has, only, Slots};
use super::status::CopyStatus;
use super::{part, Error, Platform, Reason, Set, Task, WINDOW};
use crate::engine::common::io::{Action, Command};
use core::iter::once;

/// md's requests for the member wait while the last of it is copied, which is at most this much.
const LAST_BYTES: u64 = 64 << 20;
/// What one step takes on while users need the disks. The copy then rests for as long as it works.
const BUSY_BYTES: usize = 2 << 20;

#[derive(Default)]
pub(super) struct Replacement {
    pub(super) copy: Option<DiskCopy>,
    /// What the copy could not read.
    losses: LostRanges,
}

#[derive(Clone, Copy)]
pub(super) struct DiskCopy {
    slot: usize,
    /// The rest of the region that is being copied, whose mark has been cleared.
    next: MemberOffset,
    end: MemberOffset,
    /// The last pass has left little.
    is_ready: bool,
    due_ms: u64,
}

impl<P: Platform> Set<P> {
    pub(super) fn copy_status(&self) -> Option<CopyStatus> {
        self.replacement.copy.map(|copy| CopyStatus {
            slot: copy.slot,
            left_bytes: self.stale(copy.slot).bytes() + (copy.end - copy.next),
            is_ready: copy.is_ready,
        })
    }

    fn is_nearly_copied(&self, copy: &DiskCopy) -> bool {
        copy.is_ready && self.stale(copy.slot).bytes() <= LAST_BYTES
    }

    /// The slot that is being copied.
    pub fn copied_slot(&self) -> Option<usize> {
        self.replacement.copy.map(|copy| copy.slot)
    }

    pub(super) fn check_no_copy(&self) -> Result<(), Error> {
        self.copied_slot()
            .map_or(Ok(()), |slot| Err(Error::Copying { slot }))
    }
}

impl<P: Platform> Task<'_, P> {
    /// Begins to copy a working disk to the one in [`INCOMING_SLOT`].
    pub async fn begin_copy(&mut self, slot: usize) -> Result<(), Error> {
        self.prepare_incoming()?;
        if !has(self.geometry().members(), slot) {
            return Err(Error::NoSuchSlot);
        }
        self.geometry()
            .check_size(slot, self.platform.size_bytes(INCOMING_SLOT).unwrap_or(0))?;
        // No checkpoint may take the cleared marks for fresh replicas.
        self.stop_tracking().await;
        self.stale(slot)
            .mark(MemberOffset::START, self.geometry().member_bytes());
        self.replacement.copy = Some(DiskCopy {
            slot,
            next: MemberOffset::START,
            end: MemberOffset::START,
            is_ready: false,
            due_ms: 0,
        });
        self.shift.set_reason(Reason::Replace);
        self.platform
            .log(format_args!("copying disk {slot} to its successor"));
        Ok(())
    }

    /// Leaves the old disk in its slot.
    pub fn cancel_copy(&mut self) {
        if let Some(DiskCopy { slot, .. }) = self.replacement.copy.take() {
            self.platform
                .log(format_args!("the copy of disk {slot} is given up"));
            self.stale(slot)
                .mark(MemberOffset::START, self.geometry().member_bytes());
            // Those that the copy found unreadable are still the old disk's own to report.
            self.replacement.losses = Default::default();
        }
    }

    /// Does a step, and says how long to wait before the next.
    pub(super) async fn advance_copy(&mut self) -> u32 {
        let began_ms = self.now_ms();
        let Some(copy) = self
            .replacement
            .copy
            .filter(|copy| !self.is_nearly_copied(copy))
        else {
            return SAMPLE_MS;
        };
        if began_ms < copy.due_ms {
            return (copy.due_ms - began_ms) as u32;
        }
        let yields = self.should_yield();
        match self
            .copy_run(if yields {
                BUSY_BYTES
            } else {
                self.window_bytes()
            })
            .await
        {
            Ok(is_pass_over) => {
                let is_ready = is_pass_over && self.stale(copy.slot).bytes() <= LAST_BYTES;
                let due_ms = if yields {
                    2 * self.now_ms() - began_ms
                } else {
                    0
                };
                self.replacement
                    .copy
                    .iter_mut()
                    .for_each(|copy| (copy.is_ready, copy.due_ms) = (is_ready, due_ms));
            }
            Err(_) => self.cancel_copy(),
        }
        0
    }

    /// Copies the rest, and lets `swap` exchange the two disks. Gives false if the copy is not ready.
    pub async fn finish_copy(&mut self, swap: impl FnOnce(&mut P)) -> Result<bool, Error> {
        let Some(DiskCopy { slot, .. }) = self
            .replacement
            .copy
            .filter(|copy| self.is_nearly_copied(copy))
        else {
            return Ok(false);
        };
        let zone = self.inherited_zone(self.state.geometry).await?;
        self.pause_for_layout().await;
        if let Err(error) = self.copy_rest(slot).await {
            self.cancel_copy();
            self.resume_members(Slots::ALL);
            return Err(error);
        }
        self.replacement.copy = None;
        swap(&mut self.platform);
        // All that md wrote is durable on the successor.
        self.trust_cache(slot);
        self.state.begin_epoch(Slots::NONE);
        self.state.note_new_devices();
        self.take_layout(self.state.geometry, zone);
        self.take_load(slot);
        let losses = core::mem::take(&mut self.replacement.losses);
        losses
            .ranges()
            .iter()
            .for_each(|range| self.lose(slot, range.clone()));
        self.store_lost(only(slot), only(slot)).await;
        self.commit_once(only(slot)).await;
        self.load_ledger(slot).await;
        self.store_layout().await;
        if self.is_failed(slot) {
            // The old disk is whole, and may be the only copy.
            return Err(Error::Io);
        }
        if self.erase_superblocks(INCOMING_SLOT).await.is_err() {
            self.platform.log(format_args!(
                "the old disk {slot} keeps its label: unplug it"
            ));
        }
        self.platform.log(format_args!("disk {slot} is replaced"));
        Ok(true)
    }

    /// Were its successor ever to fail, the old disk would pass for that one come back.
    async fn erase_superblocks(&mut self, disk: usize) -> Result<(), Error> {
        let size_bytes = self.platform.size_bytes(disk).ok_or(Error::Io)?;
        part(&mut self.buffer, WINDOW, BLOCK)?.fill(0);
        let writes = self
            .geometry()
            .superblock_offsets(size_bytes)
            .map(|offset| {
                let offset = DiskOffset(offset);
                command(Action::WriteFua, Place { disk, offset }, WINDOW, BLOCK)
            });
        self.submit_plainly(writes.into_iter()).await
    }

    async fn copy_rest(&mut self, slot: usize) -> Result<(), Error> {
        while self.copy_status().is_some_and(|copy| copy.left_bytes > 0) {
            self.copy_run(self.window_bytes()).await?;
        }
        self.submit_plainly(once(Command::flush(INCOMING_SLOT)))
            .await?;
        self.await_own_io().await;
        // A flush of md's that the old disk has failed is yet to be served, and is about that disk.
        let is_flushing = self.gates(only(slot)).any(|gate| gate.cache.is_flushing());
        (self.state.failed == Slots::NONE && !is_flushing)
            .then_some(())
            .ok_or(Error::Degraded)
    }

    /// Copies up to `bytes` that lie together, and tells whether the pass has ended instead.
    async fn copy_run(&mut self, bytes: usize) -> Result<bool, Error> {
        let (mut copy, member_end) = (
            self.replacement.copy.ok_or(Error::NotFailed)?,
            self.geometry().member_end(),
        );
        let stale = self.stale(copy.slot);
        if copy.next == copy.end {
            let start = stale.first_from(copy.end);
            (copy.next, copy.end) = (start.unwrap_or_default(), start.unwrap_or_default());
            if start.is_none() {
                self.replacement.copy = Some(copy);
                return Ok(true);
            }
        }
        // A mark is cleared before its region is read, so that a write meanwhile sets it again.
        while copy.end - copy.next < bytes as u64 && copy.end < member_end && stale.any(copy.end, 1)
        {
            stale.unmark(copy.end, 1);
            copy.end = member_end.min(copy.end + stale.region_bytes);
        }
        let (offset, len) = (copy.next, (copy.end - copy.next).min(bytes as u64) as usize);
        copy.next += len as u64;
        self.replacement.copy = Some(copy);
        self.read_for_copy(copy.slot, offset, len).await?;
        let write = command(
            Action::Write,
            Place::native(INCOMING_SLOT, offset),
            WINDOW,
            len,
        );
        self.submit_plainly(once(write)).await.map(|()| false)
    }

    /// Reads into the window. What the old disk cannot give is lost on the new one, so md repairs it.
    async fn read_for_copy(
        &mut self,
        slot: usize,
        offset: MemberOffset,
        len: usize,
    ) -> Result<(), Error> {
        self.replacement
            .losses
            .remove(offset..offset + len as u64)?;
        if self
            .read_into(Place::native(slot, offset), WINDOW, len)
            .await
            .is_ok()
        {
            return Ok(());
        }
        self.probe(only(slot)).await;
        let (mut done, mut careful_until) = (0, 0);
        while done < len && !self.is_failed(slot) {
            let at = offset + done as u64;
            let step = if done < careful_until {
                BLOCK
            } else {
                piece_len(at, (len - done) as u64)
            };
            if self
                .read_into(Place::native(slot, at), WINDOW + done, step)
                .await
                .is_err()
            {
                if step > BLOCK {
                    careful_until = done + step;
                    continue;
                }
                part(&mut self.buffer, WINDOW + done, step)?.fill(0);
                self.replacement.losses.insert(at..at + step as u64)?;
            }
            done += step;
        }
        (!self.is_failed(slot)).then_some(()).ok_or(Error::Io)
    }
}
