// SPDX-License-Identifier: GPL-2.0

//! The ranges of one member whose newest data is gone, and their on-disk list.

use super::address::MemberOffset;
use super::codec::{seal, unseal, Crc, Reader};
use super::layout::BLOCK;
use super::superblock::Superblock;
use super::Error;
use crate::engine::common::memory::{table, Table};
use core::ops::Range;

const MAGIC: [u8; 8] = *b"PARAIDLS";
const HEADER_BYTES: usize = 56;
const ENTRY_BYTES: usize = 16;
const CHECKSUM_BYTES: usize = 4;
/// The list of this many fits in each place that a disk has for one.
const CAPACITY: usize = 15_800;
/// The rest of the room is for the ranges that later writes cut in two.
const MAX_INSERTED: usize = 12_000;

/// What a stored list says of itself.
#[derive(Clone, Copy)]
pub(crate) struct Header {
    pub(crate) epoch: u64,
    /// The set's generation, and a count of the lists stored since assembly. The greater is newer.
    pub(crate) age: (u64, u32),
    /// It names all that the journal held for the member, and counts only if that is not replayed.
    pub(crate) whole_journal: bool,
}

/// Sorted ranges that neither overlap nor touch. It allocates at the first insertion.
#[derive(Default)]
pub(crate) struct LostRanges {
    entries: Table<Range<MemberOffset>>,
    len: usize,
}

impl LostRanges {
    pub(crate) fn ranges(&self) -> &[Range<MemberOffset>] {
        self.entries.get(..self.len).unwrap_or(&[])
    }

    pub(crate) fn overlaps(&self, range: &Range<MemberOffset>) -> bool {
        !self.overlapping(range).is_empty()
    }

    pub(crate) fn insert(&mut self, range: Range<MemberOffset>) -> Result<(), Error> {
        self.insert_within(range, MAX_INSERTED)
    }

    fn insert_within(&mut self, range: Range<MemberOffset>, limit: usize) -> Result<(), Error> {
        if range.is_empty() {
            return Ok(());
        }
        if self.len >= limit {
            return Err(Error::TooManyLostRanges);
        }
        if self.entries.is_empty() {
            self.entries = table(CAPACITY, Range::default).ok_or(Error::NoMemory)?;
        }
        let touched = self.overlapping(&(range.start.saturating_sub(1)..range.end + 1));
        let old = self.hull(&touched).unwrap_or(range.clone());
        let merged = old.start.min(range.start)..old.end.max(range.end);
        self.splice(touched, [merged, Range::default()])
    }

    pub(crate) fn remove(&mut self, range: Range<MemberOffset>) -> Result<(), Error> {
        let touched = self.overlapping(&range);
        self.hull(&touched).map_or(Ok(()), |old| {
            self.splice(touched, [old.start..range.start, range.end..old.end])
        })
    }

    /// The indices of the entries that overlap a range.
    fn overlapping(&self, range: &Range<MemberOffset>) -> Range<usize> {
        let ranges = self.ranges();
        let first = ranges.partition_point(|old| old.end <= range.start);
        let end = ranges.partition_point(|old| old.start < range.end);
        first..if range.is_empty() { first } else { end }
    }

    fn hull(&self, indices: &Range<usize>) -> Option<Range<MemberOffset>> {
        let entries = self.ranges().get(indices.clone())?;
        Some(entries.first()?.start..entries.last()?.end)
    }

    /// Puts those of `new` that are not empty in the place of some entries.
    fn splice(&mut self, old: Range<usize>, new: [Range<MemberOffset>; 2]) -> Result<(), Error> {
        let new = new.into_iter().filter(|range| !range.is_empty());
        let (added, removed) = (new.clone().count(), old.len());
        let len = self.len.saturating_sub(removed) + added;
        let moved = self.entries.get_mut(old.start..self.len.max(len));
        let moved = moved.ok_or(Error::TooManyLostRanges)?;
        if added > removed {
            moved.rotate_right((added - removed).min(moved.len()));
        } else {
            moved.rotate_left((removed - added).min(moved.len()));
        }
        moved.iter_mut().zip(new).for_each(|(to, from)| *to = from);
        self.len = len;
        Ok(())
    }

