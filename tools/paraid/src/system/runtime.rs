// SPDX-License-Identifier: GPL-2.0

//! The files that pdadm's processes share until the next boot.

use anyhow::{Context, Result};
use nix::fcntl::{Flock, FlockArg};
use std::cell::RefCell;
use std::fs::{self, File};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::rc::{Rc, Weak};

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
/// Its holder may take it again, as stopping one device stops those on top of it.
pub struct AssemblyLock {
    _lock: Rc<Flock<File>>,
}

thread_local!(static HELD: RefCell<Weak<Flock<File>>> = const { RefCell::new(Weak::new()) });

impl AssemblyLock {
    pub fn take() -> Result<Self> {
        Self::take_on(open("assembly", "lock")?)
    }

    fn take_on(file: File) -> Result<Self> {
        let _lock = match HELD.with_borrow(Weak::upgrade) {
            Some(held) => held,
            None => Rc::new(lock(file)?),
        };
        HELD.set(Rc::downgrade(&_lock));
        Ok(Self { _lock })
    }
}

#[test]
fn the_assembly_lock_lasts_until_its_holder_has_let_go_of_each_taking() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let take = || AssemblyLock::take_on(file.reopen().unwrap()).unwrap();
    let is_free = || Flock::lock(file.reopen().unwrap(), FlockArg::LockExclusiveNonblock).is_ok();
    let (outer, inner) = (take(), take());
    drop(inner);
    assert!(!is_free());
    drop(outer);
    assert!(HELD.with_borrow(Weak::upgrade).is_none());
}
