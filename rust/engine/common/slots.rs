// SPDX-License-Identifier: GPL-2.0

//! Sets of slots, as the bits of a word.

/// The set that holds only `slot`.
pub fn bit(slot: usize) -> u64 {
    if slot < 64 {
        1 << slot
    } else {
        0
    }
}

/// Whether `set` holds `slot`.
pub fn has(set: u64, slot: usize) -> bool {
    set & bit(slot) != 0
}

/// The set of slots `0..count`.
pub fn first(count: usize) -> u64 {
    bit(count).wrapping_sub(1)
}

/// The slots of a set, ascending.
pub fn each(mut set: u64) -> impl Iterator<Item = usize> + Clone {
    core::iter::from_fn(move || {
        let slot = (set != 0).then_some(set.trailing_zeros() as usize)?;
        set &= set - 1;
        Some(slot)
    })
}

/// The slots of `set` that pass a test.
pub fn those(set: u64, mut passes: impl FnMut(usize) -> bool) -> u64 {
    each(set)
        .filter(|&slot| passes(slot))
        .fold(0, |chosen, slot| chosen | bit(slot))
}
