// SPDX-License-Identifier: GPL-2.0

//! Finds the metadata of XFS, through its ioctls.

use super::file_system::FileSystem;
use crate::{stack::open_to_query, sys};
use anyhow::{ensure, Result};
use std::fs::{File, Metadata};
use std::{collections::HashSet, ops::Range, os::unix::fs::MetadataExt, path::Path};

/// Inodes are read in clusters, which are never larger than a chunk of this many.
const CHUNK_INODES: u64 = 64;
/// The smallest inode has room for this many extents. A fork with more may have a tree.
const INLINE_EXTENTS: usize = 2;

pub struct Xfs {
    root: File,
    geometry: sys::files::XfsGeometry,
    /// The inodes that may have a tree of extents.
    fragmented: HashSet<u64>,
    ranges: Vec<Range<u64>>,
}

impl Xfs {
    pub fn open(root: File) -> Result<Self> {
        let geometry = sys::files::xfs_geometry(&root)?;
        ensure!(
            geometry.realtime_blocks == 0,
            "this XFS has a real-time device, whose files cannot be mapped"
        );
        Ok(Self {
            root,
            geometry,
            fragmented: HashSet::new(),
            ranges: Vec::new(),
        })
    }

    /// The offsets of a block's allocation group, and of the block. Its number packs the two.
    fn locate(&self, block: u64) -> (u64, u64) {
        let group_blocks = u64::from(self.geometry.group_blocks);
        let (block_bytes, packed) = (self.geometry.block_bytes, group_blocks.next_power_of_two());
        let group = block / packed * group_blocks * u64::from(block_bytes);
        (group, group + block % packed * u64::from(block_bytes))
    }

    /// The superblock and the three other headers that start a group.
    fn add_headers(&mut self, group: u64) {
        let len = 4 * u64::from(self.geometry.sector_bytes);
        self.ranges.push(group..group + len);
    }

    fn add_trees(&mut self) -> Result<()> {
        const REVERSE_MAP: u32 = 1 << 19;
        const EXTENT_MAP: u32 = 0x4;
        if self.geometry.flags & REVERSE_MAP == 0 {
            log::error!(
                "this XFS was made without rmapbt, so the extent trees of up to {} \
                 fragmented files are not pinned",
                self.fragmented.len()
            );
            return Ok(());
        }
        Ok(sys::files::owners(&self.root, |extent| {
            if extent.flags & EXTENT_MAP != 0 && self.fragmented.contains(&extent.owner) {
                self.ranges
                    .push(extent.physical..extent.physical + extent.length);
            }
        })?)
    }
}

impl FileSystem for Xfs {
    fn add_inode(&mut self, path: &Path, facts: &Metadata) -> Result<()> {
        let inode_bytes = u64::from(self.geometry.inode_bytes);
        let per_block = u64::from(self.geometry.block_bytes) / inode_bytes;
        let (group, block) = self.locate(facts.ino() / per_block);
        let reach = CHUNK_INODES * inode_bytes;
        self.ranges.push(block.saturating_sub(reach)..block + reach);
        self.add_headers(group);
        if facts.is_file() || facts.is_dir() {
            let file = open_to_query(path)?;
            for attributes in [false, true] {
                let fork = sys::files::xfs_fork(&file, attributes)?;
                if fork.len() > INLINE_EXTENTS {
                    self.fragmented.insert(facts.ino());
                }
                self.ranges.extend(fork);
            }
        }
        Ok(())
    }

    fn finish(mut self: Box<Self>) -> Result<Vec<Range<u64>>> {
        self.add_headers(0);
        // An external log starts at 0.
        if self.geometry.log_start != 0 {
            let (_, start) = self.locate(self.geometry.log_start);
            let len = u64::from(self.geometry.log_blocks) * u64::from(self.geometry.block_bytes);
            self.ranges.push(start..start + len);
        }
        if !self.fragmented.is_empty() {
            self.add_trees()?;
        }
        Ok(self.ranges)
    }
}
