// SPDX-License-Identifier: GPL-2.0

//! Takes up what the journal has of a volume that was not drained. md may start long after the set
//! does, so this is not part of the members' recovery.

use super::super::address::JournalPosition;
use super::super::batch::{Batch, Change, Content};
use super::super::settings::MAX_JOURNAL_RANGES;
use super::super::slots::Slots;
use super::fetch::Fetch;
use super::{Error, Platform, Reason, Route, Task};
use core::mem::take;

impl<P: Platform> Task<'_, P> {
    /// Indexes the volume's records, so that it can serve requests while it is drained.
    pub(super) async fn reload_volume(&mut self) -> Result<(), Error> {
        let (mut batch, losses) = (take(&mut self.buffers.batch), self.caches.losses);
        let loaded = self.index_records(&mut batch).await;
        self.buffers.batch = batch;
        // What a read shows must outlast the next crash.
        let is_durable =
            self.flush_disks(self.mirrors()).await.is_ok() && self.caches.losses == losses;
        let (end, are_mirrors_alike) = loaded.inspect_err(|_| self.journal.reset())?;
        self.journal.resume(end);
        self.recent.restart(end);
        self.volume.set_route(Some(Route::Held));
        if self.journal.index().is_broken {
            self.block(Reason::Memory);
        } else if !is_durable || !are_mirrors_alike {
            self.block(Reason::Restart);
        } else {
            // Until it has been resumed, a frame that the crash left beyond the end could come to count.
            self.block(Reason::Failure);
        }
        // The drain may leave the journal blocked, and then writes directly to what it has no record of.
        self.state.resume_journal(end);
        self.commit(self.all()).await;
        Ok(())
    }

    /// Gives the journal's end, and whether each mirror now has all that came before it.
    async fn index_records(&mut self, batch: &mut Batch) -> Result<(JournalPosition, bool), Error> {
        let (slot, fetch) = (
            self.volume_slot(),
            Fetch::unindexed(self.geometry().volume()),
        );
        let (mut end, mut are_alike) = (self.state.released(slot), true);
        let mut flushed = end;
        loop {
            batch.clear();
            let Some(next) = self.fetch(batch, end, fetch).await? else {
                break;
            };
            (end, flushed) = (next, flushed.max(batch.flushed));
            are_alike &= !batch.has_bad_copy;
            for change in batch.changes() {
                self.index_change(change)?;
            }
            self.give_way().await;
        }
        // The crash may have torn a frame on one mirror alone, and reads are not checked.
        let thorough = Fetch {
            end: Some(end),
            is_thorough: true,
            ..Fetch::unindexed(Slots::NONE)
        };
        while flushed < end {
            batch.clear();
            flushed = self.fetch(batch, flushed, thorough).await?.unwrap_or(end);
            are_alike &= !batch.has_bad_copy;
        }
        Ok((end, are_alike))
    }

    fn index_change(&mut self, change: &Change) -> Result<(), Error> {
        let index = self.journal.index();
        index.is_broken |= index.len >= MAX_JOURNAL_RANGES;
        if !index.is_broken {
            // An error marks the index as broken.
            let _ = index.record(&change.record());
        }
        match change.content {
            Content::Lost => self.try_lose(change.member(), change.range()),
            _ => self.regain(change.member(), change.range()),
        }
    }

    /// Writes whatever the journal still gives to the array, and lists the rest as lost if it can.
    pub(super) async fn salvage_volume(&mut self) -> Result<(), Error> {
        let slot = self.volume_slot();
        self.volume.drain = Some(self.new_drain());
        let mut is_whole = self.salvage_frames().await;
        while !self.flush_volume_drain().await? {
            is_whole = self.salvage_frames().await;
        }
        if !is_whole && self.load_journal_losses(slot).await.is_ok() {
            // Until the commit, the next forced start needs the list as it is.
            self.guard_lost(slot);
        } else {
            if !is_whole {
                self.platform.log(format_args!(
                    "the volume has lost writes whose ranges are unknown"
                ));
                let volume = self.geometry().volume();
                self.state.note_unknown_loss(volume);
            }
            self.store_volume_lost().await?;
        }
        self.end_volume_journalling().await;
        Ok(())
    }

    /// Tells whether every record was found.
    async fn salvage_frames(&mut self) -> bool {
        let (slot, volume) = (self.volume_slot(), self.geometry().volume());
        let (mut position, mut is_whole) = (Some(self.state.released(slot)), true);
        let mut batch = take(&mut self.buffers.batch);
        while let Some(at) = position {
            batch.clear();
            position = match self.fetch(&mut batch, at, Fetch::unindexed(volume)).await {
                Ok(next) => next,
                Err(_) => {
                    is_whole = false;
                    self.look_ahead(at, false).await.next
                }
            };
            batch.sort();
            let whole = |change: Change| [change, change.within(Default::default())];
            is_whole &= self.write_changes(&batch, &whole, true).await.is_ok();
        }
        self.buffers.batch = batch;
        is_whole
    }
}
