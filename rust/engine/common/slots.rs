// SPDX-License-Identifier: GPL-2.0

//! Sets of slots.

use core::fmt;
use core::ops::{BitAnd, BitAndAssign, BitOr, BitOrAssign, Not};

/// How many slots there can be.
pub const MAX_SLOTS: usize = 64;

/// A set of the slots 0 to 63.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Slots(u64);

impl Slots {
    /// The empty set.
    pub const NONE: Self = Self(0);

    /// Every slot.
    pub const ALL: Self = Self(u64::MAX);

    /// From the on-disk form, in which bit `n` stands for slot `n`.
    pub const fn from_bits(bits: u64) -> Self {
        Self(bits)
    }

    /// The on-disk form.
    pub const fn bits(self) -> u64 {
        self.0
    }

    /// How many slots it holds.
    pub const fn count(self) -> u32 {
        self.0.count_ones()
    }

    /// Adds or removes one slot.
    pub fn set(&mut self, slot: usize, on: bool) {
        *self = if on {
            *self | only(slot)
        } else {
            *self & !only(slot)
        };
    }
}

impl fmt::Debug for Slots {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(each(*self)).finish()
    }
}

impl FromIterator<usize> for Slots {
    fn from_iter<I: IntoIterator<Item = usize>>(slots: I) -> Self {
        slots
            .into_iter()
            .fold(Self::NONE, |set, slot| set | only(slot))
    }
}

impl BitOr for Slots {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitAnd for Slots {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl Not for Slots {
    type Output = Self;

    fn not(self) -> Self {
        Self(!self.0)
    }
}

impl BitOrAssign for Slots {
    fn bitor_assign(&mut self, other: Self) {
        self.0 |= other.0;
    }
}

impl BitAndAssign for Slots {
    fn bitand_assign(&mut self, other: Self) {
        self.0 &= other.0;
    }
}

/// The set that holds only `slot`.
pub fn only(slot: usize) -> Slots {
    Slots(if slot < 64 { 1 << slot } else { 0 })
}

/// Whether `set` holds `slot`.
pub fn has(set: Slots, slot: usize) -> bool {
    set & only(slot) != Slots::NONE
}

/// The set of slots `0..count`.
pub fn first(count: usize) -> Slots {
    Slots(only(count).0.wrapping_sub(1))
}

/// The slots of a set, ascending.
pub fn each(set: Slots) -> impl Iterator<Item = usize> + Clone {
    ones(set.0)
}

/// The slots of `set` that pass a test.
pub fn those(set: Slots, mut passes: impl FnMut(usize) -> bool) -> Slots {
    each(set).filter(|&slot| passes(slot)).collect()
}

/// The numbers of a word's set bits, ascending.
pub fn ones(mut word: u64) -> impl Iterator<Item = usize> + Clone {
    core::iter::from_fn(move || {
        let number = (word != 0).then_some(word.trailing_zeros() as usize)?;
        word &= word - 1;
        Some(number)
    })
}
