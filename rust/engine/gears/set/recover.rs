// SPDX-License-Identifier: GPL-2.0

//! Brings members up to date from a journal that has no index: after a crash, or when a disk returns.

use super::super::address::JournalPosition;
use super::super::slots::{each, only, Slots};
use super::replay::Reach;
use super::{Error, Platform, Set};

impl<P: Platform> Set<P> {
    /// Makes these members' native areas whole and durable, and readies their lists of lost ranges.
    /// One that lacks writes which no list names fails, unless it is `forced`. A commit must follow.
    pub(super) fn recover(&mut self, members: Slots, forced: bool) -> Result<(), Error> {
        let members = self.working(members) & self.geometry().members();
        let behind = members & self.state.journalled;
        let (mut doubtful, mut changed) = (Slots::NONE, behind);
        for member in each(members & !behind & self.state.damaged) {
            if self.load_lost(member, |_| true).is_err() {
                doubtful |= only(member);
            }
        }
        if behind != Slots::NONE && self.replay_durably(behind, forced).is_err() {
            let epoch = self.state.epoch;
            for member in each(behind) {
                let listed = forced
                    && self
                        .load_lost(member, |list| list.whole_journal && list.epoch == epoch)
                        .is_ok();
                if listed {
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
        self.store_lost(members, changed);
        self.state.end_journalling(members);
        match (doubtful, self.mirrors()) {
            (Slots::NONE, _) => Ok(()),
            (_, Slots::NONE) => Err(Error::JournalMissing),
            _ => Err(Error::JournalDamaged),
        }
    }

    fn replay_durably(&mut self, members: Slots, forced: bool) -> Result<(), Error> {
        for attempt in 0.. {
            self.begin_attempt(attempt);
            let losses = self.caches.losses;
            each(members).for_each(|member| self.forget_lost(member));
            let replayed = self.replay_all(members, forced);
            // A disk that refuses has failed, and its superblock still says what it lacks.
            let _ = self.flush_disks(members | self.mirrors());
            if self.caches.losses == losses {
                return replayed;
            }
        }
        Err(Error::Io)
    }

    /// With `forced` it goes on past damage whose ranges are unknown, and still fails in the end.
    fn replay_all(&mut self, members: Slots, forced: bool) -> Result<(), Error> {
        let (mut position, mut outcome) = (Some(JournalPosition(0)), Ok(()));
        while let Some(at) = position.filter(|_| self.working(members) != Slots::NONE) {
            position = self
                .replay(at, members, Reach::Recovery)
                .unwrap_or_else(|error| {
                    outcome = Err(error);
                    forced.then(|| self.look_ahead(at).next).flatten()
                });
        }
        outcome
    }
}
