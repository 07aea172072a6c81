// SPDX-License-Identifier: GPL-2.0

//! Keeps a copy of what an adoption overwrites.

use crate::block::storage::{Opened, Storage};
use anyhow::{Context, Result};
use paraid_engine::layout::NATIVE_OFFSET;
use std::fs::{self, File};
use std::os::unix::fs::OpenOptionsExt;
use std::{io::Write, path::Path};

/// Our first MiB, and the most that md's metadata takes after it.
const BYTES: usize = 2 * NATIVE_OFFSET as usize;

/// Stores the start of each disk, durably, in a new folder.
pub fn save(folder: &Path, disks: &[Opened]) -> Result<()> {
    let store = || {
        fs::create_dir_all(folder)?;
        for (slot, disk) in disks.iter().enumerate() {
            let mut options = File::options();
            options.write(true).create_new(true).mode(0o600);
            let mut file = options.open(folder.join(format!("{slot}-{}", disk.device.0)))?;
            file.write_all(&disk.read(0, BYTES)?)?;
            file.sync_all()?;
        }
        nix::unistd::syncfs(File::open(folder)?)?;
        anyhow::Ok(())
    };
    store().with_context(|| {
        format!(
            "cannot save the disks' metadata in {}: choose another place with --backup-dir",
            folder.display()
        )
    })
}
