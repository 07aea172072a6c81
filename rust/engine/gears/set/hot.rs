// SPDX-License-Identifier: GPL-2.0

//! Partial replicas: what enters the hot zone, and the visits that serve its misses.
//!
//! The zone is filled only from disks whose members are off the direct route. Such a disk does not
//! change, so a copy cannot race with a write.

use super::super::layout::{piece_len, Place};
use super::super::slots::{each, has, those};
use super::super::stale::StaleMap;
use super::super::zone::EXTENT;
use super::locate::Whence;
use super::{native, part, Error, Platform, Set};
use crate::heap::Table;
use core::ops::Range;
use core::sync::atomic::{AtomicU64, Ordering::SeqCst};

/// md steps over a chunk of parity now and then, and the stream goes on.
const STREAM_GAP_BYTES: u64 = 1 << 20;
/// A stream this long is a scan, and is not worth keeping.
const SCAN_BYTES: u64 = 8 << 20;
const READ_AHEAD_EXTENTS: u64 = 16;
/// How far past a miss a run of zeroes is followed.
const SURVEY_BYTES: u64 = 256 << 20;

const COOL_MS: u64 = 24 * 3600 * 1000;

/// What is known of how one member is used.
#[derive(Default)]
pub(super) struct Habits {
    stream_end: u64,
    stream_bytes: u64,
    /// The regions in which the member's own disk holds only zeroes, as fine as its stale map.
    pub(super) zeroes: Table<AtomicU64>,
    survey: Range<u64>,
}

#[derive(Default)]
pub(super) struct Upkeep {
    pub(super) cooled_ms: u64,
    pub(super) saved_ms: Option<u64>,
}

/// The extents that a range touches.
pub(super) fn extents(offset: u64, len: u64) -> Range<u64> {
    offset / EXTENT..if len == 0 {
        0
    } else {
        (offset + len).div_ceil(EXTENT)
    }
}

