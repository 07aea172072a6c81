// SPDX-License-Identifier: GPL-2.0

//! The disk of a device with 1 TiB in use, computed as it is read.
//!
//! The ublocks lie in scattered order, as after years of random writes, and a quarter of each
//! segment is garbage. Every checksum is 0, and every cblock is zeros.

use paraid_engine::compr::geometry::{charge, Geometry, PAGE};
use std::collections::HashMap;

pub const UBLOCK_BYTES: u64 = 16 << 10;
pub const BLOCKS: u64 = 1 << 26;
/// As LZO packs text.
const CBLOCK_BYTES: u64 = 6800;
const LEAF_BLOCKS: u64 = 341;
const FRAME_BYTES: u64 = 1 << 20;
const FRAME_RECORDS: u64 = 152;
const FRAME_BLOCKS: u64 = FRAME_RECORDS / 4 * 3;
const SEGMENT_FRAMES: u64 = 4;
/// Each undoes the other, modulo `BLOCKS`.
const SCATTER: u64 = 41_475_557;
const GATHER: u64 = inverse(SCATTER);
/// A page's pointer, if its checksum is 0 and it is in its first home.
const POINTER: u32 = 2;

const fn inverse(odd: u64) -> u64 {
    let mut inverse = odd;
    while inverse.wrapping_mul(odd) != 1 {
        inverse = inverse.wrapping_mul(2u64.wrapping_sub(inverse.wrapping_mul(odd)));
    }
    inverse % BLOCKS
}

pub struct Image {
    pub geometry: Geometry,
    usage_pages: u64,
    /// How each page of the metadata that has been written differs, in words of 4 bytes.
    changes: HashMap<u64, Vec<(u16, [u8; 4])>>,
}

fn put(page: &mut [u8], at: usize, fields: &[&[u8]]) {
    let bytes = fields.concat();
    page[at..at + bytes.len()].copy_from_slice(&bytes);
}

impl Image {
    const USED_SEGMENTS: u64 = BLOCKS.div_ceil(FRAME_BLOCKS * SEGMENT_FRAMES);

    /// A blank disk with about this many segments to spare.
    pub fn new(free_segments: u64) -> Self {
        let plan =
            |bytes| Geometry::plan(bytes, UBLOCK_BYTES, Some(BLOCKS * UBLOCK_BYTES)).unwrap();
        let bytes = (Self::USED_SEGMENTS + free_segments) * SEGMENT_FRAMES * FRAME_BYTES;
        let geometry = plan(bytes + 2 * plan(bytes).segment_offset(0));
        let shape = geometry.shape();
        assert_eq!(u64::from(shape.segment_bytes), SEGMENT_FRAMES * FRAME_BYTES);
        let pointers = BLOCKS.div_ceil(LEAF_BLOCKS) + u64::from(shape.patched_leaves);
        Self {
            geometry,
            usage_pages: (shape.disk_bytes / u64::from(shape.segment_bytes) + pointers)
                .div_ceil(1024),
            changes: HashMap::new(),
        }
    }

    /// Makes the roots that a format has written lead to the tables.
    pub fn fill(&mut self) {
        for mirror in 0..2 {
            let (offset, mut root) = (self.geometry.root_offset(mirror), [0; PAGE]);
            self.read(offset, &mut root);
            put(
                &mut root,
                40,
                &[&(Self::USED_SEGMENTS as u32).to_le_bytes()],
            );
            put(&mut root, 52, &[&BLOCKS.to_le_bytes()]);
            put(
                &mut root,
                128,
                &[&POINTER.to_le_bytes().repeat(self.usage_pages as usize)],
            );
            self.write(offset, &root);
        }
    }

    fn entry(&self, frame: u64, record: u64) -> [u8; 8] {
        let offset = self.geometry.segment_offset(0)
            + frame * FRAME_BYTES
            + 64
            + record * (24 + CBLOCK_BYTES)
            + 24;
        ((offset / 8) << 20 | (CBLOCK_BYTES - 1) << 3 | 2).to_le_bytes()
    }

