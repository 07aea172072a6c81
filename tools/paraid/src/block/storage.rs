// SPDX-License-Identifier: GPL-2.0

//! A disk as an offline operation sees it. Tests put one here that loses power.

use super::{claim, direct::Disk, Device};
use crate::system::sysfs;
use anyhow::{Context, Result};
use paraid_engine::layout::BLOCK;
use paraid_engine::selection::read_superblock;
use paraid_engine::{superblock::Superblock, Error};
use rustix::io::{pwritev2, ReadWriteFlags};
use std::io::{self, IoSlice};
use std::{fmt, fs::File, os::unix::fs::FileExt};

/// It takes whole sectors, and shows as its name.
pub trait Storage: fmt::Display {
    fn size_bytes(&self) -> u64;
    fn sector_bytes(&self) -> usize;
    fn read_at(&self, offset: u64, into: &mut [u8]) -> io::Result<()>;
    /// A power cut may keep any of the sectors, until the next flush.
    fn write_at(&self, offset: u64, from: &[u8]) -> io::Result<()>;
    fn flush(&self) -> io::Result<()>;

    /// Durable when it returns. md hides the error of a flush, but not that of such a write.
    fn write_through(&self, offset: u64, from: &[u8]) -> io::Result<()>;

    fn read(&self, offset: u64, len: usize) -> Result<Vec<u8>> {
        let mut bytes = vec![0; len];
        self.read_at(offset, &mut bytes)
            .with_context(|| format!("cannot read {self} at byte {offset}"))?;
        Ok(bytes)
    }

    fn write_durably(&self, offset: u64, from: &[u8]) -> Result<()> {
        self.write_through(offset, from)
            .with_context(|| format!("cannot write {self} at byte {offset}"))
    }

    /// The superblock of its set.
    fn superblock(&self) -> Result<Superblock> {
        let read = |offset, into: &mut [u8]| self.read_at(offset, into).or(Err(Error::Io));
        read_superblock(self.size_bytes(), &mut [0; BLOCK], crc32c::crc32c, read)
            .with_context(|| self.to_string())
    }
}

/// A block device, read and written past the page cache.
pub struct Opened {
    pub device: Device,
    disk: Disk,
    _claim: Option<File>,
}

impl Opened {
    /// Only to be read. Something else may be holding it.
    pub fn shared(device: &Device) -> Result<Self> {
        Self::new(device, None)
    }

    /// Refuses a device that is in use, and keeps everything else from claiming it.
    pub fn exclusive(device: &Device) -> Result<Self> {
        Self::new(device, Some(claim::open(device, false)?))
    }

    /// It keeps the device open, but not claimed.
    pub fn file(&self) -> io::Result<File> {
        self.disk.file.try_clone()
    }

    fn new(device: &Device, claim: Option<File>) -> Result<Self> {
        Ok(Self {
            device: device.clone(),
            disk: Disk::open(&device.path(), claim.is_some())
                .with_context(|| format!("cannot open {device}"))?,
            _claim: claim,
        })
    }
}

pub fn sector_bytes(device: &Device) -> usize {
    sysfs::number(device.whole().attribute("queue/logical_block_size")) as usize
}

/// Direct I/O needs a buffer that starts at a block boundary.
fn with_aligned<T>(len: usize, work: impl FnOnce(&mut [u8]) -> T) -> T {
    let mut room = vec![0; len + BLOCK];
    let start = room.as_ptr().addr().wrapping_neg() % BLOCK;
    work(&mut room[start..start + len])
}

impl Storage for Opened {
    fn size_bytes(&self) -> u64 {
        self.disk.size_bytes
    }

    fn sector_bytes(&self) -> usize {
        sector_bytes(&self.device)
    }

    fn read_at(&self, offset: u64, into: &mut [u8]) -> io::Result<()> {
        with_aligned(into.len(), |buffer| {
            self.disk.file.read_exact_at(buffer, offset)?;
            into.copy_from_slice(buffer);
            Ok(())
        })
    }

    fn write_at(&self, offset: u64, from: &[u8]) -> io::Result<()> {
        with_aligned(from.len(), |buffer| {
            buffer.copy_from_slice(from);
            self.disk.file.write_all_at(buffer, offset)
        })
    }

    fn write_through(&self, offset: u64, from: &[u8]) -> io::Result<()> {
        with_aligned(from.len(), |buffer| {
            buffer.copy_from_slice(from);
            let parts = [IoSlice::new(buffer)];
            match pwritev2(&self.disk.file, &parts, offset, ReadWriteFlags::DSYNC)? {
                written if written == from.len() => Ok(()),
                _ => Err(io::ErrorKind::WriteZero.into()),
            }
        })
    }

    fn flush(&self) -> io::Result<()> {
        self.disk.file.sync_data()
    }
}

impl fmt::Display for Opened {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.device.fmt(f)
    }
}
