// SPDX-License-Identifier: GPL-2.0

//! Finds the metadata of ext2, ext3 and ext4, for which they have no ioctl, on the device.
//!
//! A mounted file system keeps its metadata in the device's page cache, so reads see it as it is.

use super::{file_system::FileSystem, ranges::Ranges};
use anyhow::{ensure, Context, Result};
use nix::sys::{stat::SFlag, statfs::EXT4_SUPER_MAGIC};
use std::fs::{self, File, Metadata};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::{ops::Range, path::Path};

const SUPERBLOCK: Range<u64> = 1024..2048;
/// Where the superblock names the journal's inode, and those of the three quota files and the orphan file.
const JOURNAL_INODE: usize = 0xE0;
const SYSTEM_INODES: [usize; 4] = [0x240, 0x244, 0x26C, 0x280];
const MAX_TREE_DEPTH: u64 = 5;

/// A little-endian structure.
struct Raw(Vec<u8>);

impl Raw {
    /// A field that lies past the end is one that this file system lacks, and reads as 0.
    fn number(&self, at: usize, len: usize) -> u64 {
        let bytes = self.0.get(at..at + len).unwrap_or_default();
        (bytes.iter().rev()).fold(0, |high, &byte| (high << 8) | u64::from(byte))
    }

    fn u16(&self, at: usize) -> u64 {
        self.number(at, 2)
    }

    fn u32(&self, at: usize) -> u64 {
        self.number(at, 4)
    }
}

pub struct Ext4 {
    device: File,
    superblock: Raw,
    block_bytes: u64,
    /// How many blocks of an inode table are read together.
    readahead_blocks: u64,
    /// Whether the inode at hand is to have its contents added, and not only its map.
    with_contents: bool,
    ranges: Ranges,
}

impl Ext4 {
    pub fn open(name: &str) -> Result<Self> {
        let setting = fs::read_to_string(format!("/sys/fs/ext4/{name}/inode_readahead_blks"));
        let readahead_blocks = setting.ok().and_then(|text| text.trim().parse().ok());
        let device = File::open(format!("/dev/{name}"));
        let device = device.with_context(|| format!("cannot read /dev/{name}"))?;
        Self::on(device, readahead_blocks.unwrap_or(0))
    }

    fn on(device: File, readahead_blocks: u64) -> Result<Self> {
        let mut superblock = Raw(vec![0; 1024]);
        device.read_exact_at(&mut superblock.0, SUPERBLOCK.start)?;
        ensure!(
            superblock.u16(0x38) == EXT4_SUPER_MAGIC.0 as u64
                && superblock.u32(0x18) <= 6
                && superblock.u32(0x28) > 0,
            "the ext4 superblock is damaged"
        );
        let mut ranges = Ranges::default();
        ranges.push(SUPERBLOCK);
        Ok(Self {
            device,
            block_bytes: 1024 << superblock.u32(0x18),
            superblock,
            readahead_blocks,
            with_contents: true,
            ranges,
        })
    }

    /// Reads a structure, which is thereby needed.
    fn read(&mut self, offset: u64, len: u64) -> Result<Raw> {
        let mut raw = Raw(vec![0; len as usize]);
        self.device.read_exact_at(&mut raw.0, offset)?;
        self.ranges.push(offset..offset + len);
        Ok(raw)
    }

    fn read_block(&mut self, block: u64) -> Result<Raw> {
        self.read(block.saturating_mul(self.block_bytes), self.block_bytes)
    }

    /// Block 0 stands for none.
    fn add_blocks(&mut self, first: u64, count: u64) {
        let offset = |block: u64| block.saturating_mul(self.block_bytes);
        if first != 0 {
            let range = offset(first)..offset(first.saturating_add(count));
            self.ranges.push(range);
        }
    }

    fn has_superblock(&self, group: u64) -> bool {
        let (sparse, sparse2) = (
            self.superblock.u32(0x64) & 1,
            self.superblock.u32(0x5C) & 0x200,
        );
        let is_power = |base: u64| base.pow(group.ilog(base)) == group;
        match (group, sparse, sparse2) {
            (0, ..) | (_, 0, 0) => true,
            (_, _, 0) => [3, 5, 7].into_iter().any(is_power),
            _ => [0x24C, 0x250]
                .iter()
                .any(|&at| self.superblock.u32(at) == group),
        }
    }

    fn descriptor(&mut self, group: u64) -> Result<Raw> {
        const META_GROUPS: u64 = 0x10;
        const WIDE: u64 = 0x80;
        let superblock = &self.superblock;
        let features = superblock.u32(0x60);
        let len = match features & WIDE {
            0 => 32,
            _ => superblock.u16(0xFE).clamp(64, 1024),
        };
        let per_block = self.block_bytes / len;
        let nth = group / per_block;
        let block = if features & META_GROUPS == 0 || nth < superblock.u32(0x104).max(1) {
            SUPERBLOCK.start / self.block_bytes + 1 + nth
        } else {
            let leader = nth * per_block;
            let start = superblock.u32(0x14) + leader * superblock.u32(0x20);
            start + u64::from(self.has_superblock(leader))
        };
        self.read(block * self.block_bytes + group % per_block * len, len)
    }

    fn add_contents(&mut self, first: u64, count: u64) {
        if self.with_contents {
            self.add_blocks(first, count);
        }
    }

