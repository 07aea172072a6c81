// SPDX-License-Identifier: GPL-2.0

//! The writes that turn md's bare disks into a set's, and back. Each may be the last before a power cut.
//!
//! Two rules make it safe to begin again:
//!
//! - Every disk is labelled as being converted before md's metadata moves on any, and keeps a label
//!   until it has moved on all. A set does not start while its newest label says so.
//! - While a disk has a superblock where plain md looks, that one counts and the member's does not,
//!   as md may have run on it since.

pub mod adoption;
pub mod release;

use crate::block::storage::Storage;
use anyhow::Result;
use paraid_engine::layout::{BLOCK, NATIVE_OFFSET};
use paraid_engine::{selection::select, superblock::Superblock, Error};

fn labels(disks: &[impl Storage]) -> Result<Vec<Superblock>> {
    disks.iter().map(Storage::superblock).collect()
}

fn is_under_way(labels: &[Superblock]) -> bool {
    select(labels, true) == Err(Error::Converting)
}

/// Writes the first copy only: the backup's place may be md's.
fn write_label(disk: &impl Storage, label: &Superblock) -> Result<()> {
    let mut block = [0; BLOCK];
    label.encode(&mut block, crc32c::crc32c);
    disk.write_durably(0, &block)
}

/// Zeroes the first MiB, apart from the label.
fn clear_head(disk: &impl Storage) -> Result<()> {
    disk.write_durably(BLOCK as u64, &vec![0; NATIVE_OFFSET as usize - BLOCK])
}
