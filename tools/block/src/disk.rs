// SPDX-License-Identifier: GPL-2.0

//! Reads what a disk says about itself. No running set may hold it asleep.

use crate::sys;
use anyhow::{bail, Context, Result};
use paraid_engine::{layout::BLOCK, set::read_superblock, settings::Settings};
use paraid_engine::{superblock::Superblock, Error};
use std::io::{self, Seek, SeekFrom};
use std::os::unix::fs::{FileExt, FileTypeExt, OpenOptionsExt};
use std::{fs::File, path::Path, process::Command};

const BLKID_FOUND_NOTHING: i32 = 2;
const BLKID_FOUND_SEVERAL: i32 = 8;

#[repr(align(4096))]
struct Aligned([u8; BLOCK]);

pub struct Label {
    pub superblock: Superblock,
    pub from_backup: bool,
}

impl Label {
    pub fn uuid(&self) -> String {
        format!("{:032x}", u128::from_be_bytes(self.superblock.uuid))
    }
}

/// The module writes past the page cache, which may therefore hold an old superblock.
fn open_direct(path: &Path) -> io::Result<File> {
    let is_device = path.metadata()?.file_type().is_block_device();
    let flags = libc::O_NONBLOCK | if is_device { libc::O_DIRECT } else { 0 };
    File::options().read(true).custom_flags(flags).open(path)
}

/// Reads the superblock of a disk or an image, starting a disk that does not wake by itself.
pub fn label(path: &Path) -> Result<Label> {
    let mut file = open_direct(path)?;
    let size_bytes = file.seek(SeekFrom::End(0))?;
    let (mut block, mut from_backup, mut started) = (Aligned([0; BLOCK]), false, false);
    let read = |offset, into: &mut [u8]| {
        from_backup = offset != 0;
        loop {
            match file.read_exact_at(into, offset) {
                Ok(()) => return Ok(()),
                Err(_) if size_bytes < BLOCK as u64 => return Err(Error::NoSuperblock),
                Err(_)
                    if !started && sys::start_unit(&file, Settings::default().wake_timeout_s) =>
                {
                    started = true;
                }
                Err(_) => return Err(Error::Io),
            }
        }
    };
    let superblock = read_superblock(size_bytes, &mut block.0, crc32c::crc32c, read)?;
    Ok(Label {
        superblock,
        from_backup,
    })
}

/// The kind of file system, partition table or other foreign signature on a disk.
pub fn signature(path: &Path) -> Result<Option<String>> {
    let probe = Command::new("blkid")
        .args([
            "-p",
            "--no-part-details",
            "-o",
            "value",
            "-s",
            "TYPE",
            "-s",
            "PTTYPE",
            "--",
        ])
        .arg(path)
        .output()
        .context("cannot run blkid: install util-linux")?;
    let kinds = String::from_utf8_lossy(&probe.stdout);
    match probe.status.code() {
        Some(0) => Ok(Some(kinds.trim().replace('\n', ", "))),
        Some(BLKID_FOUND_SEVERAL) => Ok(Some("several kinds".into())),
        Some(BLKID_FOUND_NOTHING) => Ok(None),
        _ => bail!("blkid cannot probe {}: check the disk", path.display()),
    }
}
