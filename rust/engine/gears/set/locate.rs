// SPDX-License-Identifier: GPL-2.0

//! Reads for members that are not on the direct route.

use super::super::address::{DiskOffset, JournalPosition, MemberOffset};
use super::super::index::Source;
use super::super::layout::{piece_len, Place, PIECE};
use super::super::queue::Request;
use super::super::slots::{each, has, only, Slots};
use super::{on_each, part, Coarse, Error, Platform, Route, Set, Task, SPARE};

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
    /// Only on a disk that is not ready.
    Asleep,
}

/// Why a read gave no data.
pub(super) enum Miss {
    /// It can be served once a disk has woken.
    Wait,
    /// It must be served anew.
    Changed,
    /// md must repair it.
    Unreadable,
}

impl<P: Platform> Set<P> {
    /// Says where the start of a range lies, and how much of the range lies with it.
    pub(super) fn locate(
        &mut self,
        member: usize,
        offset: MemberOffset,
        len: u64,
    ) -> (Location, u64) {
        match self.locate_in_journal(member, offset, len) {
            (Some(location), run) => (location, run),
            // After a failure the replicas are no longer kept up.
            (None, run) if self.is_blocked() => (self.own_disk(member, offset), run),
            (None, run) if self.geometry().is_hot() => self.locate_hot(member, offset, run),
            (None, run) => self.locate_full(member, offset, run),
        }
    }

    /// The same, with `None` for what the journal does not have.
    pub(super) fn locate_in_journal(
        &mut self,
        member: usize,
        offset: MemberOffset,
        len: u64,
    ) -> (Option<Location>, u64) {
        let (location, run) = match self.journal.index().source(member, offset) {
            Source::Journal(span) if span.is_zeroes => (Some(Location::Zeroes), span.len.into()),
            Source::Journal(span) => (Some(Location::Journal(span.position)), span.len.into()),
            Source::Below { len } => (None, len),
        };
        (location, len.min(run))
    }

    fn locate_full(&self, member: usize, offset: MemberOffset, len: u64) -> (Location, u64) {
        let changes = has(self.replicas.copying() | self.opened(), member);
        let on_demand = self.state.settings.on_demand_sync != 0;
        let is_ready = has(self.power.ready(), member);
        if changes || (on_demand && is_ready && !self.awaits_only_commit(member)) {
            return (self.own_disk(member, offset), len);
        }
        let run = len.min(STRIPE_BYTES - offset % STRIPE_BYTES);
        if self.stale(member).any(offset, run) {
            return (self.own_disk(member, offset), run);
        }
        let is_partial = self.coarse(member, Coarse::Partial).any(offset, 1);
        let hosts = if is_partial {
            self.geometry().host_slots()
        } else {
            self.awake()
        };
        let replicas = self.geometry().replicas(member, offset);
        let place = replicas
            .filter(|place| has(hosts & self.power.ready(), place.disk))
            .last();
        (place.map_or(Location::Asleep, Location::Replica), run)
    }

    /// The mirror to read part of the journal from. Neighbouring records share one, and so a seek.
    pub(super) fn journal_source(&self, position: JournalPosition) -> Option<Place> {
        let mirrors = self.mirrors() & self.power.ready();
        let turn = (position.0 / STRIPE_BYTES).checked_rem(mirrors.count().into())?;
        on_each(mirrors, self.geometry().journal_place(position)).nth(turn as usize)
    }

    pub(super) fn own_disk(&self, member: usize, offset: MemberOffset) -> Location {
        if has(self.power.ready(), member) {
            Location::Native(Place::native(member, offset))
        } else {
            Location::Asleep
        }
    }

    /// A read has gone to a sleeper's own disk. If no replica could have served it, that disk keeps
    /// spinning for a while, and its replicas are made from there on.
    pub(super) fn missed(&mut self, member: usize, offset: MemberOffset, len: u64) {
        let is_hot = self.geometry().is_hot();
        if has(self.replicas.unsettled() | self.upshifting(), member)
            || !(is_hot || self.stale(member).any(offset, len))
        {
            return;
        }
        // A stream keeps its disks spinning for just as long as its fetch takes.
        let streams = self.hot.streams(member);
        if !streams.is_some_and(|streams| streams.is_fetching_for(offset)) {
            self.linger_after_miss(member, len);
        }
        let start = self.stale(member).region_start(offset);
        if is_hot {
            // A disk that misses keep spinning has better uses for its seeks.
            if self.may_fill(member) {
                self.hot.begin_zero_scan(member, start);
            }
            self.read_ahead(member, offset, len);
        } else {
            self.replicas.seek(member, start);
            self.replicas
                .begin_pass(only(member), self.state.geometry.member_bytes());
        }
    }