    /// Adds the inode that the superblock names here, if any.
    fn add_system_inode(&mut self, at: usize) -> Result<()> {
        match self.superblock.u32(at) {
            0 => Ok(()),
            number => self.add_number(number, true),
        }
    }

    /// Adds an inode and the blocks that it owns.
    fn add_number(&mut self, number: u64, with_contents: bool) -> Result<()> {
        const EXTENTS: u64 = 0x8_0000;
        const INLINE_DATA: u64 = 0x1000_0000;
        self.with_contents = with_contents;
        let per_group = self.superblock.u32(0x28);
        let len = self.superblock.u16(0x58).max(128);
        let descriptor = self.descriptor((number - 1) / per_group)?;
        let table = descriptor.u32(0x8) | (descriptor.u32(0x28) << 32);
        let within = (number - 1) % per_group * len;
        let offset = table
            .saturating_mul(self.block_bytes)
            .saturating_add(within);
        let inode = self.read(offset, len)?;
        if let Some(window) = (offset / self.block_bytes).checked_div(self.readahead_blocks) {
            let first = table.max(window * self.readahead_blocks);
            self.add_blocks(first, self.readahead_blocks + 1);
        }
        // Its extended attributes.
        self.add_blocks(inode.u32(0x68) | (inode.u16(0x76) << 32), 1);

        let map = Raw(inode.0[0x28..0x64].into());
        let has_blocks = match SFlag::from_bits_truncate(inode.u16(0) as u32) & SFlag::S_IFMT {
            SFlag::S_IFREG | SFlag::S_IFDIR => true,
            SFlag::S_IFLNK => inode.u32(4) >= map.0.len() as u64,
            _ => false,
        };
        if !has_blocks || inode.u32(0x20) & INLINE_DATA != 0 {
            Ok(())
        } else if inode.u32(0x20) & EXTENTS != 0 {
            self.add_tree(&map, MAX_TREE_DEPTH + 1)
        } else {
            // Twelve direct blocks, and then one each of single, double and triple indirection.
            (0..15).try_for_each(|at| self.add_indirect(map.u32(4 * at), at.saturating_sub(11)))
        }
    }

    fn add_tree(&mut self, node: &Raw, parent_depth: u64) -> Result<()> {
        const UNWRITTEN: u64 = 1 << 15;
        let depth = node.u16(6);
        ensure!(
            node.u16(0) == 0xF30A && depth < parent_depth,
            "its extent tree is damaged or is being changed"
        );
        for at in (1..=node.u16(2) as usize).map(|entry| 12 * entry) {
            if depth > 0 {
                let child = self.read_block(node.number(at + 4, 6))?;
                self.add_tree(&child, depth)?;
            } else {
                let len = node.u16(at + 4);
                let blocks = if len > UNWRITTEN {
                    len - UNWRITTEN
                } else {
                    len
                };
                self.add_contents((node.u16(at + 6) << 32) | node.u32(at + 8), blocks);
            }
        }
        Ok(())
    }

    fn add_indirect(&mut self, block: u64, depth: usize) -> Result<()> {
        if block == 0 || depth == 0 {
            self.add_contents(block, 1);
            return Ok(());
        }
        let table = self.read_block(block)?;
        let mut entries = (0..table.0.len()).step_by(4);
        entries.try_for_each(|at| self.add_indirect(table.u32(at), depth - 1))
    }
}

impl FileSystem for Ext4 {
    fn add_inode(&mut self, _: &Path, facts: &Metadata) -> Result<()> {
        self.add_number(facts.ino(), !facts.is_file())
    }

    fn add_log(&mut self) -> Result<()> {
        // The block of multiple-mount protection.
        self.add_blocks(self.superblock.number(0x168, 8), 1);
        self.add_system_inode(JOURNAL_INODE)
    }

    fn add_allocator(&mut self) -> Result<()> {
        const NO_INODES_YET: u64 = 1;
        const NO_BLOCKS_YET: u64 = 2;
        let superblock = &self.superblock;
        let blocks = superblock.u32(0x4) | (superblock.u32(0x150) << 32);
        let groups = blocks
            .saturating_sub(superblock.u32(0x14))
            .div_ceil(superblock.u32(0x20).max(1));
        let (per_group, inode_bytes) = (superblock.u32(0x28), superblock.u16(0x58).max(128));
        for group in 0..groups {
            let descriptor = self.descriptor(group)?;
            let block = |at: usize| descriptor.u32(at) | (descriptor.u32(at + 0x20) << 32);
            // What has never been used is made up, and not read.
            if descriptor.u16(0x12) & NO_BLOCKS_YET == 0 {
                self.add_blocks(block(0x0), 1);
            }
            if descriptor.u16(0x12) & NO_INODES_YET == 0 {
                let used =
                    per_group.saturating_sub(descriptor.u16(0x1C) | (descriptor.u16(0x32) << 16));
                self.add_blocks(block(0x4), 1);
                self.add_blocks(block(0x8), used * inode_bytes / self.block_bytes + 1);
            }
        }
        Ok(())
    }

    fn finish(mut self: Box<Self>) -> Result<Vec<Range<u64>>> {
        SYSTEM_INODES
            .into_iter()
            .try_for_each(|at| self.add_system_inode(at))?;
        Ok(self.ranges.into_sorted())
    }
}