    fn usage_word(&self, index: u64) -> u32 {
        let per_segment = FRAME_BLOCKS * SEGMENT_FRAMES;
        match index.checked_sub(self.geometry.segments().into()) {
            None => {
                BLOCKS.saturating_sub(index * per_segment).min(per_segment) as u32
                    * charge(CBLOCK_BYTES as u32)
            }
            Some(leaf) => POINTER * u32::from(leaf * LEAF_BLOCKS < BLOCKS),
        }
    }

    /// A page of a mirror's tables, from the first after the root.
    fn table_page(&self, number: u64, page: &mut [u8]) {
        let Some(leaf) = (number / 2).checked_sub(self.usage_pages) else {
            let words = page.chunks_mut(4).zip(number / 2 * 1024..);
            return words.for_each(|(word, index)| {
                word.copy_from_slice(&self.usage_word(index).to_le_bytes())
            });
        };
        for (entry, block) in page.chunks_exact_mut(12).zip(leaf * LEAF_BLOCKS..BLOCKS) {
            let rank = block * SCATTER % BLOCKS;
            entry[..8].copy_from_slice(&self.entry(rank / FRAME_BLOCKS, rank % FRAME_BLOCKS));
        }
    }

    /// The last page of a frame, which has its records and a descriptor.
    fn trailer(&self, frame: u64, page: &mut [u8]) {
        for record in 0..FRAME_RECORDS {
            // The last quarter name blocks that have since moved on.
            let block = (frame * FRAME_BLOCKS + record) % BLOCKS * GATHER % BLOCKS;
            let at = PAGE - 64 - 24 * (FRAME_RECORDS - record) as usize;
            put(
                page,
                at,
                &[
                    &[1, 0, 0, 0],
                    &block.to_le_bytes(),
                    &self.entry(frame, record),
                ],
            );
        }
        let offset = (self.geometry.segment_offset(0) + frame * FRAME_BYTES).to_le_bytes();
        let [len, records] = [FRAME_BYTES, FRAME_RECORDS].map(|it| (it as u32).to_le_bytes());
        put(
            page,
            PAGE - 64,
            &[b"PDCFRAM2", &[0; 24], &offset, &len, &records],
        );
    }

    fn original(&self, offset: u64, page: &mut [u8]) {
        page.fill(0);
        if self.geometry.segment_of(offset, 0).is_some() {
            let end = offset - self.geometry.segment_offset(0) + PAGE as u64;
            if end % FRAME_BYTES == 0 && end / FRAME_BYTES <= Self::USED_SEGMENTS * SEGMENT_FRAMES {
                self.trailer(end / FRAME_BYTES - 1, page);
            }
            return;
        }
        let root = self
            .geometry
            .root_offset(usize::from(offset >= self.geometry.root_offset(1)));
        if offset > root {
            self.table_page((offset - root) / PAGE as u64 - 1, page);
        }
    }

    pub fn read(&self, offset: u64, page: &mut [u8]) {
        self.original(offset, page);
        for (word, bytes) in self.changes.get(&offset).into_iter().flatten() {
            page[usize::from(*word) * 4..][..4].copy_from_slice(bytes);
        }
    }

    /// New frames are not kept: nothing but their cblocks is read again.
    pub fn write(&mut self, offset: u64, page: &[u8]) {
        if self.geometry.segment_of(offset, 0).is_none() {
            let mut original = [0; PAGE];
            self.original(offset, &mut original);
            let words = (0..).zip(page.chunks(4).zip(original.chunks(4)));
            let changed = words.filter(|(_, (new, old))| new != old);
            self.changes.insert(
                offset,
                changed
                    .map(|(word, (new, _))| (word, new.try_into().unwrap()))
                    .collect(),
            );
        }
    }
}
