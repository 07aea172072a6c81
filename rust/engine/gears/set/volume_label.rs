// SPDX-License-Identifier: GPL-2.0

//! Makes, starts, stops and removes the volume. The platform has the array attached meanwhile.

use super::super::address::MemberOffset;
use super::super::disguise::{self, CHECKSUMS_BYTES, DISGUISED_BYTES};
use super::super::layout::{Place, BLOCK, CHECKSUMS_OFFSET};
use super::super::slots::{each, has, Slots};
use super::super::superblock::VolumeLabel;
use super::super::volume::Condition;
use super::{on_each, part, Error, Platform, Reason, Route, Set, Task, SPARE, WINDOW};
use crate::engine::common::io::Action;

const START_BYTES: usize = DISGUISED_BYTES as usize;
/// The signatures that would show a file system whose other sectors are disguised lie in the first
/// block. So that is disguised first, and restored last.
const SIGNATURES: (usize, usize) = (0, BLOCK);
const REST: (usize, usize) = (BLOCK, START_BYTES - BLOCK);

impl<P: Platform> Set<P> {
    /// Whether it has a volume that takes requests.
    pub fn has_running_volume(&self) -> bool {
        self.volume.is_running()
    }

    /// A volume starts in top gear, so the set stays there for it.
    pub(super) fn awaits_volume(&self) -> bool {
        self.state.volume.is_some() && !self.volume.is_running()
    }

    pub(super) fn volume_condition(&self) -> Condition {
        match (self.state.volume, self.volume.route()) {
            (None, _) => Condition::Absent,
            (Some(label), _) if label.converting.is_some() => Condition::Converting,
            (_, Route::Failed) if self.is_volume_journalled() => Condition::Behind,
            (_, Route::Failed) => Condition::Stopped,
            (_, Route::Direct) => Condition::Direct,
            _ if self.volume.is_stalled() => Condition::Stalled,
            _ if self.is_in_top_gear() => Condition::Draining,
            _ => Condition::Journalled,
        }
    }
}

