// SPDX-License-Identifier: GPL-2.0

//! Brings members up to date from a journal that has no index: after a crash, or when a disk returns.

use super::super::slots::{each, only, Slots};
use super::fetch::Fetch;
use super::{Error, Platform, Task};

impl<P: Platform> Task<'_, P> {
    /// Makes these members' native areas whole and durable, and readies their lists of lost ranges.
    /// One that lacks writes which no list names fails, unless it is `forced`. A commit must follow.
    pub(super) async fn recover(&mut self, members: Slots, forced: bool) -> Result<(), Error> {
        let members = self.working(members) & self.geometry().members();
        let behind = members & self.state.journalled;
        let (mut doubtful, mut changed) = (Slots::NONE, behind);
        for member in each(members & !behind & self.state.damaged) {
            if self.load_lost(member, |_| true).await.is_err() {
                doubtful |= only(member);
            }
        }
        if behind != Slots::NONE && self.replay_durably(behind, forced).await.is_err() {
            for member in each(behind) {
                if forced && self.load_journal_losses(member).await.is_ok() {
                    // Until the commit, the next forced assembly needs it as it is.
                    changed &= !only(member);
                } else {
                    doubtful |= only(member);
                }
            }
        }
        if forced {
            self.state.note_unknown_loss(core::mem::take(&mut doubtful));
        }
        each(doubtful).for_each(|member| self.fail(member));
        self.store_lost(members, changed).await;
        self.state.end_journalling(members);
        match (doubtful, self.mirrors()) {
            (Slots::NONE, _) => Ok(()),
            (_, Slots::NONE) => Err(Error::JournalMissing),
            _ => Err(Error::JournalDamaged),
        }
    }

    /// Loads a list of lost ranges only if it names all that this epoch's journal held.
    pub(super) async fn load_journal_losses(&mut self, slot: usize) -> Result<(), Error> {
        let epoch = self.state.epoch;
        self.load_lost(slot, |list| list.whole_journal && list.epoch == epoch)
            .await
    }

    async fn replay_durably(&mut self, members: Slots, forced: bool) -> Result<(), Error> {
        for attempt in 1.. {
            let losses = self.caches.losses;
            each(members).for_each(|member| self.forget_lost(member));
            let replayed = self.replay_all(members, forced).await;
            // A disk that refuses has failed, and its superblock still says what it lacks.
            let _ = self.flush_disks(members | self.mirrors()).await;
            if self.caches.losses == losses {
                return replayed;
            }
            self.begin_attempt(attempt, losses);
        }
        Err(Error::Io)
    }

    /// With `forced` it goes on past damage whose ranges are unknown, and still fails in the end.
    async fn replay_all(&mut self, members: Slots, forced: bool) -> Result<(), Error> {
        let (mut position, mut outcome) = (self.state.first_needed(members), Ok(()));
        let fetch = Fetch::unindexed(members);
        while let Some(at) = position.filter(|_| self.working(members) != Slots::NONE) {
            position = match self.replay(at, fetch).await {
                Ok(next) => next,
                Err(error) if forced => {
                    outcome = Err(error);
                    self.look_ahead(at, false).await.next
                }
                Err(error) => return Err(error),
            };
        }
        outcome
    }
}
