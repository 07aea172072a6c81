// SPDX-License-Identifier: GPL-2.0

//! The map of the hot zone: which extents of the members have a replica, and where.
//!
//! It is set-associative, so an entry need hold only a short tag, and its place in the map gives
//! its place on the hosts. A new extent starts with no heat and is the first to be replaced, so a
//! scan takes at most one way of a set from extents that were ever used twice.

use super::codec::{seal, unseal, Crc};
use super::layout::{Geometry, Place, BLOCK, MAX_DISKS};
use super::Error;
use crate::heap::{table, Table};
use core::ops::Range;

/// The unit that the hot zone keeps.
pub const EXTENT: u64 = 64 << 10;
const WAYS: usize = 32;
const ENTRY_BYTES: usize = 3;
const TAG_BITS: u32 = 19;
const FRESH: u32 = 1 << TAG_BITS;
const PINNED: u32 = FRESH << 1;
const HEAT_SHIFT: u32 = TAG_BITS + 2;
const MAX_HEAT: u32 = 7;
/// A page holds the set's UUID, the layout's stamp, its own number, entries and a checksum.
pub(crate) const PAGE_ENTRIES: usize = (BLOCK - 16 - 8 - 8 - 4) / ENTRY_BYTES;
/// How many times larger than the zone the members may be, for their tags to fit.
pub(crate) const MAX_RATIO: u64 = (1 << TAG_BITS) / (4 * WAYS as u64);

/// A member and an extent of it.
pub(crate) type Extent = (usize, u64);

/// One entry. Its tag is 0 when it is empty.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) struct Entry([u8; ENTRY_BYTES]);

impl Entry {
    fn new(word: u32) -> Self {
        let [low, middle, high, _] = word.to_le_bytes();
        Self([low, middle, high])
    }

    fn word(self) -> u32 {
        let [low, middle, high] = self.0;
        u32::from_le_bytes([low, middle, high, 0])
    }

    fn tag(self) -> u32 {
        self.word() & (FRESH - 1)
    }

    fn heat(self) -> u32 {
        self.word() >> HEAT_SHIFT
    }

    /// Whether the hosts hold what the member's own disk holds.
    pub(crate) fn is_fresh(self) -> bool {
        self.word() & FRESH != 0
    }

    fn is_pinned(self) -> bool {
        self.word() & PINNED != 0
    }

    fn with(self, flag: u32, on: bool) -> Self {
        Self::new((self.word() & !flag) | if on { flag } else { 0 })
    }

    fn with_heat(self, heat: u32) -> Self {
        Self::new((self.word() & ((1 << HEAT_SHIFT) - 1)) | (heat.min(MAX_HEAT) << HEAT_SHIFT))
    }
}

/// The map. With full replicas it is empty.
#[derive(Default)]
pub struct Zone {
    entries: Table<Entry>,
    dirty_pages: Table<bool>,
    /// For each member, how many of its entries are not fresh.
    unfilled: Table<u32>,
    sets: usize,
    ways: usize,
    members: usize,
    member_extents: u64,
    pub(crate) used: u64,
    pub(crate) pinned: u64,
}

impl Zone {
    /// An empty map.
    pub fn new(geometry: &Geometry) -> Result<Self, Error> {
        let extents = (geometry.hot_bytes() / EXTENT) as usize;
        if extents == 0 {
            return Ok(Self::default());
        }
        // An odd count keeps power-of-two strides from meeting in one set.
        let sets = (extents / WAYS).saturating_sub(1) | 1;
        let ways = extents / sets;
        let pages = (sets * ways).div_ceil(PAGE_ENTRIES);
        Ok(Self {
            entries: table(sets * ways, Entry::default).ok_or(Error::NoMemory)?,
            dirty_pages: table(pages, || false).ok_or(Error::NoMemory)?,
            unfilled: table(MAX_DISKS, || 0).ok_or(Error::NoMemory)?,
            sets,
            ways,
            members: geometry.disks(),
            member_extents: geometry.member_bytes() / EXTENT,
            used: 0,
            pinned: 0,
        })
    }

    /// The memory that the map takes.
    pub fn memory_bytes(&self) -> usize {
        self.entries.len() * ENTRY_BYTES + self.dirty_pages.len() + self.unfilled.len() * 4
    }

