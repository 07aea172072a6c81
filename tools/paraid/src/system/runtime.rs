// SPDX-License-Identifier: GPL-2.0

//! The files that pdadm's processes share until the next boot.

use anyhow::{Context, Result};
use nix::fcntl::{Flock, FlockArg};
use std::fs::{self, File};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

const FOLDER: &str = "/run/paraid";

pub fn path(name: &str, kind: &str) -> PathBuf {
    Path::new(FOLDER).join(format!("{name}.{kind}"))
}

/// Opens a file to append to it or to lock it. Other users can do neither.
pub fn open(name: &str, kind: &str) -> Result<File> {
    let mut options = File::options();
    options.create(true).append(true).mode(0o600);
    fs::create_dir_all(FOLDER)
        .and_then(|()| options.open(path(name, kind)))
        .with_context(|| format!("cannot write in {FOLDER} (run as root)"))
}

/// Waits for an exclusive lock.
pub fn lock(file: File) -> Result<Flock<File>> {
    Ok(Flock::lock(file, FlockArg::LockExclusive).map_err(|(_, errno)| errno)?)
}

/// Held while starting, stopping or formatting. udev runs one pdadm for each disk, all at once.
pub struct AssemblyLock {
    _lock: Flock<File>,
}

impl AssemblyLock {
    pub fn take() -> Result<Self> {
        let _lock = lock(open("assembly", "lock")?)?;
        Ok(Self { _lock })
    }
}
