// SPDX-License-Identifier: GPL-2.0

//! Finds the allocator's trees of an XFS on its device. Without a reverse map, no ioctl tells of them.
//!
//! The device may lag behind the log. What is newer there enters the hot zone when it is written.

use crate::block::direct::Disk;
use anyhow::Result;
use paraid_engine::layout::BLOCK;
use std::{collections::BTreeSet, ops::Range};

struct Tree {
    /// The sector of the group that has its header.
    sector: u64,
    /// Where that names the root. It is 0 if there is no such tree.
    root_at: usize,
    key_bytes: usize,
}

/// Free space by place and by size, counts of references, inodes, and free inodes.
const TREES: [Tree; 5] = [
    tree(1, 16, 8),
    tree(1, 20, 8),
    tree(1, 88, 4),
    tree(2, 20, 4),
    tree(2, 328, 4),
];
const POINTER_BYTES: usize = 4;

const fn tree(sector: u64, root_at: usize, key_bytes: usize) -> Tree {
    Tree {
        sector,
        root_at,
        key_bytes,
    }
}

/// A big-endian number, or 0 past the end.
fn number(bytes: &[u8], at: usize, len: usize) -> u64 {
    let bytes = bytes.get(at..at + len).unwrap_or_default().iter();
    bytes.fold(0, |high, &byte| (high << 8) | u64::from(byte))
}

/// The length of a node's header, by its magic number. Version 5 added to it.
fn header_bytes(node: &[u8]) -> Option<usize> {
    match node.get(..4)? {
        b"ABTB" | b"ABTC" | b"IABT" | b"FIBT" => Some(16),
        b"AB3B" | b"AB3C" | b"IAB3" | b"FIB3" | b"R3FC" => Some(56),
        _ => None,
    }
}

/// An allocation group.
pub(super) struct Group<'a> {
    pub device: &'a Disk,
    pub bytes: Range<u64>,
    pub sector_bytes: u64,
    pub block_bytes: u64,
}

impl Group<'_> {
    fn read(&self, offset: u64, len: u64) -> Result<Vec<u8>> {
        let skipped = offset % BLOCK as u64;
        let mut bytes = Vec::new();
        for at in (offset - skipped..offset + len).step_by(BLOCK) {
            bytes.extend(self.device.read(at)?.0);
        }
        Ok(bytes.drain(skipped as usize..).take(len as usize).collect())
    }

    fn block(&self, number: u64) -> Option<Range<u64>> {
        let start = self.bytes.start + number * self.block_bytes;
        let end = start + self.block_bytes;
        (number != 0 && end <= self.bytes.end.min(self.device.size_bytes)).then_some(start..end)
    }

    /// Every block of every tree. Of the leaves, only those that are roots are read.
    pub fn tree_blocks(&self) -> Result<Vec<Range<u64>>> {
        let mut found = BTreeSet::new();
        for tree in TREES {
            let header_at = self.bytes.start + tree.sector * self.sector_bytes;
            let header = self.read(header_at, self.sector_bytes)?;
            let mut unread = vec![number(&header, tree.root_at, POINTER_BYTES)];
            while let Some(at) = unread.pop() {
                let Some(block) = self.block(at).filter(|_| found.insert(at)) else {
                    continue;
                };
                let node = self.read(block.start, self.block_bytes)?;
                let Some(header_bytes) = header_bytes(&node) else {
                    continue;
                };
                let room = (node.len() - header_bytes) / (tree.key_bytes + POINTER_BYTES);
                let pointers = (header_bytes + room * tree.key_bytes..).step_by(POINTER_BYTES);
                let children = pointers
                    .take(room.min(number(&node, 6, 2) as usize))
                    .map(|at| number(&node, at, POINTER_BYTES));
                match number(&node, 4, 2) {
                    0 => {}
                    1 => found.extend(children),
                    _ => unread.extend(children),
                }
            }
        }
        Ok(found.into_iter().filter_map(|at| self.block(at)).collect())
    }
}

#[test]
fn every_level_is_found_and_damage_leads_nowhere() {
    use std::os::unix::fs::FileExt;
    const START: u64 = 1 << 20;
    let image = tempfile::NamedTempFile::new().unwrap();
    image.as_file().set_len(3 * START).unwrap();
    let put = |at: u64, bytes: &[u8]| image.as_file().write_all_at(bytes, START + at).unwrap();
    let node = |block: u64, magic: &[u8], level: u8, pointers_at: u64, children: &[u32]| {
        put(block * 1024, magic);
        put(block * 1024 + 4, &[0, level, 0, children.len() as u8]);
        let pointers: Vec<_> = children.iter().flat_map(|it| it.to_be_bytes()).collect();
        put(block * 1024 + pointers_at, &pointers);
    };
    // Three levels of free space. One node points at its parent, and one out of the group.
    put(512 + 16, &100u32.to_be_bytes());
    node(100, b"AB3B", 2, 696, &[200, 201]);
    node(200, b"AB3B", 1, 696, &[300, 301, 1024]);
    node(201, b"AB3B", 2, 696, &[100]);
    // Inodes, as version 4 has them, and a root that has since become something else.
    put(1024 + 20, &400u32.to_be_bytes());
    node(400, b"IABT", 1, 520, &[500]);
    put(1024 + 328, &600u32.to_be_bytes());
    node(600, b"data", 1, 540, &[700]);
    let group = Group {
        device: &Disk::open(image.path(), false).unwrap(),
        bytes: START..2 * START,
        sector_bytes: 512,
        block_bytes: 1024,
    };
    let blocks = group.tree_blocks().unwrap().into_iter();
    let numbers: Vec<_> = blocks.map(|block| (block.start - START) / 1024).collect();
    assert_eq!(numbers, [100, 200, 201, 300, 301, 400, 500, 600]);
}