impl<P: Platform> Task<'_, P> {
    /// Checks that an array may be attached, and that the set is in top gear.
    pub fn prepare_volume(&mut self) -> Result<(), Error> {
        if self.geometry().journal_bytes() == 0 || self.geometry().volume() == Slots::NONE {
            return Err(Error::NoRoomForVolume);
        }
        self.require_top(Reason::Volume)
    }

    /// Puts a volume on the array with this UUID. It is not started, so that the system can first forget
    /// what the array showed.
    pub async fn create_volume(&mut self, array: [u8; 16]) -> Result<(), Error> {
        if self.state.volume.is_some() {
            return Err(Error::HasVolume);
        }
        self.prepare_volume()?;
        if self.volume_bytes() < DISGUISED_BYTES {
            return Err(Error::NoRoomForVolume);
        }
        self.array_io(Action::Read, MemberOffset::START, WINDOW, START_BYTES)
            .await?;
        self.begin_conversion(array).await?;
        disguise::toggle(
            MemberOffset::START,
            part(&mut self.buffer, WINDOW, START_BYTES)?,
        );
        if let Err(error) = self.write_start([SIGNATURES, REST]).await {
            // If this fails too, the next start tries again.
            let _ = self.restore_start().await;
            return Err(error);
        }
        self.state.label_volume(Some(VolumeLabel {
            array,
            converting: None,
        }));
        self.commit(self.all()).await;
        Ok(())
    }

    /// Starts the volume on the array with this UUID. One whose creation or removal was cut short is
    /// removed instead. If `forced`, any array will do, and whatever is left of the journal.
    pub async fn start_volume(&mut self, array: [u8; 16], forced: bool) -> Result<(), Error> {
        let (label, slot) = (
            self.state.volume.ok_or(Error::NoVolume)?,
            self.volume_slot(),
        );
        if self.volume.is_running() {
            return Err(Error::HasVolume);
        }
        if label.array != array && !forced {
            return Err(Error::OtherArray);
        }
        if self.volume_bytes() < DISGUISED_BYTES {
            return Err(Error::NoRoomForVolume);
        }
        self.require_top(Reason::Volume)?;
        if label.converting.is_some() {
            return self.restore_start().await.and(Err(Error::NoVolume));
        }
        if label.array != array {
            self.state
                .label_volume(Some(VolumeLabel { array, ..label }));
            self.commit(self.all()).await;
        }
        self.forget_lost(slot);
        match self.is_volume_journalled() {
            true if forced => self.salvage_volume().await?,
            true => self.reload_volume().await?,
            false if has(self.state.damaged, slot) => self.reload_lost(forced).await?,
            false => {}
        }
        if !self.volume.is_held() {
            self.volume.set_route(Some(Route::Direct));
        }
        self.reroute(Slots::ALL);
        Ok(())
    }

    async fn reload_lost(&mut self, forced: bool) -> Result<(), Error> {
        let (slot, volume) = (self.volume_slot(), self.geometry().volume());
        match self.load_lost(slot, |_| true).await {
            Err(_) if forced => self.state.note_unknown_loss(volume),
            Err(_) => return Err(Error::VolumeDamaged),
            Ok(()) => {}
        }
        self.guard_lost(slot);
        Ok(())
    }

    /// Stops a volume that has no user, once it is drained. If the drain has stalled, the journal keeps
    /// its writes for the next start.
    pub async fn stop_volume(&mut self) -> Result<(), Error> {
        if self.volume.is_running() && !self.volume.is_stalled() {
            self.require_top(Reason::Volume)?;
        }
        self.pause_volume().await;
        if self.volume.is_running() {
            // Its users have had their last flush, and would not hear of an error.
            let _ = self.flush_array().await;
            self.until(|set| set.appends.is_written()).await;
            let _ = self.flush_journal().await;
            self.barrier(self.all()).await;
            self.volume.set_route(None);
            self.journal.reset();
        }
        self.resume_volume();
        Ok(())
    }

    /// Stops a running volume that has no user, and leaves the array with all of its data.
    pub async fn remove_volume(&mut self, forced: bool) -> Result<(), Error> {
        let label = self
            .state
            .volume
            .filter(|_| self.volume.is_running())
            .ok_or(Error::NoVolume)?;
        self.require_top(Reason::Volume)?;
        if has(self.state.damaged, self.volume_slot()) && !forced {
            return Err(Error::VolumeDamaged);
        }
        self.stop_volume().await?;
        self.flush_array().await?;
        self.array_io(Action::Read, MemberOffset::START, WINDOW, START_BYTES)
            .await?;
        disguise::toggle(
            MemberOffset::START,
            part(&mut self.buffer, WINDOW, START_BYTES)?,
        );
        self.begin_conversion(label.array).await?;
        self.restore_start().await
    }

    /// Gives up a volume that is not running, and its writes, for an array that is gone.
    pub async fn forget_volume(&mut self) -> Result<(), Error> {
        if self.volume.is_running() {
            return Err(Error::HasVolume);
        }
        let slot = self.volume_slot();
        self.forget_lost(slot);
        self.state.label_volume(None);
        self.commit(self.all()).await;
        Ok(())
    }

    /// Stores the checksums of the plain start, which is in the window, and says so in the superblocks.
    async fn begin_conversion(&mut self, array: [u8; 16]) -> Result<(), Error> {
        // No earlier attempt may have stored checksums with the same generation.
        self.commit(self.all()).await;
        let stamp = (self.state.uuid, self.state.generation);
        let (spare, window) = self
            .buffer
            .split_at_mut_checked(WINDOW)
            .ok_or(Error::NoMemory)?;
        let (stored, plain) = (
            part(spare, SPARE, CHECKSUMS_BYTES)?,
            part(window, 0, START_BYTES)?,
        );
        disguise::encode_checksums(stored, plain, &stamp, P::crc32c);
        let disks = self.working(self.geometry().members());
        self.write_from(on_each(disks, CHECKSUMS_OFFSET), SPARE, CHECKSUMS_BYTES)
            .await?;
        self.flush_disks(disks).await?;
        self.state.label_volume(Some(VolumeLabel {
            array,
            converting: Some(stamp.1),
        }));
        self.commit(self.all()).await;
        Ok(())
    }

    /// Makes the start plain, however far a conversion had got, and ends the volume.
    async fn restore_start(&mut self) -> Result<(), Error> {
        let generation = self.state.volume.and_then(|label| label.converting);
        let stamp = (self.state.uuid, generation.ok_or(Error::NoVolume)?);
        self.array_io(Action::Read, MemberOffset::START, WINDOW, START_BYTES)
            .await?;
        for disk in each(self.working(self.geometry().members())) {
            let place = Place {
                disk,
                offset: CHECKSUMS_OFFSET,
            };
            let is_read = self.read_into(place, SPARE, CHECKSUMS_BYTES).await.is_ok();
            let (spare, window) = self
                .buffer
                .split_at_mut_checked(WINDOW)
                .ok_or(Error::NoMemory)?;
            let stored = part(spare, SPARE, CHECKSUMS_BYTES)?;
            if let Some(checksums) =
                disguise::decode_checksums(stored, &stamp, P::crc32c).filter(|_| is_read)
            {
                disguise::restore(part(window, 0, START_BYTES)?, checksums, P::crc32c);
                self.write_start([REST, SIGNATURES]).await?;
                return self.forget_volume().await;
            }
        }
        Err(Error::Io)
    }

    /// Writes parts of the window to the array, each durably before the next. md would hide the error of a flush.
    async fn write_start(&mut self, parts: [(usize, usize); 2]) -> Result<(), Error> {
        for (offset, len) in parts {
            self.array_io(
                Action::WriteFua,
                MemberOffset(offset as u64),
                WINDOW + offset,
                len,
            )
            .await?;
        }
        Ok(())
    }
}
