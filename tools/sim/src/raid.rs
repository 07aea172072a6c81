// SPDX-License-Identifier: GPL-2.0

//! Which member I/O md makes of a request, in its default layouts.

use anyhow::{ensure, Result};
use paraid::{md::layout::Layout, md::Level};
use paraid_engine::layout::MAX_DISKS;
use std::ops::Range;

/// Where a member's data starts. md's superblock lies before it.
pub const DATA_OFFSET: u64 = 1 << 20;
/// The unit of md's parity work.
pub const PAGE: u64 = 4096;

/// A range of a member.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Piece {
    pub member: usize,
    pub offset: u64,
    pub len: u64,
}

#[derive(Clone, Copy, Debug)]
pub struct Raid {
    pub level: Level,
    pub disks: usize,
    pub chunk_bytes: u64,
    layout: Layout,
}

impl Raid {
    pub fn new(level: Level, disks: usize, chunk_bytes: u64) -> Result<Self> {
        let least = match level {
            Level::Raid4 | Level::Raid5 => 3,
            Level::Raid6 => 4,
            _ => 2,
        };
        ensure!(
            (least..=MAX_DISKS).contains(&disks),
            "{level} takes {least} to {MAX_DISKS} disks"
        );
        ensure!(
            chunk_bytes.is_power_of_two() && (PAGE..=1 << 30).contains(&chunk_bytes),
            "a chunk is a power of two from 4K to 1G"
        );
        Ok(Self {
            level,
            disks,
            chunk_bytes,
            layout: level.default_layout(disks as u64),
        })
    }

    /// How many lost disks the level survives.
    pub fn tolerance(&self) -> usize {
        self.level.tolerance()
    }

    pub fn parities(&self) -> usize {
        self.layout.parities() as usize
    }

    /// What md gives as its optimal I/O size.
    pub fn stripe_bytes(&self) -> u64 {
        let disks = self.disks as u64;
        (disks - self.layout.parities()) / self.layout.copies(disks) * self.chunk_bytes
    }

    /// The size of member that holds an array of this size.
    pub fn member_bytes(&self, array_bytes: u64) -> u64 {
        let disks = self.disks as u64;
        let chunks = array_bytes.div_ceil(self.chunk_bytes) * self.layout.copies(disks);
        DATA_OFFSET + chunks.div_ceil(disks - self.layout.parities()) * self.chunk_bytes
    }

    fn piece(&self, role: u64, row: u64, within: Range<u64>) -> Piece {
        Piece {
            member: role as usize,
            offset: DATA_OFFSET + row * self.chunk_bytes + within.start,
            len: within.end - within.start,
        }
    }

    /// Each chunk that a range touches, with the part of it.
    fn chunks(&self, range: Range<u64>) -> impl Iterator<Item = (u64, Range<u64>)> {
        let size = self.chunk_bytes;
        (range.start / size..range.end.div_ceil(size)).map(move |chunk| {
            let start = chunk * size;
            (
                chunk,
                range.start.max(start) - start..range.end.min(start + size) - start,
            )
        })
    }

