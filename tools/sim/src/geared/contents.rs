// SPDX-License-Identifier: GPL-2.0

//! The little that the simulated disks remember: the lists of records in the journal's headers.

use paraid_engine::common::io::Command;
use paraid_engine::frame::header_sizes;
use paraid_engine::layout::{Geometry, NATIVE_OFFSET};
use paraid_engine::slots::each;
use std::collections::BTreeMap;

const CHECKSUM_BYTES: usize = 4;

pub struct Contents {
    geometry: Geometry,
    /// The start of each frame, by its offset on the first mirror. The others have the same.
    frames: BTreeMap<u64, Box<[u8]>>,
}

impl Contents {
    /// With no data to protect, every checksum is zero.
    pub fn checksum() -> u32 {
        0
    }

    pub fn new(geometry: Geometry) -> Self {
        Self {
            geometry,
            frames: BTreeMap::new(),
        }
    }

    fn is_in_journal(&self, command: &Command) -> bool {
        let start = self.geometry.journal_offset();
        each(self.geometry.mirrors()).next() == Some(command.disk)
            && (start..start + self.geometry.journal_bytes()).contains(&command.offset)
    }

    pub fn write(&mut self, command: &Command, frame: &[u8]) {
        if !self.is_in_journal(command) {
            return;
        }
        let range = command.offset..command.offset + frame.len() as u64;
        while let Some((&old, _)) = self.frames.range(range.clone()).next() {
            self.frames.remove(&old);
        }
        self.frames
            .insert(range.start, frame[..header_sizes(frame).0].into());
    }

    pub fn read(&self, command: &Command, into: &mut [u8]) {
        if self.is_in_journal(command) {
            for (offset, kept) in self
                .frames
                .range(command.offset..command.offset + into.len() as u64)
            {
                let frame = &mut into[(offset - command.offset) as usize..];
                if let Some(header) = frame.get_mut(..header_sizes(kept).1) {
                    header[..kept.len()].copy_from_slice(kept);
                    *header
                        .last_chunk_mut::<CHECKSUM_BYTES>()
                        .expect("a header is sealed") = Self::checksum().to_le_bytes();
                }
            }
        } else if command.offset < NATIVE_OFFSET {
            into.fill(0);
        } else if let Some(byte) = into.first_mut() {
            // The array is full: no range may be answered as zeroes.
            *byte = 1;
        }
    }
}
