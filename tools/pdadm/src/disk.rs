// SPDX-License-Identifier: GPL-2.0

//! Looks at block devices without writing to them.

use anyhow::{ensure, Context, Result};
use paraid_engine::{layout::BLOCK, set::read_superblock, superblock::Superblock, Error};
use std::fs::{self, File};
use std::io::{Seek, SeekFrom};
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt};
use std::path::Path;

/// The device's number, as `major:minor`.
pub fn number(path: &Path) -> Result<String> {
    let found = fs::metadata(path).with_context(|| path.display().to_string())?;
    ensure!(
        found.file_type().is_block_device(),
        "{} is not a block device",
        path.display()
    );
    Ok(format!(
        "{}:{}",
        libc::major(found.rdev()),
        libc::minor(found.rdev())
    ))
}

pub fn size_bytes(mut file: &File) -> Result<u64> {
    Ok(file.seek(SeekFrom::End(0))?)
}

pub fn superblock(path: &Path) -> Result<Superblock> {
    let file = File::open(path)?;
    let read = |offset, into: &mut [u8]| file.read_exact_at(into, offset).or(Err(Error::Io));
    Ok(read_superblock(
        size_bytes(&file)?,
        &mut [0; BLOCK],
        crc32c::crc32c,
        read,
    )?)
}

pub fn examine(path: &Path) -> Result<()> {
    let found = superblock(path).with_context(|| path.display().to_string())?;
    let geometry = found.geometry;
    println!("name          {}", found.name.as_str());
    println!("uuid          {:032x}", u128::from_be_bytes(found.uuid));
    println!("level         {}", found.level);
    println!("slot          {} of {}", found.slot, geometry.disks());
    println!("gears         {:?}", geometry.gears().collect::<Vec<_>>());
    println!("member_bytes  {}", geometry.member_bytes());
    println!("generation    {}", found.generation);
    println!("clean         {}", found.clean);
    Ok(())
}