    fn copies(&self, chunk: u64, within: Range<u64>) -> impl Iterator<Item = Piece> + '_ {
        // No default layout has far copies, so the size of a member does not matter.
        let places = self.layout.places(self.disks as u64, 0, chunk);
        places.map(move |(role, row)| self.piece(role, row, within.clone()))
    }

    /// Plans a read. Of several copies it takes the one on the member with the least `pending`.
    pub fn read(&self, range: Range<u64>, pending: &[u32], reads: &mut Vec<Piece>) {
        for (chunk, within) in self.chunks(range) {
            reads.extend(
                self.copies(chunk, within)
                    .min_by_key(|piece| pending[piece.member]),
            );
        }
    }

    /// Plans a write, and the reads that its parity needs first.
    pub fn write(&self, range: Range<u64>, reads: &mut Vec<Piece>, writes: &mut Vec<Piece>) {
        if self.parities() == 0 {
            for (chunk, within) in self.chunks(range) {
                writes.extend(self.copies(chunk, within));
            }
            return;
        }
        let row_bytes = (self.disks - self.parities()) as u64 * self.chunk_bytes;
        for row in range.start / row_bytes..range.end.div_ceil(row_bytes) {
            let base = row * row_bytes;
            let exact = range.start.max(base) - base..range.end.min(base + row_bytes) - base;
            self.write_row(row, exact, reads, writes);
        }
    }

    fn write_row(
        &self,
        row: u64,
        exact: Range<u64>,
        reads: &mut Vec<Piece>,
        writes: &mut Vec<Piece>,
    ) {
        let size = self.chunk_bytes;
        let width = self.disks - self.parities();
        let paged = exact.start / PAGE * PAGE..exact.end.next_multiple_of(PAGE);
        // Between two cuts, every page needs the same work.
        let mut cuts = [0, paged.start % size, paged.end % size, size];
        cuts.sort_unstable();
        for band in cuts.windows(2).filter(|band| band[0] < band[1]) {
            let covers = |range: &Range<u64>, index: usize| {
                range.start <= index as u64 * size + band[0]
                    && index as u64 * size + band[1] <= range.end
            };
            let written = (0..width).filter(|&index| covers(&paged, index)).count();
            if written == 0 {
                continue;
            }
            let whole = (0..width).filter(|&index| covers(&exact, index)).count();
            let subtracts = written + self.parities() <= width - whole;
            for index in 0..self.disks {
                let role = self.layout.role(self.disks as u64, row, index as u64);
                let piece = self.piece(role, row, band[0]..band[1]);
                let is_written = index >= width || covers(&paged, index);
                let is_read = match subtracts {
                    true => is_written,
                    false => index < width && !covers(&exact, index),
                };
                reads.extend(is_read.then_some(piece));
                writes.extend(is_written.then_some(piece));
            }
        }
    }

    /// Everything that reading or overwriting a range may touch.
    pub fn footprint(&self, range: Range<u64>) -> Vec<Piece> {
        let (mut reads, mut writes) = (Vec::new(), Vec::new());
        self.write(range, &mut reads, &mut writes);
        writes.append(&mut reads);
        writes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CHUNK: u64 = 64 << 10;

    /// The members that a write reads, and those that it writes.
    fn members(level: Level, disks: usize, range: Range<u64>) -> [Vec<usize>; 2] {
        let (mut reads, mut writes) = (Vec::new(), Vec::new());
        Raid::new(level, disks, CHUNK)
            .unwrap()
            .write(range, &mut reads, &mut writes);
        [reads, writes].map(|pieces| pieces.iter().map(|piece| piece.member).collect())
    }

    #[test]
    fn a_parity_write_takes_the_way_with_fewer_reads() {
        assert_eq!(members(Level::Raid5, 5, 0..4096), [[0, 4], [0, 4]]);
        assert_eq!(
            members(Level::Raid5, 5, 0..3 * CHUNK),
            [vec![3], vec![0, 1, 2, 4]]
        );
        assert_eq!(
            members(Level::Raid5, 5, 0..4 * CHUNK),
            [vec![], vec![0, 1, 2, 3, 4]]
        );
        assert_eq!(members(Level::Raid5, 3, 0..4096), [vec![1], vec![0, 2]]);
        assert_eq!(members(Level::Raid5, 3, 0..512), [[0, 2], [0, 2]]);
    }

    #[test]
    fn layouts_are_mds_defaults() {
        assert_eq!(members(Level::Raid5, 5, 4 * CHUNK..5 * CHUNK)[1], [4, 3]);
        assert_eq!(members(Level::Raid4, 5, 4 * CHUNK..5 * CHUNK)[1], [0, 4]);
        assert_eq!(members(Level::Raid6, 6, 0..CHUNK)[1], [1, 5, 0]);
        assert_eq!(members(Level::Raid10, 5, 2 * CHUNK..3 * CHUNK)[1], [4, 0]);
        assert_eq!(members(Level::Raid1, 3, CHUNK..2 * CHUNK)[1], [0, 1, 2]);
        assert_eq!(members(Level::Raid0, 3, 2 * CHUNK..4 * CHUNK)[1], [2, 0]);
    }
}
