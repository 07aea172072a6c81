// SPDX-License-Identifier: GPL-2.0

//! A leaf of the table: a page of the BAT, and then a sorted list of its ublocks' patches.
//!
//! A leaf with no patches has no list.

use super::super::geometry::{ENTRY_BYTES, LEAF_BLOCKS, MAX_PARTS, PAGE, PATCH_BYTES};
use super::super::slices::{put, span_mut};
use super::super::Result;
use super::entry::{Entry, Mapping, Piece};
use crate::engine::common::codec::Reader;
use core::ops::Range;

const LIST_AT: usize = PAGE + 2;

pub(in super::super) fn leaf_of(block: u64) -> u32 {
    (block / LEAF_BLOCKS) as u32
}

pub(in super::super) fn blocks_of(leaf: u32) -> Range<u64> {
    u64::from(leaf) * LEAF_BLOCKS..(u64::from(leaf) + 1) * LEAF_BLOCKS
}

fn within(block: u64) -> usize {
    (block % LEAF_BLOCKS) as usize
}

/// With no bytes, it is all zeros.
#[derive(Clone, Copy)]
pub(in super::super) struct Leaf<'a>(pub(in super::super) &'a [u8]);

impl Leaf<'_> {
    pub(in super::super) fn mapping(self, block: u64) -> Mapping {
        let mut mapping = Mapping::default();
        mapping.set(
            Piece::WHOLE,
            Entry(Reader::at(self.0, within(block) * ENTRY_BYTES).bytes()),
        );
        let room = self.0.len().saturating_sub(LIST_AT) / PATCH_BYTES;
        let count = room.min(Reader::at(self.0, PAGE).u16().into());
        let patch = |index| Reader::at(self.0, LIST_AT + index * PATCH_BYTES);
        let first_key = within(block) * MAX_PARTS;
        let (mut low, mut high) = (0, count);
        while low < high {
            let middle = (low + high) / 2;
            match usize::from(patch(middle).u16()) < first_key {
                true => low = middle + 1,
                false => high = middle,
            }
        }
        for mut input in (low..count).take(MAX_PARTS).map(patch) {
            let part = usize::from(input.u16()).wrapping_sub(first_key);
            match Piece::at((part as u64).saturating_add(1)) {
                Some(piece) => mapping.set(piece, Entry(input.bytes())),
                None => break,
            }
        }
        mapping
    }
}

/// Writes a leaf into `into`, and gives its length in whole pages.
pub(super) fn build(leaf: u32, into: &mut [u8], mapping: impl Fn(u64) -> Mapping) -> Result<usize> {
    span_mut(into, 0, PAGE)?.fill(0);
    let mut count = 0;
    for block in blocks_of(leaf) {
        for (piece, Entry(entry)) in mapping(block).each() {
            let Some(part) = piece.index().checked_sub(1) else {
                put(into, within(block) * ENTRY_BYTES, &entry)?;
                continue;
            };
            let (at, key) = (
                LIST_AT + count * PATCH_BYTES,
                within(block) * MAX_PARTS + part,
            );
            put(into, at, &(key as u16).to_le_bytes())?;
            put(into, at + 2, &entry)?;
            count += 1;
        }
    }
    if count == 0 {
        return Ok(PAGE);
    }
    put(into, PAGE, &(count as u16).to_le_bytes())?;
    let end = LIST_AT + count * PATCH_BYTES;
    span_mut(into, end, end.next_multiple_of(PAGE) - end)?.fill(0);
    Ok(end.next_multiple_of(PAGE))
}

/// Makes every whole cblock of a leaf lost, as far as the device has blocks.
pub(in super::super) fn lose_blocks(leaf: u32, bytes: &mut [u8], blocks: u64) -> Result {
    span_mut(bytes, 0, PAGE)?.fill(0);
    let mut lost = blocks_of(leaf).take_while(|&block| block < blocks);
    lost.try_for_each(|block| put(bytes, within(block) * ENTRY_BYTES, &Entry::LOST.0))
}
