// SPDX-License-Identifier: GPL-2.0

//! The files that pdadm's processes share until the next boot.

use anyhow::{Context, Result};
use std::{fs, fs::File, os::unix::fs::OpenOptionsExt, path::Path, path::PathBuf};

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

/// The sole right to start, stop or format. udev runs one pdadm for each disk, all at once.
pub struct Turn {
    _lock: nix::fcntl::Flock<File>,
}

impl Turn {
    pub fn take() -> Result<Self> {
        let file = open("assembly", "lock")?;
        let locked = nix::fcntl::Flock::lock(file, nix::fcntl::FlockArg::LockExclusive);
        Ok(Self {
            _lock: locked.map_err(|(_, errno)| errno)?,
        })
    }
}
