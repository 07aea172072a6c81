// SPDX-License-Identifier: GPL-2.0

//! The usage table, always in memory: each segment's live bytes, then a pointer to each page of the
//! BAT, and then one to each list of patches. It describes the stored leaves, without the changes.

use super::super::budget::Budget;
use super::super::geometry::{charge, Area, Geometry, WORDS_PER_PAGE};
use super::super::{Error, Result};
use super::entry::{Entry, Piece};
use super::pages::Pointer;
use crate::engine::common::codec::{Reader, Writer};
use crate::engine::common::memory::Table;

/// Sums over every entry.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Totals {
    /// What the cblocks are charged.
    pub bytes: u64,
    /// The ublocks whose whole cblock is not zeros.
    pub blocks: u64,
    /// The patches.
    pub patches: u64,
}

#[derive(Clone, Copy)]
pub(super) enum Sign {
    Charge,
    Release,
}

/// What is live, in each segment and in all.
pub(in super::super) struct Counts {
    segments: Table<u32>,
    pub(in super::super) totals: Totals,
}

impl Counts {
    pub(super) fn new(budget: Budget, geometry: &Geometry) -> Result<Self> {
        Ok(Self {
            segments: budget.table(geometry.segments() as usize, || Ok(0))?,
            totals: Totals::default(),
        })
    }

    pub(in super::super) fn of(&self, segment: u32) -> u32 {
        self.segments.get(segment as usize).copied().unwrap_or(0)
    }

    /// `other` has no more segments.
    pub(super) fn copy_from(&mut self, other: &Self) {
        self.segments
            .iter_mut()
            .zip(other.segments.iter())
            .for_each(|(to, from)| *to = *from);
        self.totals = other.totals;
    }

    /// Gives the segment whose count changed. Damaged counts stop at their bounds.
    pub(super) fn account(
        &mut self,
        sign: Sign,
        (piece, entry): (Piece, Entry),
        geometry: &Geometry,
    ) -> Option<u32> {
        let change = |count: u64, by: u64| match sign {
            Sign::Charge => count.saturating_add(by),
            Sign::Release => count.saturating_sub(by),
        };
        let count = match piece {
            Piece::WHOLE => &mut self.totals.blocks,
            _ => &mut self.totals.patches,
        };
        *count = change(*count, (entry != Entry::NONE).into());
        let (place, segment) = entry.located(geometry).ok()??;
        let live = self.segments.get_mut(segment as usize)?;
        let new = change((*live).into(), charge(place.label.len).into()).min(u32::MAX.into());
        self.totals.bytes = self.totals.bytes + new - u64::from(*live);
        *live = new as u32;
        Some(segment)
    }
}

pub(in super::super) struct UsageTable {
    pub(in super::super) counts: Counts,
    pointers: Table<u32>,
    leaves: usize,
    /// The pointers to its own pages, which the root stores.
    own: Table<Pointer>,
    /// Whether each of those has changed since the last checkpoint.
    changed: Table<bool>,
}

impl UsageTable {
    pub(super) fn new(budget: Budget, geometry: &Geometry) -> Result<Self> {
        let leaves = geometry.leaves() as usize;
        Ok(Self {
            counts: Counts::new(budget, geometry)?,
            pointers: budget.table(leaves + geometry.shape().patched_leaves as usize, || Ok(0))?,
            leaves,
            own: budget.table(geometry.usage_pages(), || Ok(Pointer::BLANK))?,
            changed: budget.table(geometry.usage_pages(), || Ok(false))?,
        })
    }

    /// Takes over from the table of a smaller geometry. None of its pages is stored yet.
    pub(super) fn copy_from(&mut self, old: &Self) {
        self.counts.copy_from(&old.counts);
        for (index, &pointer) in old.pointers.iter().enumerate() {
            let added = if index < old.leaves {
                0
            } else {
                self.leaves - old.leaves
            };
            if let Some(to) = self.pointers.get_mut(index + added) {
                *to = pointer;
            }
        }
        self.changed.fill(true);
    }

    pub(super) fn pointer(&self, area: Area, page: u32) -> Pointer {
        let page = page as usize;
        match area {
            Area::Usage => self.own.get(page).copied(),
            Area::Bat => self.pointers.get(page).copied().map(Pointer),
            Area::Patches => self.pointers.get(self.leaves + page).copied().map(Pointer),
        }
        .unwrap_or(Pointer::BLANK)
    }

    pub(in super::super) fn set_pointer(
        &mut self,
        area: Area,
        page: u32,
        pointer: Pointer,
    ) -> Result {
        if self.pointer(area, page) == pointer {
            return Ok(());
        }
        let index = match area {
            Area::Usage => {
                *self.own.get_mut(page as usize).ok_or(Error::Internal)? = pointer;
                return Ok(());
            }
            Area::Bat => page as usize,
            Area::Patches => self.leaves + page as usize,
        };
        *self.pointers.get_mut(index).ok_or(Error::Internal)? = pointer.0;
        self.mark(self.counts.segments.len() + index);
        Ok(())
    }

    pub(super) fn account(&mut self, sign: Sign, piece: (Piece, Entry), geometry: &Geometry) {
        if let Some(segment) = self.counts.account(sign, piece, geometry) {
            self.mark(segment as usize);
        }
    }

    pub(super) fn clear_counts(&mut self) {
        self.counts.segments.fill(0);
        self.counts.totals = Totals::default();
        let pages = self.counts.segments.len().div_ceil(WORDS_PER_PAGE);
        self.changed
            .iter_mut()
            .take(pages)
            .for_each(|it| *it = true);
    }

    fn mark(&mut self, word: usize) {
        if let Some(changed) = self.changed.get_mut(word / WORDS_PER_PAGE) {
            *changed = true;
        }
    }

    /// The words of one page. The last may have fewer.
    fn words(&mut self, page: u32) -> impl Iterator<Item = &mut u32> {
        let all = self
            .counts
            .segments
            .iter_mut()
            .chain(self.pointers.iter_mut());
        all.skip(page as usize * WORDS_PER_PAGE)
            .take(WORDS_PER_PAGE)
    }

    pub(super) fn load(&mut self, page: u32, bytes: &[u8]) {
        let mut input = Reader(bytes);
        self.words(page).for_each(|word| *word = input.u32());
    }

    /// Follows the last `load`.
    pub(super) fn sum(&mut self, blocks: u64, patches: u64) {
        let bytes = self
            .counts
            .segments
            .iter()
            .map(|&live| u64::from(live))
            .sum();
        self.counts.totals = Totals {
            bytes,
            blocks,
            patches,
        };
    }

    /// Encodes the first changed page from `from` on, and gives its number.
    pub(in super::super) fn take_changed(&mut self, from: u32, into: &mut [u8]) -> Option<u32> {
        let mut pages = (0..).zip(self.changed.iter_mut()).skip(from as usize);
        let (page, changed) = pages.find(|(_, changed)| **changed)?;
        *changed = false;
        into.fill(0);
        let mut out = Writer(into);
        self.words(page).for_each(|word| out.u32(*word));
        Some(page)
    }

    pub(super) fn own_pointers(&self) -> &[Pointer] {
        &self.own
    }
}
