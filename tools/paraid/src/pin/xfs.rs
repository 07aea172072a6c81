// SPDX-License-Identifier: GPL-2.0

//! Finds the metadata of XFS, through its ioctls.

use super::{file_system::FileSystem, ranges::Ranges, xfs_trees::Group};
use crate::block::{direct::Disk, Device};
use crate::{stack::open_to_query, sys};
use anyhow::{ensure, Result};
use std::fs::{File, Metadata};
use std::{collections::HashSet, ops::Range, os::unix::fs::MetadataExt, path::Path};

/// Inodes are read in clusters, which are never larger than a chunk of this many.
const CHUNK_INODES: u64 = 64;
/// The smallest inode has room for this many extents. A fork with more may have a tree.
const INLINE_EXTENTS: usize = 2;
const REVERSE_MAP: u32 = 1 << 19;

pub struct Xfs {
    root: File,
    device: Device,
    geometry: sys::files::XfsGeometry,
    /// The inodes that may have a tree of extents.
    fragmented: HashSet<u64>,
    ranges: Ranges,
}

impl Xfs {
    pub fn open(root: File, device: Device) -> Result<Self> {
        let geometry = sys::files::xfs_geometry(&root)?;
        ensure!(
            geometry.realtime_blocks == 0,
            "this XFS has a real-time device, whose files cannot be mapped"
        );
        Ok(Self {
            root,
            device,
            geometry,
            fragmented: HashSet::new(),
            ranges: Ranges::default(),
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
        const EXTENT_MAP: u32 = 0x4;
        if self.geometry.flags & REVERSE_MAP == 0 {
            log::error!(
                "this XFS was made without rmapbt, so the extent trees of up to {} \
                 fragmented files are left out",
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
                // A file's data fork is its contents, and no metadata.
                if attributes || facts.is_dir() {
                    self.ranges.extend(fork);
                }
            }
        }
        Ok(())
    }

    fn add_log(&mut self) -> Result<()> {
        // An external log starts at 0.
        if self.geometry.log_start != 0 {
            let (_, start) = self.locate(self.geometry.log_start);
            let len = u64::from(self.geometry.log_blocks) * u64::from(self.geometry.block_bytes);
            self.ranges.push(start..start + len);
        }
        Ok(())
    }

    fn add_allocator(&mut self) -> Result<()> {
        const SPECIAL_OWNER: u32 = 0x10;
        /// The trees of free space and of owners, those of inodes, the inodes, and the counts of references.
        const OWNERS: [u64; 4] = [3, 4, 5, 6];
        /// The roots of the trees follow a new group's headers.
        const FIRST_BLOCKS: u64 = 16;
        let block_bytes = u64::from(self.geometry.block_bytes);
        let group_bytes = u64::from(self.geometry.group_blocks) * block_bytes;
        let starts = (0..u64::from(self.geometry.groups)).map(|group| group * group_bytes);
        let firsts = starts
            .clone()
            .map(|start| start..start + FIRST_BLOCKS * block_bytes);
        self.ranges.extend(firsts);
        if self.geometry.flags & REVERSE_MAP == 0 {
            let device = &Disk::open(&self.device.path(), false)?;
            for start in starts {
                let group = Group {
                    device,
                    bytes: start..start + group_bytes,
                    sector_bytes: self.geometry.sector_bytes.into(),
                    block_bytes,
                };
                self.ranges.extend(group.tree_blocks()?);
            }
            return Ok(());
        }
        Ok(sys::files::owners(&self.root, |extent| {
            let is_xfs_own =
                extent.flags & SPECIAL_OWNER != 0 && extent.owner >> 32 == u64::from(b'X');
            if is_xfs_own && OWNERS.contains(&(extent.owner & u64::from(u32::MAX))) {
                self.ranges
                    .push(extent.physical..extent.physical + extent.length);
            }
        })?)
    }

    fn finish(mut self: Box<Self>) -> Result<Vec<Range<u64>>> {
        self.add_headers(0);
        if !self.fragmented.is_empty() {
            self.add_trees()?;
        }
        Ok(self.ranges.into_sorted())
    }
}
