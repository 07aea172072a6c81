// SPDX-License-Identifier: GPL-2.0

//! What the table knows of one ublock: where its whole cblock and each of its patches are.

use super::super::cblock::{Algorithm, Label};
use super::super::geometry::{Geometry, Parts, ENTRY_BYTES, GRAIN, MAX_PARTS, PAGE};
use super::super::io::Extent;
use super::super::{Error, Result};
use crate::engine::common::codec::{Reader, Writer};

const ALGORITHM_BITS: u32 = 3;
const LEN_BITS: u32 = 17;

/// A ublock has a whole cblock, and a patch for each part.
pub const PIECES: usize = 1 + MAX_PARTS;

/// One of those.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Piece(u8);

/// A set of pieces, with the whole cblock in bit 0.
pub(super) type Pieces = u8;

impl Piece {
    /// The whole cblock.
    pub const WHOLE: Self = Self(0);
    /// In the order in which they are laid over each other.
    pub const ALL: [Self; PIECES] = [Self(0), Self(1), Self(2), Self(3), Self(4)];
    pub(super) const EVERY: Pieces = (1 << PIECES) - 1;

    pub(in super::super) fn at(index: u64) -> Option<Self> {
        Self::ALL.get(index as usize).copied()
    }

    pub(in super::super) fn index(self) -> usize {
        usize::from(self.0)
    }

    pub(super) fn bit(self) -> Pieces {
        1 << self.0
    }

    /// The part that a patch replaces. The whole cblock has none of its own.
    pub(in super::super) fn parts(self) -> Parts {
        self.bit() >> 1
    }

    /// The patches of these parts.
    pub(in super::super) fn patches(parts: Parts) -> impl Iterator<Item = Self> {
        Self::ALL
            .into_iter()
            .filter(move |piece| piece.parts() & parts != 0)
    }

    /// The offset and the length of what it holds of a ublock.
    pub fn span(self, geometry: &Geometry) -> (usize, usize) {
        match self.index().checked_sub(1) {
            None => (0, geometry.ublock_bytes()),
            Some(part) => (part * geometry.part_bytes(), geometry.part_bytes()),
        }
    }
}

/// A cblock on the disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Place {
    /// In bytes from the start of the disk.
    pub offset: u64,
    /// How to unpack it.
    pub label: Label,
}

impl Place {
    /// The pages that hold it, and its offset in them.
    pub fn covering(self) -> (Extent, usize) {
        let at = (self.offset % PAGE as u64) as usize;
        let extent = Extent {
            offset: self.offset - at as u64,
            len: (at + self.label.len as usize).next_multiple_of(PAGE),
        };
        (extent, at)
    }
}

/// One piece of a ublock, as it is stored.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Entry(pub(super) [u8; ENTRY_BYTES]);

impl Entry {
    /// There is no patch, or the whole ublock is zeros.
    pub const NONE: Self = Self([0; ENTRY_BYTES]);
    /// A patch of zeros.
    pub(in super::super) const ZEROS: Self = Self([6, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0]);
    /// It does not decode, so it is an error until it is written again.
    pub(in super::super) const LOST: Self = Self([0xff; ENTRY_BYTES]);

    /// The cblock is not empty.
    pub(in super::super) fn of(Place { offset, label }: Place) -> Self {
        let packed = ((offset / GRAIN as u64) << (LEN_BITS + ALGORITHM_BITS))
            | (u64::from(label.len.saturating_sub(1)) << ALGORITHM_BITS)
            | label.algorithm as u64;
        let mut entry = Self::NONE;
        let mut out = Writer(&mut entry.0);
        out.u64(packed);
        out.u32(label.checksum);
        entry
    }

    /// `None` for zeros.
    pub fn place(self, geometry: &Geometry) -> Result<Option<Place>> {
        self.located(geometry)
            .map(|found| found.map(|(place, _)| place))
    }

    /// As `place`, with its segment.
    pub fn located(self, geometry: &Geometry) -> Result<Option<(Place, u32)>> {
        if self == Self::NONE || self == Self::ZEROS {
            return Ok(None);
        }
        let mut input = Reader(&self.0);
        let packed = input.u64();
        let algorithm = Algorithm::from_code(packed % (1 << ALGORITHM_BITS));
        let label = Label {
            algorithm: algorithm.ok_or(Error::Damaged)?,
            len: ((packed >> ALGORITHM_BITS) % (1 << LEN_BITS)) as u32 + 1,
            checksum: input.u32(),
        };
        let offset = (packed >> (LEN_BITS + ALGORITHM_BITS)) * GRAIN as u64;
        let segment = geometry.segment_of(offset, label.len);
        let segment = segment.filter(|_| label.len as usize <= geometry.ublock_bytes());
        Ok(Some((
            Place { offset, label },
            segment.ok_or(Error::Damaged)?,
        )))
    }
}

/// Every piece of a ublock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Mapping(pub(super) [Entry; PIECES]);

impl Mapping {
    /// One piece's entry.
    pub fn get(&self, piece: Piece) -> Entry {
        self.0.get(piece.index()).copied().unwrap_or(Entry::LOST)
    }

    pub(super) fn set(&mut self, piece: Piece, entry: Entry) {
        if let Some(to) = self.0.get_mut(piece.index()) {
            *to = entry;
        }
    }

    /// The pieces that are there, in the order in which they are laid over each other.
    pub fn each(self) -> impl Iterator<Item = (Piece, Entry)> {
        (Piece::ALL.into_iter().zip(self.0)).filter(|&(_, entry)| entry != Entry::NONE)
    }

    /// Those of them in a set.
    pub(super) fn those(self, pieces: Pieces) -> impl Iterator<Item = (Piece, Entry)> {
        self.each()
            .filter(move |(piece, _)| piece.bit() & pieces != 0)
    }

    /// The parts that have a patch.
    pub(in super::super) fn patched(self) -> Parts {
        self.each()
            .fold(0, |parts, (piece, _)| parts | piece.parts())
    }

    /// Without a whole cblock that no part comes from, and without patches that change nothing.
    pub fn simplified(mut self, geometry: &Geometry) -> Self {
        if self.patched() == geometry.all_parts() {
            self.set(Piece::WHOLE, Entry::NONE);
        }
        if self.get(Piece::WHOLE) == Entry::NONE {
            (self.0.iter_mut().filter(|it| **it == Entry::ZEROS)).for_each(|it| *it = Entry::NONE);
        }
        self
    }
}