impl<P: Platform> Set<P> {
    fn zeroes(&self, member: usize) -> Option<StaleMap<'_>> {
        let words = &self.disks.get(member)?.habits.zeroes;
        (!words.is_empty()).then(|| StaleMap::over(words, self.geometry().member_bytes()))
    }

    fn fresh_place(&self, member: usize, extent: u64) -> Option<Place> {
        let at = self.zone.find((member, extent))?;
        self.zone
            .entry(at)
            .is_fresh()
            .then(|| self.zone.place(at, self.geometry()))
    }

    pub(super) fn locate_hot(&self, member: usize, offset: u64, len: u64) -> (Whence, u64) {
        // A disk that is being drained changes under its replicas.
        if has(self.rising() & self.spindles.spinning, member) {
            return (self.own_disk(member, offset), len);
        }
        if let Some(zeroes) = self.zeroes(member).filter(|zeroes| zeroes.any(offset, 1)) {
            return (
                Whence::Zeroes,
                len.min(zeroes.region_start(offset) + zeroes.region_bytes - offset),
            );
        }
        let first = offset / EXTENT;
        let start = self.fresh_place(member, first);
        let alike = extents(offset, len).skip(1).take_while(|&extent| {
            let follows = start.map(|start| Place {
                offset: start.offset + (extent - first) * EXTENT,
                ..start
            });
            self.fresh_place(member, extent) == follows
        });
        let run = len.min((alike.count() as u64 + 1) * EXTENT - offset % EXTENT);
        let whence = start.map_or(self.own_disk(member, offset), |start| {
            Whence::Replica(Place {
                offset: start.offset + offset % EXTENT,
                ..start
            })
        });
        (whence, run)
    }

    pub(super) fn spoil_hot(&mut self, member: usize, offset: u64, len: u64) {
        for extent in extents(offset, len) {
            if let Some(at) = self.zone.find((member, extent)) {
                self.zone.set_fresh(at, false);
            }
        }
    }

    /// Whether a member's use may add entries. Not while it settles, or that might never end.
    fn admits(&self, member: usize) -> bool {
        let scans = self
            .disks
            .get(member)
            .is_none_or(|known| known.habits.stream_bytes > SCAN_BYTES);
        !scans && !self.hints.md && !has(self.copier.unsettled, member)
    }

    /// Counts a request towards its extents' popularity.
    pub(super) fn note_use(&mut self, member: usize, offset: u64, len: u64, warms: bool) {
        let hot = self.geometry().is_hot() && len > 0;
        let Some(habits) = self
            .disks
            .get_mut(member)
            .filter(|_| hot)
            .map(|known| &mut known.habits)
        else {
            return;
        };
        let streams = (habits.stream_end..=habits.stream_end + STREAM_GAP_BYTES).contains(&offset);
        // Many small requests in a row are one use of their extent.
        let counted = streams && offset / EXTENT == habits.stream_end.saturating_sub(1) / EXTENT;
        habits.stream_bytes = len + if streams { habits.stream_bytes } else { 0 };
        habits.stream_end = offset + len;
        if !self.admits(member) {
            return;
        }
        for extent in extents(offset, len).skip(counted.into()) {
            match self.zone.find((member, extent)) {
                Some(at) if warms => self.zone.warm(at),
                Some(_) => {}
                None if self
                    .zeroes(member)
                    .is_some_and(|zeroes| zeroes.any(extent * EXTENT, 1)) => {}
                None => {
                    self.zone.admit((member, extent));
                }
            }
        }
    }

    /// A read went to a sleeper's own disk: keep that spinning for a while, and read ahead.
    pub(super) fn missed(&mut self, member: usize, offset: u64, len: u64) {
        if !self.geometry().is_hot() || has(self.copier.unsettled | self.rising(), member) {
            return;
        }
        let (start, member_bytes) = (
            self.stale(member).region_start(offset),
            self.geometry().member_bytes(),
        );
        if let Some(known) = self.disks.get_mut(member) {
            known.linger_ms = self.platform.now_ms()
                + ((u64::from(self.state.settings.linger_s) * 1000) << known.regrets);
            if known.habits.survey.is_empty() {
                known.habits.survey = start..member_bytes.min(start + SURVEY_BYTES);
            }
        }
        if self.admits(member) {
            let next = extents(offset, len).end;
            let ahead = READ_AHEAD_EXTENTS.min(self.zone.len() as u64 / 64);
            for extent in next..next + ahead {
                self.zone.admit((member, extent));
            }
        }
    }

    pub(super) fn end_survey(&mut self, member: usize) {
        if let Some(known) = self.disks.get_mut(member) {
            known.habits.survey = 0..0;
        }
    }

    /// Takes in the direct requests since the last call, and lets old popularity fade.
    pub(super) fn tend_hot(&mut self, now_ms: u64) {
        if !self.geometry().is_hot() {
            return;
        }
        for member in each(self.sleepers() & self.awake()) {
            let steps = self
                .platform
                .gate(member)
                .map_or(0..0, |gate| gate.take_trail());
            for step in steps {
                if let Some((offset, len, reads)) =
                    self.platform.gate(member).and_then(|gate| gate.step(step))
                {
                    self.note_use(member, offset, len, reads);
                }
            }
        }
        if now_ms >= self.upkeep.cooled_ms + COOL_MS {
            self.upkeep.cooled_ms = now_ms;
            self.zone.cool();
        }
    }

    /// Forgets what these members' disks have overwritten. None may have a write in flight.
    pub(super) fn outdate_hot(&mut self, members: u64) {
        if !self.geometry().is_hot() {
            return;
        }
        self.tend_hot(self.platform.now_ms());
        for at in 0..self.zone.len() {
            let held = self
                .zone
                .entry(at)
                .is_fresh()
                .then(|| self.zone.extent(at))
                .flatten();
            if held.is_some_and(|(member, extent)| {
                has(members, member) && self.stale(member).any(extent * EXTENT, EXTENT)
            }) {
                self.zone.set_fresh(at, false);
            }
        }
        for member in each(members) {
            let (stale, zeroes) = (self.stale(member), self.zeroes(member));
            for (zero, stale) in zeroes
                .iter()
                .flat_map(|zeroes| zeroes.words)
                .zip(stale.words)
            {
                zero.fetch_and(!stale.load(SeqCst), SeqCst);
            }
            stale.clear();
        }
    }

    pub(super) fn unfilled_bytes(&self, members: u64) -> u64 {
        each(members)
            .map(|member| u64::from(self.zone.unfilled(member)) * EXTENT)
            .sum()
    }

    /// The members whose disks spin although their gear is not in.
    fn visited(&self) -> u64 {
        if self.spindles.closed {
            0
        } else {
            self.spindles.spinning & !self.awake()
        }
    }

    fn surveyed(&self) -> u64 {
        those(self.visited(), |member| {
            self.disks
                .get(member)
                .is_some_and(|known| !known.habits.survey.is_empty())
        })
    }

    pub(super) fn hot_work_is_due(&self) -> bool {
        self.unfilled_bytes(self.visited()) > 0 || self.surveyed() != 0
    }

    pub(super) fn advance_visits(&mut self) -> Result<usize, Error> {
        match each(self.surveyed()).next() {
            Some(member) => self.survey(member),
            None => Ok(self.fill_hot(self.visited())?.unwrap_or(0)),
        }
    }

    /// Reads on while the disk holds zeroes, which cost no room to remember.
    fn survey(&mut self, member: usize) -> Result<usize, Error> {
        let Range { start, end } = self
            .disks
            .get(member)
            .map_or(0..0, |known| known.habits.survey.clone());
        let len = piece_len(start, end.saturating_sub(start));
        let blank = self.read_own(native(member, start), 0, len).is_ok()
            && part(&mut self.buffer, 0, len)?
                .iter()
                .fold(0, |bits, byte| bits | byte)
                == 0;
        let next = start + len as u64;
        if let Some(zeroes) = self
            .zeroes(member)
            .filter(|zeroes| blank && zeroes.is_boundary(next))
        {
            zeroes.mark(start, 1);
        }
        if let Some(known) = self.disks.get_mut(member) {
            known.habits.survey = if blank { next..end } else { 0..0 };
        }
        Ok(len)
    }

    /// Fills an entry of these members. Gives the bytes copied, or `None` when all are fresh.
    pub(super) fn fill_hot(&mut self, members: u64) -> Result<Option<usize>, Error> {
        if self.unfilled_bytes(members) == 0 {
            return Ok(None);
        }
        let Some((at, (member, extent))) = self.zone.next_unfilled(members) else {
            return Ok(None);
        };
        if self
            .read_own(native(member, extent * EXTENT), 0, EXTENT as usize)
            .is_err()
        {
            // The next read of it goes to the bad sector, and md repairs that.
            self.zone.evict(at);
            return Ok(Some(0));
        }
        // A forwarded read may still want what this place held before.
        self.quiesce(self.all() & !self.awake());
        let place = self.zone.place(at, self.geometry());
        self.write_own(core::iter::once(place), 0, EXTENT as usize)?;
        self.zone.set_fresh(at, true);
        Ok(Some(EXTENT as usize))
    }
}
