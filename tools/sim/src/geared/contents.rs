// SPDX-License-Identifier: GPL-2.0

//! The little that the simulated disks remember: the journal's headers, up to the journal's size.

use paraid_engine::layout::{Geometry, Place, BLOCK, NATIVE_OFFSET};
use paraid_engine::slots;

/// A record's header has fields only this far in, and its checksum at the end.
const FIELD_BYTES: usize = 64;
const CHECKSUM_BYTES: usize = 4;

pub struct Contents {
    geometry: Geometry,
    /// The start of each block of the journal, which is the same on every mirror.
    journal: Vec<[u8; FIELD_BYTES]>,
}

impl Contents {
    /// With no data to protect, every checksum is zero.
    pub fn checksum() -> u32 {
        0
    }

    pub fn new(geometry: Geometry) -> Self {
        Self {
            geometry,
            journal: Vec::new(),
        }
    }

    fn journal_block(&self, place: Place) -> Option<usize> {
        let within = place.offset.0.checked_sub(self.geometry.journal_offset())?;
        (slots::has(self.geometry.mirrors(), place.disk) && within < self.geometry.journal_bytes())
            .then_some(within as usize / BLOCK)
    }

    pub fn write(&mut self, place: Place, from: &[u8]) {
        let Some(first) = self.journal_block(place) else {
            return;
        };
        let end = first + from.len() / BLOCK;
        self.journal
            .resize(self.journal.len().max(end), [0; FIELD_BYTES]);
        for (kept, block) in self.journal[first..end].iter_mut().zip(from.chunks(BLOCK)) {
            kept.copy_from_slice(&block[..FIELD_BYTES]);
        }
    }

    pub fn read(&self, place: Place, into: &mut [u8]) {
        if let Some(first) = self.journal_block(place) {
            for (block, kept) in into
                .chunks_exact_mut(BLOCK)
                .zip(self.journal.iter().skip(first))
            {
                block[..FIELD_BYTES].copy_from_slice(kept);
                block[BLOCK - CHECKSUM_BYTES..].copy_from_slice(&Self::checksum().to_le_bytes());
            }
        } else if place.offset.0 < NATIVE_OFFSET {
            // A blank stale map says that every replica is fresh.
            into.fill(0);
        } else if let Some(byte) = into.first_mut() {
            // The array is full: no range may be answered as zeroes.
            *byte = 1;
        }
    }
}
