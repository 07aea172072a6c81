// SPDX-License-Identifier: GPL-2.0

//! Writes blocks that name themselves, and knows what each should hold.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, OpenOptionsExt};

use crate::plan::{BLOCK_BYTES, CHUNK_BYTES};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Found {
    Right,
    Error,
    Wrong,
}

/// Runs `transfer` on a device, past the page cache, with memory that is aligned for that.
fn direct<T>(
    path: &str,
    write: bool,
    bytes: usize,
    transfer: impl FnOnce(&File, &mut [u8]) -> io::Result<T>,
) -> io::Result<T> {
    let mut options = File::options();
    options
        .read(true)
        .write(write)
        .custom_flags(nix::fcntl::OFlag::O_DIRECT.bits());
    let mut memory = vec![0; bytes + BLOCK_BYTES];
    let start = memory.as_ptr().align_offset(BLOCK_BYTES);
    transfer(&options.open(path)?, &mut memory[start..start + bytes])
}

pub fn read_block(path: &str, block: usize) -> io::Result<Vec<u8>> {
    direct(path, false, BLOCK_BYTES, |file, buffer| {
        file.read_exact_at(buffer, offset(block))?;
        Ok(buffer.to_vec())
    })
}

fn offset(block: usize) -> u64 {
    (block * BLOCK_BYTES) as u64
}

/// It is random, so that no parity of some blocks is another block.
fn pattern(block: usize, version: u64) -> Vec<u8> {
    let word = fastrand::Rng::with_seed(version << 32 | block as u64).u64(..);
    word.to_le_bytes().repeat(BLOCK_BYTES / 8)
}

pub struct Contents {
    /// For each block, its last write that succeeded and those that have failed since.
    versions: Vec<Vec<u64>>,
    writes: u64,
}

impl Contents {
    pub fn new(blocks: usize) -> Self {
        Self {
            versions: vec![Vec::new(); blocks],
            writes: 0,
        }
    }

    /// Writes and flushes, and says whether both succeeded.
    pub fn write(&mut self, path: &str, blocks: Range<usize>) -> bool {
        self.writes += 1;
        let written = direct(path, true, blocks.len() * BLOCK_BYTES, |file, buffer| {
            for (block, bytes) in blocks.clone().zip(buffer.chunks_mut(BLOCK_BYTES)) {
                bytes.copy_from_slice(&pattern(block, self.writes));
            }
            file.write_all_at(buffer, offset(blocks.start))?;
            file.sync_data()
        });
        for versions in &mut self.versions[blocks] {
            if written.is_ok() {
                versions.clear();
            }
            versions.push(self.writes);
        }
        written.is_ok()
    }

    /// A read that fails is tried again in parts, down to `grain` blocks.
    pub fn read_all(&self, path: &str, grain: usize) -> Vec<Found> {
        let blocks = self.versions.len();
        let mut found = vec![Found::Error; blocks];
        // An array that does not run has nothing but errors.
        let _ = direct(path, false, 8 * CHUNK_BYTES, |file, buffer| {
            let most = buffer.len() / BLOCK_BYTES;
            for start in (0..blocks).step_by(most) {
                self.read(
                    file,
                    buffer,
                    start..blocks.min(start + most),
                    grain,
                    &mut found,
                );
            }
            Ok(())
        });
        found
    }

    fn read(
        &self,
        file: &File,
        buffer: &mut [u8],
        blocks: Range<usize>,
        grain: usize,
        found: &mut [Found],
    ) {
        let bytes = &mut buffer[..blocks.len() * BLOCK_BYTES];
        if file.read_exact_at(bytes, offset(blocks.start)).is_ok() {
            for (block, bytes) in blocks.zip(bytes.chunks(BLOCK_BYTES)) {
                let mut versions = self.versions[block].iter();
                found[block] = match versions.any(|&it| pattern(block, it) == bytes) {
                    true => Found::Right,
                    false => Found::Wrong,
                };
            }
        } else if blocks.len() > grain {
            let part = blocks.len().div_ceil(8).max(grain);
            for start in blocks.clone().step_by(part) {
                self.read(
                    file,
                    buffer,
                    start..blocks.end.min(start + part),
                    grain,
                    found,
                );
            }
        }
    }
}
