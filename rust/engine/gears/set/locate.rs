// SPDX-License-Identifier: GPL-2.0

//! Reads for members that are not on the direct route.

use super::super::address::{DiskOffset, JournalPosition};
use super::super::index::{Source, Span};
use super::super::layout::{piece_len, Place, PIECE};
use super::super::slots::{each, has, only, Slots};
use super::{on_each, part, Platform, Reason, Set, SPARE};

/// Replicas are contiguous for this long.
const STRIPE_BYTES: u64 = 4 * PIECE as u64;

/// Where the newest data of a range lies.
#[derive(Clone, Copy)]
pub(super) enum Location {
    Native(Place),
    Replica(Place),
    /// On every mirror.
    Journal(JournalPosition),
    Zeroes,
    /// Only on a disk that is not spinning.
    Asleep,
}

/// Why a read gave no data.
pub(super) enum Miss {
    /// It can be served once a disk has woken.
    Wait,
    /// md must repair it.
    Unreadable,
}

impl<P: Platform> Set<P> {
    /// Says where the start of a range lies, and how much of the range lies with it.
    pub(super) fn locate(&mut self, member: usize, offset: u64, len: u64) -> (Location, u64) {
        match self.journal.index().source(member, offset) {
            Source::Journal(Span { len: run, position }) => {
                let location = position.map_or(Location::Zeroes, Location::Journal);
                (location, run.min(len))
            }
            Source::Below { len: run } if self.geometry().is_hot() => {
                self.locate_hot(member, offset, run.min(len))
            }
            Source::Below { len: run } => self.locate_full(member, offset, run.min(len)),
        }
    }

    fn locate_full(&self, member: usize, offset: u64, len: u64) -> (Location, u64) {
        let outdated = has(self.replicas.unsettled() | self.opened(), member);
        let on_demand = self.state.settings.on_demand_sync != 0;
        if outdated || (on_demand && has(self.power.spinning(), member)) {
            return (self.own_disk(member, offset), len);
        }
        let awake = self.awake();
        let replicas = self.geometry().replicas(member, offset);
        let place = replicas.filter(|place| has(awake, place.disk)).last();
        let run = len.min(STRIPE_BYTES - offset % STRIPE_BYTES);
        (place.map_or(Location::Asleep, Location::Replica), run)
    }

    pub(super) fn own_disk(&self, member: usize, offset: u64) -> Location {
        if has(self.power.spinning(), member) {
            Location::Native(Place::native(member, offset))
        } else {
            Location::Asleep
        }
    }

    /// The one place that holds a whole range, if there is one.
    pub(super) fn sole_place(&mut self, member: usize, offset: u64, len: u64) -> Option<Place> {
        match self.locate(member, offset, len) {
            (_, run) if run < len => None,
            (Location::Native(place), _) => {
                self.missed(member, offset, len);
                Some(place)
            }
            (Location::Replica(place), _) => Some(place),
            (Location::Journal(position), _) => {
                if position + len > self.journal.tail() {
                    self.write_staged().ok()?;
                }
                let mirrors = self.mirrors();
                let turn = member.checked_rem(mirrors.count() as usize)?;
                on_each(mirrors, self.geometry().journal_place(position)).nth(turn)
            }
            (Location::Zeroes | Location::Asleep, _) => None,
        }
    }

    /// Reads through the buffer, and works around bad copies. `deliver` gets each part, with its
    /// distance from `offset`.
    pub(super) fn gather(
        &mut self,
        member: usize,
        offset: u64,
        len: u64,
        mut deliver: impl FnMut(usize, &[u8]),
    ) -> Result<(), Miss> {
        let mut done = 0;
        while done < len {
            self.write_staged().or(Err(Miss::Wait))?;
            let at = offset + done;
            let (location, run) = self.locate(member, at, piece_len(at, len - done) as u64);
            let piece = run as usize;
            match location {
                Location::Native(place) => {
                    self.missed(member, at, run);
                    self.read_into(place, SPARE, piece)
                        .or(Err(Miss::Unreadable))?;
                }
                Location::Replica(place) => {
                    if self.read_into(place, SPARE, piece).is_err() {
                        self.distrust_replica(member, at, run, place);
                        continue;
                    }
                }
                Location::Journal(position) => self.read_journal(position, piece)?,
                Location::Zeroes => self.spare(piece)?.fill(0),
                Location::Asleep => {
                    self.request_wake(only(member), Reason::Read);
                    return Err(Miss::Wait);
                }
            }
            if self.is_blocked() {
                // The disk was restarted for this read, and may have lost what it was asked for.
                return Err(Miss::Wait);
            }
            deliver(done as usize, self.spare(piece)?);
            done += run;
        }
        Ok(())
    }

    fn spare(&mut self, len: usize) -> Result<&mut [u8], Miss> {
        part(&mut self.buffer, SPARE, len).or(Err(Miss::Unreadable))
    }

    /// The member's own disk serves the range from now on, and is copied over the bad sector.
    fn distrust_replica(&mut self, member: usize, offset: u64, len: u64, place: Place) {
        self.platform.log(format_args!(
            "disk {} cannot read a replica of member {member}: repairing it",
            place.disk
        ));
        if self.geometry().is_hot() {
            self.hot.invalidate(member, offset, len);
        } else {
            self.stale(member).mark(offset, len);
            self.replicas.unsettle(only(member));
            self.sync();
        }
    }

    /// Takes the first mirror that answers, and rewrites those that did not.
    fn read_journal(&mut self, position: JournalPosition, len: usize) -> Result<(), Miss> {
        let offset = self.geometry().journal_place(position);
        let mut bad = Slots::NONE;
        for disk in each(self.mirrors()) {
            if self.read_into(Place { disk, offset }, SPARE, len).is_ok() {
                if !self.is_blocked() {
                    self.mend_journal(bad, offset, SPARE, len);
                }
                return Ok(());
            }
            bad |= only(disk);
        }
        // Dead mirrors are no bad sector, and the drain decides what becomes of the member.
        self.probe(bad);
        Err(self
            .journal
            .blocked()
            .map_or(Miss::Unreadable, |_| Miss::Wait))
    }

    /// Writes part of the buffer over what these mirrors have.
    pub(super) fn mend_journal(
        &mut self,
        bad: Slots,
        offset: DiskOffset,
        start: usize,
        len: usize,
    ) {
        for disk in each(bad) {
            self.platform.log(format_args!(
                "disk {disk} has a bad journal record: repairing it"
            ));
        }
        // If a mirror refuses, the record is still good on another.
        let _ = self.write_from(on_each(self.working(bad), offset), start, len);
    }
}
