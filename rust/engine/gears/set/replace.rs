// SPDX-License-Identifier: GPL-2.0

//! Puts a disk in a failed slot: the old one with all that it has, or a new one that md finds blank.

use super::super::address::MemberOffset;
use super::super::layout::{Place, PIECE};
use super::super::request::Consent;
use super::super::schedule::command;
use super::super::selection::Standing;
use super::super::slots::{has, only, Slots};
use super::super::superblock::Superblock;
use super::super::zone::Zone;
use super::{part, Error, Platform, Reason, Task, SPARE};
use crate::engine::common::io::Action;

/// md keeps its metadata within this much of either end of a member.
const MD_METADATA_BYTES: u64 = 1 << 20;

impl<P: Platform> Task<'_, P> {
    /// Checks that a disk of this size may take a slot, and that the set is in top gear.
    pub async fn prepare_replacement(&mut self, slot: usize, size_bytes: u64) -> Result<(), Error> {
        if !has(self.all(), slot) {
            return Err(Error::NoSuchSlot);
        }
        if !self.is_failed(slot) {
            return Err(Error::NotFailed);
        }
        self.cancel_copy();
        self.geometry().check_size(slot, size_bytes)?;
        self.require_top(Reason::Replace)?;
        if self.state.has_unrecorded_failure() {
            self.commit(self.all()).await;
        }
        Ok(())
    }

    /// Takes in the disk that `attach` puts in a failed slot, whose superblock was `found`.
    /// Gives true if it is a disk of that slot and keeps its data; otherwise md finds it blank.
    ///
    /// Only [`Consent::Degraded`], which here says that md runs whole without the slot, or force,
    /// wipes an outdated disk of this set. Only force wipes one that a mirror's return would mend,
    /// or lets a new one in while md cannot run without those that are missing.
    pub async fn replace(
        &mut self,
        slot: usize,
        found: Option<&Superblock>,
        consent: Consent,
        attach: impl FnOnce(&mut P),
    ) -> Result<bool, Error> {
        let zone = self.inherited_zone(self.state.geometry).await?;
        // A replica device from before the set gained a disk names what is now another's slot.
        let found = found.filter(|found| found.slot_in(self.geometry()) == Some(found.slot));
        let returned = self.check_replacement(slot, found, consent)?;
        // Direct writes then need nothing of the engine, however long the replay takes.
        self.stop_tracking().await;
        // Nothing may be in flight on the old disk, or be taken for the new one's.
        self.pause_members(only(slot)).await;
        self.poll_until(|set| !set.io.is_using(slot) && !set.has_requests_on(slot))
            .await;
        attach(&mut self.platform);
        self.fill_intents(only(slot));
        let outcome = self.admit_replacement(slot, returned, zone).await;
        self.resume_members(only(slot));
        outcome
    }

    async fn admit_replacement(
        &mut self,
        slot: usize,
        returned: Option<(&Superblock, Standing)>,
        zone: Zone,
    ) -> Result<bool, Error> {
        self.trust_cache(slot);
        self.forget_lost(slot);
        if returned.is_none() && slot < self.top() {
            self.wipe_member(slot).await?;
        }
        self.state.fill(slot, returned);
        self.power.found(slot, true);
        self.load_ledger(slot).await;
        self.take_load(slot);
        let recovered = self.recover(only(slot), false).await;
        if has(self.mirrors(), slot) || has(self.state.damaged, slot) {
            let damaged = self.state.damaged;
            self.pause_members(damaged).await;
            self.salvage_lost().await;
            self.resume_members(damaged);
        }
        self.relayout(self.state.geometry, zone).await;
        recovered?;
        if self.is_failed(slot) {
            return Err(Error::Io);
        }
        self.platform.log(format_args!("disk {slot} is replaced"));
        Ok(returned.is_some())
    }

    /// Gives the disk's superblock and standing if it is to keep its data.
    fn check_replacement<'a>(
        &self,
        slot: usize,
        found: Option<&'a Superblock>,
        consent: Consent,
    ) -> Result<Option<(&'a Superblock, Standing)>, Error> {
        let (state, forced) = (&self.state, consent == Consent::Force);
        let is_beyond_tolerance = state.geometry.count_members(state.failed) > state.tolerance();
        let is_own = found.is_some_and(|found| (found.uuid, found.slot) == (state.uuid, slot));
        let may_have_last_journal = has(state.mirrors, slot) && self.mirrors() == Slots::NONE;
        if self.is_volume_journalled() && may_have_last_journal && !is_own && !forced {
            return Err(Error::JournalMissing);
        }
        let Some(ours) = found.filter(|found| found.uuid == state.uuid) else {
            let needs_old = state.is_too_many(state.failed) && !forced;
            return (!needs_old).then_some(None).ok_or(Error::DisksAreGone);
        };
        match Standing::of(ours, state) {
            _ if ours.slot != slot && self.is_failed(ours.slot) => {
                Err(Error::OtherSlot { slot: ours.slot })
            }
            Standing::Behind if ours.slot == slot && self.mirrors() == Slots::NONE => {
                let may_wipe = forced && !is_beyond_tolerance;
                may_wipe.then_some(None).ok_or(Error::JournalMissing)
            }
            standing @ (Standing::Whole | Standing::Behind) if ours.slot == slot => {
                Ok(Some((ours, standing)))
            }
            _ if is_beyond_tolerance => Err(Error::DisksAreGone),
            _ if consent == Consent::Strict => Err(Error::WouldWipe),
            _ => Ok(None),
        }
    }

    /// Leaves md no metadata to find on a disk that does not count as working.
    pub(super) async fn wipe_member(&mut self, slot: usize) -> Result<(), Error> {
        part(&mut self.buffer, SPARE, PIECE)?.fill(0);
        let starts = [0, self.state.geometry.member_bytes() - MD_METADATA_BYTES].into_iter();
        let offsets = starts
            .flat_map(|start| (start..start + MD_METADATA_BYTES).step_by(PIECE))
            .map(MemberOffset);
        let writes = offsets
            .map(|offset| command(Action::WriteFua, Place::native(slot, offset), SPARE, PIECE));
        self.submit_plainly(writes).await
    }
}