    pub(crate) fn len(&self) -> usize {
        self.entries.len()
    }

    pub(crate) fn pages(&self) -> usize {
        self.dirty_pages.len()
    }

    pub(crate) fn unfilled(&self, member: usize) -> u32 {
        self.unfilled.get(member).copied().unwrap_or(0)
    }

    /// The entries in which an extent may lie, and its tag.
    fn home(&self, (member, extent): Extent) -> Option<(Range<usize>, u32)> {
        let number = member as u64 * self.member_extents + extent;
        let first = number.checked_rem(self.sets as u64)? as usize * self.ways;
        (extent < self.member_extents).then(|| {
            let tag = (number / self.sets as u64) as u32 + 1;
            (first..first + self.ways, tag)
        })
    }

    pub(crate) fn entry(&self, at: usize) -> Entry {
        self.entries.get(at).copied().unwrap_or_default()
    }

    /// What an entry holds.
    pub(crate) fn extent(&self, at: usize) -> Option<Extent> {
        let row = u64::from(self.entry(at).tag().checked_sub(1)?);
        let number = row * self.sets as u64 + at.checked_div(self.ways)? as u64;
        let member = number.checked_div(self.member_extents)? as usize;
        (member < self.members).then_some((member, number % self.member_extents))
    }

    pub(crate) fn find(&self, extent: Extent) -> Option<usize> {
        let (mut home, tag) = self.home(extent)?;
        home.find(|&at| self.entry(at).tag() == tag)
    }

    /// Neighbouring extents that share a way are neighbours on the hosts too.
    pub(crate) fn place(&self, at: usize, geometry: &Geometry) -> Place {
        let ways = self.ways.max(1);
        geometry.hot_place((at % ways * self.sets + at / ways) as u64 * EXTENT)
    }

    /// The entry whose place is this many extents into the zone.
    pub(crate) fn at_position(&self, position: usize) -> usize {
        let sets = self.sets.max(1);
        position % sets * self.ways + position / sets
    }

    /// Every change goes through here, which keeps the counts right.
    fn store(&mut self, at: usize, entry: Entry) {
        let old = self.entry(at);
        if old == entry {
            return;
        }
        self.count(at, -1);
        if let Some(stored) = self.entries.get_mut(at) {
            *stored = entry;
        }
        self.count(at, 1);
        if let Some(dirty) = self.dirty_pages.get_mut(at / PAGE_ENTRIES) {
            *dirty = true;
        }
    }

    fn count(&mut self, at: usize, change: i32) {
        let (entry, Some((member, _))) = (self.entry(at), self.extent(at)) else {
            return;
        };
        self.used = self.used.saturating_add_signed(change.into());
        if entry.is_pinned() {
            self.pinned = self.pinned.saturating_add_signed(change.into());
        }
        if let Some(unfilled) = self.unfilled.get_mut(member).filter(|_| !entry.is_fresh()) {
            *unfilled = unfilled.saturating_add_signed(change);
        }
    }

    /// Gives an extent an entry, unless its set is full of pins.
    pub(crate) fn admit(&mut self, extent: Extent) -> Option<usize> {
        if let Some(at) = self.find(extent) {
            return Some(at);
        }
        let (home, tag) = self.home(extent)?;
        // Ties go by the tag, which neighbours share and which moves on as a scan does.
        let turn = |at: usize| (at + tag as usize) % self.ways.max(1);
        let at = home
            .filter(|&at| !self.entry(at).is_pinned())
            .min_by_key(|&at| (self.entry(at).tag() != 0, self.entry(at).heat(), turn(at)))?;
        self.store(at, Entry::new(tag));
        Some(at)
    }

    pub(crate) fn warm(&mut self, at: usize) {
        let entry = self.entry(at);
        self.store(at, entry.with_heat(entry.heat() + 1));
    }

    /// Halves all heat, rounding up so that nothing falls back among the unproven.
    pub(crate) fn cool(&mut self) {
        for at in 0..self.len() {
            let entry = self.entry(at);
            self.store(at, entry.with_heat(entry.heat().div_ceil(2)));
        }
    }

    pub(crate) fn set_fresh(&mut self, at: usize, fresh: bool) {
        if self.entry(at).tag() != 0 {
            self.store(at, self.entry(at).with(FRESH, fresh));
        }
    }