    /// The member's own disk serves the range from now on, and is copied over the bad sector.
    fn distrust_replica(&mut self, member: usize, offset: MemberOffset, len: u64, place: Place) {
        self.platform.log(format_args!(
            "disk {} cannot read a replica of member {member}: repairing it",
            place.disk
        ));
        if self.geometry().is_hot() {
            self.hot.invalidate(member, offset, len);
        } else {
            self.stale(member).mark(offset, len);
        }
    }
}

impl<P: Platform> Task<'_, P> {
    /// Reads through the buffer, and works around bad copies.
    pub(super) async fn gather(
        &mut self,
        member: usize,
        request: &mut P::Request,
    ) -> Result<(), Miss> {
        let ((offset, len), mut done) = (request.range(), 0);
        while done < len {
            let (at, losses) = (offset + done, self.caches.losses);
            let (location, run) = self.locate(member, at, piece_len(at, len - done) as u64);
            if matches!(location, Location::Asleep) {
                self.wake_for_read(member, at, request);
            }
            self.routes.set_reading(member, true);
            let read = self.read_piece(member, at, location, run as usize).await;
            self.routes.set_reading(member, false);
            // A disk that was restarted for this read may have lost what it was asked for.
            if self.caches.losses != losses
                || !self.journal.is_readable()
                || self.route(member) != Route::Held
            {
                return Err(Miss::Changed);
            }
            if read? {
                request.copy_in(done as usize, self.spare(run as usize)?);
                done += run;
            }
        }
        Ok(())
    }

    /// Gives false if the piece is to be looked up again.
    pub(super) async fn read_piece(
        &mut self,
        member: usize,
        offset: MemberOffset,
        location: Location,
        len: usize,
    ) -> Result<bool, Miss> {
        match location {
            Location::Native(place) => {
                self.missed(member, offset, len as u64);
                self.read_into(place, SPARE, len)
                    .await
                    .or(Err(Miss::Unreadable))?;
            }
            Location::Replica(place) => {
                if self.read_into(place, SPARE, len).await.is_err() {
                    self.distrust_replica(member, offset, len as u64, place);
                    return Ok(false);
                }
            }
            Location::Journal(position) => self.read_journal(position, len).await?,
            Location::Zeroes => self.spare(len)?.fill(0),
            Location::Asleep => return Err(Miss::Wait),
        }
        Ok(true)
    }

    fn spare(&mut self, len: usize) -> Result<&mut [u8], Miss> {
        part(&mut self.buffer, SPARE, len).or(Err(Miss::Unreadable))
    }

    /// Takes the first mirror that answers, and rewrites those that did not.
    async fn read_journal(&mut self, position: JournalPosition, len: usize) -> Result<(), Miss> {
        let offset = self.geometry().journal_place(position);
        let mut bad = Slots::NONE;
        for disk in each(self.mirrors()) {
            if self
                .read_into(Place { disk, offset }, SPARE, len)
                .await
                .is_ok()
            {
                if self.journal.is_readable() {
                    // If a mirror refuses, the record is still good on another.
                    let _ = self.mend_journal(bad, offset, SPARE, len).await;
                }
                return Ok(());
            }
            bad |= only(disk);
        }
        // Dead mirrors are no bad sector, and the drain decides what becomes of the member.
        self.probe(bad).await;
        Err(if self.is_blocked() {
            Miss::Wait
        } else {
            Miss::Unreadable
        })
    }

    /// Writes part of the buffer over what these mirrors have.
    pub(super) async fn mend_journal(
        &mut self,
        bad: Slots,
        offset: DiskOffset,
        start: usize,
        len: usize,
    ) -> Result<(), Error> {
        for disk in each(bad) {
            self.platform.log(format_args!(
                "disk {disk} has a bad journal record: repairing it"
            ));
        }
        self.write_from(on_each(self.working(bad), offset), start, len)
            .await
    }
}
