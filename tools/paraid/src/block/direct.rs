// SPDX-License-Identifier: GPL-2.0

//! Reads and writes single blocks of a disk or an image.
//!
//! The module writes past the page cache, which may therefore be out of date.

use nix::fcntl::OFlag;
use paraid_engine::layout::BLOCK;
use std::io::{self, Seek, SeekFrom};
use std::os::unix::fs::{FileExt, FileTypeExt, OpenOptionsExt};
use std::{fs::File, path::Path};

#[repr(align(4096))]
pub struct Block(pub [u8; BLOCK]);

impl Block {
    pub const ZERO: Self = Self([0; BLOCK]);
}

pub struct Disk {
    pub(crate) file: File,
    pub size_bytes: u64,
}

impl Disk {
    /// Takes no claim, so it also opens a disk that the module holds.
    pub fn open(path: &Path, write: bool) -> io::Result<Self> {
        let is_device = path.metadata()?.file_type().is_block_device();
        let mut flags = OFlag::O_NONBLOCK;
        flags.set(OFlag::O_DIRECT, is_device);
        let mut options = File::options();
        options.read(true).write(write).custom_flags(flags.bits());
        let mut file = options.open(path)?;
        let size_bytes = file.seek(SeekFrom::End(0))?;
        Ok(Self { file, size_bytes })
    }

    pub fn read(&self, offset: u64) -> io::Result<Block> {
        let mut block = Block::ZERO;
        self.file.read_exact_at(&mut block.0, offset)?;
        Ok(block)
    }

    /// The block is durable when this returns.
    pub fn write(&self, offset: u64, block: &Block) -> io::Result<()> {
        self.file.write_all_at(&block.0, offset)?;
        self.file.sync_data()
    }
}