    pub(crate) fn set_pinned(&mut self, at: usize, pinned: bool) {
        if self.entry(at).tag() != 0 {
            self.store(at, self.entry(at).with(PINNED, pinned));
        }
    }

    /// Pins every extent, or none if they do not fit.
    pub(crate) fn pin_all(
        &mut self,
        wanted: impl Iterator<Item = Extent> + Clone,
    ) -> Result<(), Error> {
        // Counted first, set by set. Neighbouring ranges often name one extent in turn.
        let mut last = None;
        let mut needs = table(self.sets, || 0usize).ok_or(Error::NoMemory)?;
        for extent in wanted.clone() {
            if last.replace(extent) == Some(extent)
                || self
                    .find(extent)
                    .is_some_and(|at| self.entry(at).is_pinned())
            {
                continue;
            }
            let (home, _) = self.home(extent).ok_or(Error::OutOfRange)?;
            let need = needs
                .get_mut(home.start / self.ways.max(1))
                .ok_or(Error::OutOfRange)?;
            *need += 1;
            if home.filter(|&at| !self.entry(at).is_pinned()).count() < *need {
                return Err(Error::ZoneFull);
            }
        }
        for extent in wanted {
            let at = self.admit(extent).ok_or(Error::ZoneFull)?;
            self.set_pinned(at, true);
        }
        Ok(())
    }

    pub(crate) fn unpin(&mut self, member: usize, extents: Range<u64>) {
        // Whichever is shorter to walk: the range, or the map.
        if extents.end.saturating_sub(extents.start) < self.sets as u64 {
            for extent in extents {
                if let Some(at) = self.find((member, extent)) {
                    self.set_pinned(at, false);
                }
            }
            return;
        }
        for at in 0..self.len() {
            if self
                .extent(at)
                .is_some_and(|held| held.0 == member && extents.contains(&held.1))
            {
                self.set_pinned(at, false);
            }
        }
    }

    pub(crate) fn evict(&mut self, at: usize) {
        self.store(at, Entry::default());
    }

    /// Takes over the pins and heat of another layout. Fails if the pins do not fit.
    pub(crate) fn inherit(&mut self, old: &Self) -> Result<(), Error> {
        if self.sets == 0 {
            return Ok(());
        }
        for at in 0..old.len() {
            let (entry, Some(extent)) = (old.entry(at), old.extent(at)) else {
                continue;
            };
            match self.admit(extent) {
                Some(new) => {
                    let kept = self.entry(new).with(PINNED, entry.is_pinned());
                    self.store(new, kept.with_heat(entry.heat()));
                }
                None if entry.is_pinned() => return Err(Error::ZoneFull),
                None => {}
            }
        }
        Ok(())
    }

    pub(crate) fn take_dirty_page(&mut self, page: usize) -> bool {
        self.dirty_pages.get_mut(page).is_some_and(core::mem::take)
    }

    pub(crate) fn dirty_page(&mut self, page: usize) {
        if let Some(dirty) = self.dirty_pages.get_mut(page) {
            *dirty = true;
        }
    }

    pub(crate) fn encode_page(&self, page: usize, block: &mut [u8], stamp: &Stamp, crc: Crc) {
        seal(block, crc, |out| {
            out.bytes(&stamp.0);
            out.u64(stamp.1);
            out.u64(page as u64);
            let entries = self.entries.iter().skip(page * PAGE_ENTRIES);
            entries.take(PAGE_ENTRIES).for_each(|at| out.bytes(&at.0));
        });
    }

    /// Loads a page if it is whole and of this layout.
    pub(crate) fn decode_page(
        &mut self,
        page: usize,
        block: &[u8],
        stamp: &Stamp,
        crc: Crc,
    ) -> bool {
        let Some(mut input) = unseal(block, crc) else {
            return false;
        };
        if (input.bytes(), input.u64()) != *stamp || input.u64() != page as u64 {
            return false;
        }
        for at in page * PAGE_ENTRIES..self.len().min((page + 1) * PAGE_ENTRIES) {
            self.store(at, Entry(input.bytes()));
            if self.extent(at).is_none() {
                self.evict(at);
            }
        }
        self.take_dirty_page(page);
        true
    }
}

/// The set's UUID and a number that changes with its layout.
pub(crate) type Stamp = ([u8; 16], u64);
