// SPDX-License-Identifier: GPL-2.0

//! What a pin must know of a file system.

use anyhow::Result;
use std::{fs::Metadata, ops::Range, path::Path};

/// Finds the device bytes that a file system reads and writes on behalf of its files.
pub trait FileSystem {
    /// What this inode needs beyond the data of a regular file.
    fn add_inode(&mut self, path: &Path, facts: &Metadata) -> Result<()>;

    /// All of that, and what every file needs, such as the journal.
    fn finish(self: Box<Self>) -> Result<Vec<Range<u64>>>;
}

/// For `--no-metadata`.
impl FileSystem for () {
    fn add_inode(&mut self, _: &Path, _: &Metadata) -> Result<()> {
        Ok(())
    }

    fn finish(self: Box<Self>) -> Result<Vec<Range<u64>>> {
        Ok(Vec::new())
    }
}
