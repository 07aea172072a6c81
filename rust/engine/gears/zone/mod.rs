// SPDX-License-Identifier: GPL-2.0

//! The map of the hot zone: which extents of the members have a replica, and where.
//!
//! It is set-associative, so an entry need hold only a short tag, and its place in the map gives
//! its place on the hosts. A new extent starts with no heat and is the first to be replaced, so a
//! scan takes at most one way of a set from extents that were ever used twice.

mod pages;

pub(crate) use pages::Stamp;

use super::address::MemberOffset;
use super::layout::{Geometry, Place, HOT_PAGE_ENTRIES as PAGE_ENTRIES, MAX_DISKS, MAX_HOT_RATIO};
use super::slots::{has, only, Slots};
use super::Error;
use crate::engine::common::memory::{table, Table};
use core::num::NonZero;
use core::ops::{Range, RangeInclusive};

pub use super::layout::HOT_EXTENT as EXTENT;

const WAYS: usize = 32;
const ENTRY_BYTES: usize = 3;
const TAG_BITS: u32 = 19;
const FRESH: u32 = 1 << TAG_BITS;
const PINNED: u32 = FRESH << 1;
const HEAT_SHIFT: u32 = TAG_BITS + 2;
/// The top bit of a tag: the extent lies in its second set. Only pins need one.
const AWAY: u32 = FRESH >> 1;
const MAX_HEAT: u32 = 7;
/// What is fetched for a stream outlasts what has cooled down, as an old zone holds little else. What is
/// wanted outlasts that too.
const RESERVED_HEAT: u32 = 2;
const WANTED_HEAT: u32 = 3;
const _: () = assert!(MAX_HOT_RATIO * 4 * WAYS as u64 <= AWAY as u64);

/// A member and an extent of it.
pub(crate) type Extent = (usize, u64);

