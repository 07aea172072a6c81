// SPDX-License-Identifier: GPL-2.0

//! What enters the hot zone, and what is known to be zeroes without a replica. It does no I/O.

use super::address::MemberOffset;
use super::layout::{piece_len, Geometry, Place, HOT_PAGE_ENTRIES, MAX_DISKS};
use super::slots::{each, has, only, those, Slots};
use super::stale::StaleMap;
use super::streams::{Allowance, Streams};
use super::zone::{extent_start, Stamp, Zone, EXTENT};
use super::Error;
use super::{codec::Crc, zero_runs};
use crate::engine::common::memory::{table, Table};
use core::ops::Range;
use core::sync::atomic::{AtomicU64, Ordering::SeqCst};

const READ_AHEAD_EXTENTS: u64 = 16;
/// How far past a miss a run of zeroes is followed.
const ZERO_SCAN_BYTES: u64 = 256 << 20;
/// Work on the whole map is done this much at a time, as requests wait meanwhile.
const ENTRIES_PER_TURN: usize = 1 << 16;
const ENTRIES_PER_FIND: u64 = 64;
const SAMPLE: u32 = 32;
const COOL_MS: u64 = 24 * 3600 * 1000;
const SAVE_MS: u64 = 3600 * 1000;

/// The extents that a range touches.
pub(crate) fn extents(offset: MemberOffset, len: u64) -> Range<u64> {
    let end = if len == 0 { 0 } else { offset.0 + len };
    offset / EXTENT..end.div_ceil(EXTENT)
}

#[derive(Default)]
struct Member {
    streams: Streams,
    /// The regions in which the member's own disk holds only zeroes, as fine as its stale map.
    zeroes: Table<AtomicU64>,
    /// What the scan for more of those has yet to read.
    zero_scan: Range<MemberOffset>,
}

/// Which of the extents that a member uses enter the zone.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Admission {
    None,
    /// One in `SAMPLE`, once the zone is full. Misses that never let a disk sleep show that not all
    /// would fit, so copying each would only push the last one out. What is popular still gets in.
    Sampled,
    All,
}

/// Where the zone has the start of a range.
pub(crate) enum Hit {
    Zeroes,
    Replica(Place),
    Miss,
}

#[derive(Default)]
pub(crate) struct HotZone {
    map: Zone,
    members: Table<Member>,
    member_bytes: u64,
    /// The entries that may still say that they are fresh, and are not. No entry counts until they are swept.
    doubted: Range<usize>,
    /// The entries whose heat is yet to fade.
    cooling: Range<usize>,
    /// When what is wanted was last renewed, or may have been.
    renewed_ms: Option<u64>,
    passed_over: u32,
    /// The members for which something has been fetched ahead that may not yet be copied.
    prefetched: Slots,
    /// The members whose disks have no zeroes listed that they may since have lost.
    stored_zeroes: Slots,
    /// The superblocks may say that the stored map holds.
    is_kept: bool,
    /// A disk has stopped since the last attempt at that.
    has_stopped_disk: bool,
    cooled_ms: u64,
    saved_ms: Option<u64>,
}

impl HotZone {
    /// Call [`Self::restart`] next.
    pub(crate) fn new() -> Result<Self, Error> {
        Ok(Self {
            members: table(MAX_DISKS, Member::default).ok_or(Error::NoMemory)?,
            ..Self::default()
        })
    }

    /// Takes another map, and forgets all else that is known of the members. `stale_words` gives the
    /// size of a member's stale map. Without memory for a map of zeroes, a member does without one.
    pub(crate) fn restart(
        &mut self,
        map: Zone,
        geometry: &Geometry,
        stale_words: impl Fn(usize) -> usize,
    ) {
        (self.map, self.member_bytes) = (map, geometry.member_bytes());
        (self.doubted, self.cooling, self.stored_zeroes) = (0..0, 0..0, Slots::NONE);
        for (slot, member) in self.members.iter_mut().enumerate() {
            let is_mapped =
                geometry.is_hot() && has(geometry.members() & !geometry.host_slots(), slot);
            let words = if is_mapped { stale_words(slot) } else { 0 };
            *member = Member::default();
            member.zeroes = table(words, || AtomicU64::new(0)).unwrap_or_default();
        }
    }

    /// Every entry, in runs for one turn each.
    pub(crate) fn turns(&self) -> impl Iterator<Item = Range<usize>> {
        let len = self.map.len();
        (0..len)
            .step_by(ENTRIES_PER_TURN)
            .map(move |start| start..len.min(start + ENTRIES_PER_TURN))
    }

    /// Which extent each place holds.
    pub(crate) fn map(&self) -> &Zone {
        &self.map
    }

