// SPDX-License-Identifier: GPL-2.0

//! The set's own I/O on md's array. md's requests for it come back to the members, so whoever waits
//! for it must have no member paused. md has dealt with failing disks by the time that it ends.

use super::super::address::{DiskOffset, MemberOffset};
use super::super::disguise;
use super::super::layout::Place;
use super::super::schedule::command;
use super::super::slots::Slots;
use super::io::all_done;
use super::{part, Error, Platform, Set, Task, SPARE};
use crate::engine::common::io::{Action, Command, Transfer};
use core::iter::once;

impl<P: Platform> Set<P> {
    /// Where the array has a byte of the volume.
    pub(super) fn array_place(&self, offset: MemberOffset) -> Place {
        Place {
            disk: self.volume_slot(),
            offset: DiskOffset(offset.0),
        }
    }

    /// It follows the array's growth. It is 0 if no array is attached.
    pub fn volume_bytes(&self) -> u64 {
        let slot = self.volume_slot();
        let size_bytes = self.platform.size_bytes(slot).unwrap_or(0);
        size_bytes.min(self.geometry().address_limit(slot).0)
    }
}

impl<P: Platform> Task<'_, P> {
    /// Does commands on disks that are no working slots, and so get no second chance.
    pub(super) async fn submit_plainly(
        &mut self,
        mut commands: impl Iterator<Item = Command>,
    ) -> Result<(), Error> {
        let (set, buffer) = (&mut self.set, &mut self.buffer);
        set.platform
            .submit(buffer, &mut commands as &mut dyn Iterator<Item = Command>);
        let ended =
            |_: &mut _| Some(buffer.progress()).filter(|progress| progress.pending == Slots::NONE);
        let failed = set.until(ended).await.failed;
        self.agenda.progress();
        all_done(failed)
    }

    /// Moves bytes as the array has them.
    pub(super) async fn array_io(
        &mut self,
        action: Action,
        offset: MemberOffset,
        start: usize,
        len: usize,
    ) -> Result<(), Error> {
        let command = command(action, self.array_place(offset), start, len);
        self.submit_plainly(once(command)).await
    }

    /// Reads a piece of the volume from the array, into the spare part of the buffer.
    pub(super) async fn read_array(
        &mut self,
        offset: MemberOffset,
        len: usize,
    ) -> Result<(), Error> {
        self.array_io(Action::Read, offset, SPARE, len).await?;
        disguise::toggle(offset, part(&mut self.buffer, SPARE, len)?);
        Ok(())
    }

    /// The reverse. It spoils that part of the buffer.
    pub(super) async fn write_array(
        &mut self,
        action: Action,
        offset: MemberOffset,
        len: usize,
    ) -> Result<(), Error> {
        disguise::toggle(offset, part(&mut self.buffer, SPARE, len)?);
        self.array_io(action, offset, SPARE, len).await
    }

    /// If it fails while the volume's users have writes at stake, their next flush does too.
    pub(super) async fn flush_array(&mut self) -> Result<(), Error> {
        let (slot, volume) = (self.volume_slot(), self.geometry().volume());
        self.gates(volume)
            .for_each(|gate| gate.cache.flush_sent(true));
        let outcome = self.submit_plainly(once(Command::flush(slot))).await;
        if outcome.is_err() {
            self.owe_flush_error(slot);
        }
        self.gates(volume)
            .for_each(|gate| gate.cache.flush_ended(outcome.is_ok()));
        outcome
    }
}
