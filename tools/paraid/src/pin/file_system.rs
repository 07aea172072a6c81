// SPDX-License-Identifier: GPL-2.0

//! What a pin must know of a file system.

use anyhow::Result;
use std::{fs::Metadata, ops::Range, path::Path};

/// Finds the device bytes that a file system reads and writes on behalf of its files.
pub trait FileSystem {
    /// What this inode needs beyond the data of a regular file.
    fn add_inode(&mut self, path: &Path, facts: &Metadata) -> Result<()>;

    /// What a write of any file passes through, such as the journal.
    fn add_log(&mut self) -> Result<()>;

    /// What it reads to find free blocks and inodes.
    fn add_allocator(&mut self) -> Result<()>;

    /// All of that.
    fn finish(self: Box<Self>) -> Result<Vec<Range<u64>>>;
}

/// For `--no-metadata`.
impl FileSystem for () {
    fn add_inode(&mut self, _: &Path, _: &Metadata) -> Result<()> {
        Ok(())
    }

    fn add_log(&mut self) -> Result<()> {
        Ok(())
    }

    fn add_allocator(&mut self) -> Result<()> {
        Ok(())
    }

    fn finish(self: Box<Self>) -> Result<Vec<Range<u64>>> {
        Ok(Vec::new())
    }
}