    pub(crate) fn map_mut(&mut self) -> &mut Zone {
        &mut self.map
    }

    fn zeroes(&self, member: usize) -> Option<StaleMap<'_>> {
        let words = &self.members.get(member)?.zeroes;
        (!words.is_empty()).then(|| StaleMap::over(words, self.member_bytes))
    }

    /// Says where the start of a range lies, and how much of the range lies with it.
    pub(crate) fn look_up(
        &self,
        member: usize,
        offset: MemberOffset,
        len: u64,
        geometry: &Geometry,
    ) -> (Hit, u64) {
        if let Some(zeroes) = self.zeroes(member).filter(|zeroes| zeroes.any(offset, 1)) {
            let end = zeroes.region_start(offset) + zeroes.region_bytes;
            return (Hit::Zeroes, len.min(end - offset));
        }
        let fresh_place = |extent| {
            let at = self.map.find((member, extent))?;
            let is_fresh = self.map.entry(at).is_fresh() && self.doubted.is_empty();
            is_fresh.then(|| self.map.place(at, geometry))
        };
        let first = offset / EXTENT;
        let start = fresh_place(first);
        let further = |bytes| {
            start.map(|start| Place {
                offset: start.offset + bytes,
                ..start
            })
        };
        let later = extents(offset, len).skip(1);
        let alike =
            later.take_while(|&extent| fresh_place(extent) == further((extent - first) * EXTENT));
        let run = len.min((alike.count() as u64 + 1) * EXTENT - offset % EXTENT);
        (
            further(offset % EXTENT).map_or(Hit::Miss, Hit::Replica),
            run,
        )
    }

    /// A range of a member's disk is being written. Gives its parts that have a replica, each with the
    /// place that must be written too.
    pub(crate) fn overwrite<'a>(
        &'a self,
        member: usize,
        range: Range<MemberOffset>,
        geometry: &'a Geometry,
    ) -> impl Iterator<Item = (Place, Range<MemberOffset>)> + 'a {
        let len = range.end - range.start;
        self.zeroes(member)
            .inspect(|zeroes| zeroes.unmark(range.start, len));
        extents(range.start, len).filter_map(move |extent| {
            let at = self
                .map
                .find((member, extent))
                .filter(|&at| self.map.entry(at).is_fresh())?;
            let part =
                range.start.max(extent_start(extent))..range.end.min(extent_start(extent + 1));
            let place = self.map.place(at, geometry);
            Some((
                Place {
                    offset: place.offset + part.start % EXTENT,
                    ..place
                },
                part,
            ))
        })
    }

    /// Stops serving a range until it has been filled again.
    pub(crate) fn invalidate(&mut self, member: usize, offset: MemberOffset, len: u64) {
        for extent in extents(offset, len) {
            if let Some(at) = self.map.find((member, extent)) {
                self.map.set_fresh(at, false);
            }
        }
    }

    /// The same for every entry, and for the stored map. It holds at once, and [`Self::sweep_doubted`]
    /// does the work.
    pub(crate) fn invalidate_all(&mut self) {
        self.doubted = 0..self.map.len();
    }

    /// Does part of that work, and tells whether more is left.
    pub(crate) fn sweep_doubted(&mut self) -> bool {
        for at in self.doubted.by_ref().take(ENTRIES_PER_TURN) {
            self.map.set_fresh(at, false);
            self.map.dirty_page(at / HOT_PAGE_ENTRIES);
        }
        !self.doubted.is_empty()
    }

    /// The same for some of what a member's stale map marks, from `offset` on. Gives the offset to go on from.
    pub(crate) fn invalidate_marked(
        &mut self,
        member: usize,
        stale: &StaleMap<'_>,
        mut offset: MemberOffset,
    ) -> Option<MemberOffset> {
        let regions = ENTRIES_PER_TURN as u64 / ENTRIES_PER_FIND * EXTENT / stale.region_bytes;
        for _ in 0..regions.max(1) {
            offset = stale.first_from(offset)?;
            self.invalidate(member, offset, stale.region_bytes);
            offset += stale.region_bytes;
        }
        Some(offset)
    }

    /// Whether that is less work for so many stale bytes than [`Self::invalidate_entries`].
    pub(crate) fn are_few(&self, stale_bytes: u64) -> bool {
        stale_bytes / EXTENT * ENTRIES_PER_FIND < self.map.len() as u64
    }

    /// The same for those of some entries that these members' stale maps mark.
    pub(crate) fn invalidate_entries<'a>(
        &mut self,
        entries: Range<usize>,
        members: Slots,
        stale: impl Fn(usize) -> StaleMap<'a>,
    ) {
        for at in entries {
            let held = self.map.entry(at).is_fresh().then(|| self.map.extent(at));
            if held.flatten().is_some_and(|(member, extent)| {
                has(members, member) && stale(member).any(extent_start(extent), EXTENT)
            }) {
                self.map.set_fresh(at, false);
            }
        }
    }

    /// Forgets the zeroes that a member's stale map marks, and clears that.
    pub(crate) fn forget_stale_zeroes(&mut self, member: usize, stale: &StaleMap<'_>) {
        let zeroes = self.zeroes(member);
        for (zero, stale) in zeroes
            .iter()
            .flat_map(|zeroes| zeroes.words)
            .zip(stale.words)
        {
            zero.fetch_and(!stale.load(SeqCst), SeqCst);
        }
        stale.clear();
    }

    /// Follows a request, and adds to its extents' popularity. Only reads warm them.
    pub(crate) fn note_use(
        &mut self,
        member: usize,
        range: Range<MemberOffset>,
        reads: bool,
        admission: Admission,
        now_ms: u64,
    ) {
        let (offset, len) = (range.start, range.end - range.start);
        let Some(known) = self.members.get_mut(member) else {
            return;
        };
        let used = known.streams.follow(range, reads, EXTENT, now_ms);
        self.release_fetched(member, used.passed);
        if admission == Admission::None || used.is_scan {
            return;
        }
        // Many small requests in a row are one use of their extent.
        for extent in extents(offset, len).skip(used.repeats_extent.into()) {
            let is_zero = |zeroes: StaleMap<'_>| zeroes.any(extent_start(extent), 1);
            match self.map.find((member, extent)) {
                Some(at) if reads => self.map.warm(at),
                Some(_) => {}
                None if self.zeroes(member).is_some_and(is_zero) => {}
                None if admission == Admission::Sampled && self.map.is_full() => {
                    self.passed_over = (self.passed_over + 1) % SAMPLE;
                    if self.passed_over == 0 {
                        self.map.admit((member, extent));
                    }
                }
                None => _ = self.map.admit((member, extent)),
            }
        }
    }

    /// Admits the extents after a range that had to be read from its own disk.
    pub(crate) fn read_ahead(&mut self, member: usize, offset: MemberOffset, len: u64) {
        if self
            .streams(member)
            .is_some_and(|streams| !streams.is_scanning(offset))
        {
            let next = extents(offset, len).end;
            let ahead = READ_AHEAD_EXTENTS.min(self.map.len() as u64 / 64);
            (next..next + ahead).for_each(|extent| _ = self.map.admit((member, extent)));
        }
    }

    pub(crate) fn set_parity_bytes(&mut self, parity_bytes: u64) {
        for member in self.members.iter_mut() {
            member.streams.set_parity_bytes(parity_bytes);
        }
    }

    pub(crate) fn streams(&self, member: usize) -> Option<&Streams> {
        Some(&self.members.get(member)?.streams)
    }

    /// Admits some of what a member's slow readers will need.
    pub(crate) fn prefetch(&mut self, member: usize, allowance: Allowance, now_ms: u64) {
        let reserve = |range: Range<MemberOffset>| {
            extents(range.start, range.end - range.start)
                .find(|&extent| !self.map.reserve((member, extent)))
                .map_or(range.end, extent_start)
        };
        let known = self.members.get_mut(member);
        if known.is_some_and(|known| known.streams.fetch(allowance, now_ms, reserve)) {
            self.prefetched |= only(member);
        } else if self.map.unfilled(member) == 0 {
            self.prefetched &= !only(member);
        }
    }

    /// The members that have some of that left to admit or to copy.
    pub(crate) fn prefetching(&self) -> Slots {
        self.prefetched
    }

    pub(crate) fn release_abandoned(&mut self, member: usize, step_bytes: u64, now_ms: u64) {
        let known = self.members.get_mut(member);
        if let Some(range) =
            known.and_then(|known| known.streams.take_abandoned(step_bytes, now_ms))
        {
            self.release_fetched(member, range);
        }
    }

    /// An extent that is only partly in the range is still needed.
    fn release_fetched(&mut self, member: usize, range: Range<MemberOffset>) {
        (range.start / EXTENT..range.end / EXTENT)
            .for_each(|extent| self.map.release((member, extent)));
    }

    /// Gives the length of the list. A member without a map has an empty one.
    pub(crate) fn encode_zeroes(
        &self,
        member: usize,
        buffer: &mut [u8],
        stamp: &Stamp,
        crc: Crc,
    ) -> usize {
        zero_runs::encode(
            &self.zeroes(member).unwrap_or(StaleMap::EMPTY),
            buffer,
            stamp,
            crc,
        )
    }

    pub(crate) fn decode_zeroes(&self, member: usize, stored: &[u8], stamp: &Stamp, crc: Crc) {
        self.zeroes(member)
            .and_then(|zeroes| zero_runs::decode(&zeroes, stored, stamp, crc));
    }

    /// These disks have stopped, with or without their lists of zeroes durable.
    pub(crate) fn stopped(&mut self, disks: Slots, have_zeroes: bool) {
        self.has_stopped_disk |= disks != Slots::NONE;
        each(disks).for_each(|disk| self.stored_zeroes.set(disk, have_zeroes));
    }

    /// Whether it is worth trying to keep the zone, with all of these sleepers asleep.
    pub(crate) fn may_be_kept(&self, sleepers: Slots) -> bool {
        self.map.len() > 0
            && !self.is_kept
            && self.has_stopped_disk
            && sleepers & !self.stored_zeroes == Slots::NONE
    }

    pub(crate) fn tried_keeping(&mut self) {
        self.has_stopped_disk = false;
    }

    pub(crate) fn is_kept(&self) -> bool {
        self.is_kept
    }

    pub(crate) fn set_kept(&mut self, on: bool) {
        self.is_kept = on;
    }

    /// `start` is that of a region. A scan that is under way goes on instead.
    pub(crate) fn begin_zero_scan(&mut self, member: usize, start: MemberOffset) {
        let idle = self
            .members
            .get_mut(member)
            .filter(|known| known.zero_scan.is_empty());
        if let Some(known) = idle {
            known.zero_scan = start..MemberOffset(self.member_bytes).min(start + ZERO_SCAN_BYTES);
        }
    }

    pub(crate) fn end_zero_scan(&mut self, member: usize) {
        if let Some(known) = self.members.get_mut(member) {
            known.zero_scan = Range::default();
        }
    }

    /// Those of these members that have a scan under way.
    pub(crate) fn scanning(&self, members: Slots) -> Slots {
        those(members, |member| {
            self.members
                .get(member)
                .is_some_and(|known| !known.zero_scan.is_empty())
        })
    }

    /// The member, offset and length that a scan of one of these members is to read next.
    pub(crate) fn next_zero_scan(&self, members: Slots) -> Option<(usize, MemberOffset, usize)> {
        let member = each(self.scanning(members)).next()?;
        let Range { start, end } = self.members.get(member)?.zero_scan;
        Some((member, start, piece_len(start, end - start)))
    }

    /// A scan ends at the first data. A region counts once its last piece has been read.
    pub(crate) fn scanned(&mut self, member: usize, start: MemberOffset, len: usize, blank: bool) {
        let next = start + len as u64;
        let zeroes = self.zeroes(member);
        if let Some(zeroes) = zeroes.filter(|zeroes| blank && zeroes.is_boundary(next)) {
            zeroes.mark(start, 1);
        }
        match self.members.get_mut(member) {
            Some(known) if blank => known.zero_scan.start = next,
            _ => self.end_zero_scan(member),
        }
    }

    pub(crate) fn unfilled_bytes(&self, members: Slots) -> u64 {
        let unfilled = each(members).map(|member| u64::from(self.map.unfilled(member)));
        unfilled.sum::<u64>() * EXTENT
    }

    pub(crate) fn start_clock(&mut self, now_ms: u64) {
        self.cooled_ms = now_ms;
    }

    pub(crate) fn renew_wanted(&mut self, now_ms: u64) {
        self.renewed_ms = Some(now_ms);
    }

    /// Lets old popularity fade, once a day. What is wanted lasts until its renewal is overdue. That waits
    /// `warm_age_s`, and then for the disks to spin.
    pub(crate) fn cool(&mut self, now_ms: u64, warm_age_s: u32) {
        if now_ms >= self.cooled_ms + COOL_MS {
            self.cooled_ms = now_ms;
            self.cooling = 0..self.map.len();
        }
        let lasting_ms = u64::from(warm_age_s) * 1000 + COOL_MS;
        let spares_wanted = self
            .renewed_ms
            .is_some_and(|at_ms| now_ms <= at_ms + lasting_ms);
        self.cooling
            .by_ref()
            .take(ENTRIES_PER_TURN)
            .for_each(|at| self.map.cool(at, spares_wanted));
    }

    /// After a crash the stored map only says what to copy again, so an hour's age does no harm.
    pub(crate) fn is_save_due(&self, now_ms: u64) -> bool {
        self.saved_ms
            .is_none_or(|saved_ms| now_ms >= saved_ms + SAVE_MS)
    }

    pub(crate) fn saved(&mut self, now_ms: u64) {
        self.saved_ms = Some(now_ms);
    }
}