/// Where an extent lies in its member.
pub(crate) fn extent_start(extent: u64) -> MemberOffset {
    MemberOffset(extent * EXTENT)
}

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

    /// One byte rules out nearly every other entry.
    fn has_tag(&self, tag: u32) -> bool {
        self.0[0] == tag as u8 && self.tag() == tag
    }

    /// What it would cost to replace: nothing if it is empty, and more than any heat if it is pinned.
    fn worth(self) -> u32 {
        match self.tag() {
            _ if self.is_pinned() => u32::MAX,
            0 => 0,
            _ => 1 + self.heat(),
        }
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
    /// For each page, the members that may have an entry there that is not fresh.
    unfilled_in: Table<Slots>,
    /// For each member, how many of its entries are not fresh.
    unfilled: Table<u32>,
    /// For each member, the page at which its copying goes on.
    fill_pages: Table<usize>,
    /// Whether any entry has ever been away.
    has_away: bool,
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
            unfilled_in: table(pages, Slots::default).ok_or(Error::NoMemory)?,
            unfilled: table(MAX_DISKS, || 0).ok_or(Error::NoMemory)?,
            fill_pages: table(MAX_DISKS, || 0).ok_or(Error::NoMemory)?,
            has_away: false,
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
        self.entries.len() * ENTRY_BYTES + self.pages() * 9 + self.unfilled.len() * 4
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

    /// How many sets further on the second set of a row's extents lies.
    fn stride(&self, tag: u32) -> usize {
        (u64::from(tag & !AWAY) * 0x9e37_79b9 % self.sets.max(1) as u64) as usize
    }

    /// As [`Self::home`], for both sets.
    fn homes(&self, extent: Extent) -> Option<[(Range<usize>, u32); 2]> {
        let (home, tag) = self.home(extent)?;
        let away = (home.start + self.stride(tag) * self.ways).checked_rem(self.len())?;
        Some([(home, tag), (away..away + self.ways, tag | AWAY)])
    }

    pub(crate) fn entry(&self, at: usize) -> Entry {
        self.entries.get(at).copied().unwrap_or_default()
    }

    /// What an entry holds.
    pub(crate) fn extent(&self, at: usize) -> Option<Extent> {
        let (tag, mut set) = (self.entry(at).tag(), at.checked_div(self.ways)?);
        let row = u64::from((tag & !AWAY).checked_sub(1)?);
        if tag & AWAY != 0 {
            set = (set + self.sets - self.stride(tag)).checked_rem(self.sets)?;
        }
        let number = row * self.sets as u64 + set as u64;
        let member = number.checked_div(self.member_extents)? as usize;
        (member < self.members).then_some((member, number % self.member_extents))
    }

    pub(crate) fn find(&self, extent: Extent) -> Option<usize> {
        let search = |(home, tag): (Range<usize>, u32)| {
            let mut entries = self.entries.get(home.clone())?.iter();
            Some(home.start + entries.position(|entry| entry.has_tag(tag))?)
        };
        // Only pins lie in their second sets, and those stay there when they are undone.
        match self.has_away {
            true => self.homes(extent)?.into_iter().find_map(search),
            false => search(self.home(extent)?),
        }
    }

    /// The tags that a member's extents have. It shares the first and the last with its neighbours.
    fn tags_of(&self, member: usize) -> RangeInclusive<u32> {
        let tag = |extent| self.home((member, extent)).map_or(0, |(_, tag)| tag);
        tag(0)..=tag(self.member_extents.saturating_sub(1))
    }

    /// Gives entries of a member that are not fresh, and their number. It goes on from the page where it
    /// last stopped. Any that are then neither filled nor evicted must be given to [`Self::put_back`].
    pub(crate) fn take_unfilled(&mut self, member: usize, into: &mut [(usize, Extent)]) -> usize {
        let (first, mut count) = (self.fill_pages.get(member).copied().unwrap_or(0), 0);
        let wanted = into.len().min(self.unfilled(member) as usize);
        let tags = self.tags_of(member);
        for page in (first..self.pages()).chain(0..first) {
            if count == wanted {
                break;
            }
            if self
                .unfilled_in
                .get(page)
                .is_none_or(|&some| !has(some, member))
            {
                continue;
            }
            let start = page * PAGE_ENTRIES;
            let end = self.len().min(start + PAGE_ENTRIES);
            let mut entries = self.entries.get(start..end).unwrap_or(&[]).iter();
            // The flag lies above every tag, so a fresh entry is out of range too.
            let is_unfilled = |entry: &Entry| tags.contains(&(entry.word() & (FRESH | (AWAY - 1))));
            while count < wanted && entries.any(is_unfilled) {
                let at = end - entries.len() - 1;
                let own = self.extent(at).filter(|extent| extent.0 == member);
                if let Some((to, extent)) = into.get_mut(count).zip(own) {
                    *to = (at, extent);
                    count += 1;
                }
            }
            let is_exhausted = entries.len() == 0 || count == self.unfilled(member) as usize;
            if let Some(next) = self.fill_pages.get_mut(member) {
                *next = page;
            }
            if let Some(some) = self.unfilled_in.get_mut(page).filter(|_| is_exhausted) {
                *some &= !only(member);
            }
        }
        count
    }

    /// An entry that was taken to be filled is to be taken again.
    pub(crate) fn put_back(&mut self, at: usize, member: usize) {
        if let Some(members) = self.unfilled_in.get_mut(at / PAGE_ENTRIES) {
            *members |= only(member);
        }
    }

    /// Neighbouring extents that share a way are neighbours on the hosts too.
    pub(crate) fn place(&self, at: usize, geometry: &Geometry) -> Place {
        let ways = NonZero::new(self.ways).unwrap_or(NonZero::<usize>::MIN);
        geometry.hot_place((at % ways * self.sets + at / ways) as u64 * EXTENT)
    }

    /// Every change goes through here, which keeps the counts right.
    fn store(&mut self, at: usize, entry: Entry) {
        let old = self.entry(at);
        if old == entry {
            return;
        }
        self.has_away |= entry.tag() & AWAY != 0;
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
            if change > 0 {
                self.put_back(at, member);
            }
        }
    }

    /// Gives an extent an entry, unless its set is full of pins.
    pub(crate) fn admit(&mut self, extent: Extent) -> Option<usize> {
        if let Some(at) = self.find(extent) {
            return Some(at);
        }
        let (home, tag) = self.home(extent)?;
        self.replace_coldest(home, tag, MAX_HEAT)
    }

    /// Admits an extent that a stream will read, unless every place for it holds a hot one.
    pub(crate) fn reserve(&mut self, extent: Extent) -> bool {
        self.admit_with_heat(extent, RESERVED_HEAT).is_some()
    }

    /// The stream has read it.
    pub(crate) fn release(&mut self, extent: Extent) {
        if let Some(at) = self
            .find(extent)
            .filter(|&at| self.entry(at).heat() == RESERVED_HEAT)
        {
            self.store(at, self.entry(at).with_heat(0));
        }
    }

    /// Admits an extent that is likely to be needed, as if it had been read a few times.
    pub(crate) fn want(&mut self, extent: Extent) {
        self.admit_with_heat(extent, WANTED_HEAT);
    }

    /// An entry that was only wanted becomes as cold as one that has cooled down.
    pub(crate) fn unwant(&mut self, at: usize) {
        let entry = self.entry(at);
        if entry.heat() == WANTED_HEAT {
            self.store(at, entry.with_heat(1));
        }
    }

    /// It takes only the place of a colder extent.
    fn admit_with_heat(&mut self, extent: Extent, heat: u32) -> Option<usize> {
        let at = self.find(extent).or_else(|| {
            let (home, tag) = self.home(extent)?;
            self.replace_coldest(home, tag, heat - 1)
        })?;
        let entry = self.entry(at);
        self.store(at, entry.with_heat(entry.heat().max(heat)));
        Some(at)
    }

    /// Whether no extent is likely to find an empty entry.
    pub(crate) fn is_full(&self) -> bool {
        self.used >= self.len() as u64 / 16 * 15
    }

    fn replace_coldest(&mut self, home: Range<usize>, tag: u32, most_heat: u32) -> Option<usize> {
        // Ties go by the tag, which neighbours share and which moves on as a scan does.
        let entries = self.entries.get(home.clone())?;
        let first = entries.len() - (tag as usize).checked_rem(entries.len())?;
        let (mut coldest, mut least) = (None, most_heat + 2);
        'search: for ways in [first..entries.len(), 0..first] {
            for (at, entry) in (home.start + ways.start..).zip(entries.get(ways)?) {
                if entry.worth() < least {
                    (coldest, least) = (Some(at), entry.worth());
                    if least == 0 {
                        break 'search;
                    }
                }
            }
        }
        let at = coldest?;
        self.store(at, Entry::new(tag));
        Some(at)
    }

    pub(crate) fn warm(&mut self, at: usize) {
        let entry = self.entry(at);
        self.store(at, entry.with_heat(entry.heat() + 1));
    }

    /// Halves an entry's heat, rounding up so that it does not fall back among the unproven.
    pub(crate) fn cool(&mut self, at: usize, spares_wanted: bool) {
        let entry = self.entry(at);
        let least = match spares_wanted && entry.heat() >= WANTED_HEAT {
            true => WANTED_HEAT,
            false => 0,
        };
        self.store(at, entry.with_heat(entry.heat().div_ceil(2).max(least)));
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

    /// Pins an extent in whichever of its sets has fewer pins, which lets pins fill the zone.
    fn pin(&mut self, extent: Extent) -> Option<usize> {
        let pins = |home: &Range<usize>| {
            home.clone()
                .filter(|&at| self.entry(at).is_pinned())
                .count()
        };
        let at = match self.find(extent) {
            Some(at) => at,
            None => {
                let (home, tag) = self
                    .homes(extent)?
                    .into_iter()
                    .min_by_key(|(home, _)| pins(home))?;
                self.replace_coldest(home, tag, MAX_HEAT)?
            }
        };
        self.set_pinned(at, true);
        Some(at)
    }

    /// Pins every extent, or none if they do not fit.
    pub(crate) fn pin_all(
        &mut self,
        wanted: impl Iterator<Item = Extent> + Clone,
    ) -> Result<(), Error> {
        let count = wanted.clone().take(2 * self.len() + 1).count();
        if count > 2 * self.len() {
            return Err(Error::ZoneFull);
        }
        let mut added = table(count, || None).ok_or(Error::NoMemory)?;
        let fits = wanted.zip(added.iter_mut()).all(|(extent, added)| {
            let pinned = self
                .find(extent)
                .is_some_and(|at| self.entry(at).is_pinned());
            *added = if pinned { None } else { self.pin(extent) };
            pinned || added.is_some()
        });
        if !fits {
            added
                .iter()
                .flatten()
                .for_each(|&at| self.set_pinned(at, false));
        }
        fits.then_some(()).ok_or(Error::ZoneFull)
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

    /// Takes over the pins and heat of some entries of another layout. Fails if the pins do not fit.
    pub(crate) fn inherit(
        &mut self,
        old: &Self,
        entries: Range<usize>,
        hosts: Slots,
    ) -> Result<(), Error> {
        if self.sets == 0 {
            return Ok(());
        }
        for at in entries {
            let (entry, Some(extent)) = (old.entry(at), old.extent(at)) else {
                continue;
            };
            if has(hosts, extent.0) {
                continue;
            }
            let new = if entry.is_pinned() {
                self.pin(extent)
            } else {
                self.admit(extent)
            };
            match new {
                Some(new) => self.store(new, self.entry(new).with_heat(entry.heat())),
                None if entry.is_pinned() => return Err(Error::ZoneFull),
                None => {}
            }
        }
        Ok(())
    }
}