    /// Writes the on-disk form at the start of `buffer`, and gives its length.
    pub(crate) fn encode(
        &self,
        buffer: &mut [u8],
        set: &Superblock,
        header: Header,
        crc: Crc,
    ) -> Result<usize, Error> {
        let len = stored_len(self.len);
        seal(buffer.get_mut(..len).ok_or(Error::NoMemory)?, crc, |out| {
            out.bytes(&MAGIC);
            out.bytes(&set.uuid);
            out.u32(self.len as u32);
            out.u32(header.whole_journal.into());
            out.u64(header.epoch);
            out.u64(header.age.0);
            out.u64(header.age.1.into());
            for range in self.ranges() {
                out.u64(range.start.0);
                out.u64(range.end.0);
            }
        });
        Ok(len)
    }

    /// The length of the stored list that starts with this block.
    pub(crate) fn len_on_disk(first_block: &[u8], set: &Superblock) -> Option<usize> {
        count(&mut Reader(first_block), set).map(stored_len)
    }

    pub(crate) fn decode(
        stored: &[u8],
        set: &Superblock,
        member: usize,
        crc: Crc,
    ) -> Option<(Header, Self)> {
        let mut input = unseal(stored, crc)?;
        let count = count(&mut input, set)?;
        let header = Header {
            whole_journal: input.u32() == 1,
            epoch: input.u64(),
            age: (input.u64(), input.u64() as u32),
        };
        let mut lost = Self::default();
        for _ in 0..count {
            let range = MemberOffset(input.u64())..MemberOffset(input.u64());
            (range.end <= set.geometry.address_limit(member)).then_some(())?;
            lost.insert_within(range, CAPACITY).ok()?;
        }
        Some((header, lost))
    }
}

fn count(input: &mut Reader<'_>, set: &Superblock) -> Option<usize> {
    let ours = input.bytes() == MAGIC && input.bytes() == set.uuid;
    Some(input.u32() as usize).filter(|&count| ours && count <= CAPACITY)
}

fn stored_len(count: usize) -> usize {
    (HEADER_BYTES + count * ENTRY_BYTES + CHECKSUM_BYTES).next_multiple_of(BLOCK)
}

#[cfg(test)]
mod tests {
    use super::super::address::DiskOffset;
    use super::super::layout::{NATIVE_OFFSET, VOLUME_LOST_OFFSET};
    use super::*;

    #[test]
    fn the_list_agrees_with_a_bitmap() {
        fastrand::seed(1);
        let (mut lost, mut model) = (LostRanges::default(), [false; 200]);
        for _ in 0..20_000 {
            let start = MemberOffset(fastrand::u64(..190));
            let range = start..start + fastrand::u64(..10);
            let marks = &mut model[range.start.0 as usize..range.end.0 as usize];
            assert_eq!(lost.overlaps(&range), marks.contains(&true));
            let inserts = fastrand::bool();
            marks.fill(inserts);
            match inserts {
                true => lost.insert(range).unwrap(),
                false => lost.remove(range).unwrap(),
            }
            assert!(lost.ranges().is_sorted_by(|low, high| low.end < high.start));
        }
    }

    #[test]
    fn a_full_list_refuses_more_and_forgets_nothing() {
        let mut lost = LostRanges::default();
        let inserted = (0..).take_while(|at| {
            lost.insert(MemberOffset(at * 4)..MemberOffset(at * 4 + 3))
                .is_ok()
        });
        assert_eq!(inserted.count(), MAX_INSERTED);
        let cut = (0..).take_while(|at| {
            lost.remove(MemberOffset(at * 4 + 1)..MemberOffset(at * 4 + 2))
                .is_ok()
        });
        assert_eq!(cut.count(), CAPACITY - MAX_INSERTED);
        let bytes = lost.ranges().iter().map(|range| range.end - range.start);
        assert_eq!(bytes.sum::<u64>() as usize, 4 * MAX_INSERTED - CAPACITY);
        assert!(VOLUME_LOST_OFFSET + stored_len(CAPACITY) as u64 <= DiskOffset(NATIVE_OFFSET));
    }
}
