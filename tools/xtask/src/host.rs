// SPDX-License-Identifier: GPL-2.0

//! Paths, commands and locks on the host.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::{env, io};

use nix::fcntl::{Flock, FlockArg};
use nix::unistd::{getegid, geteuid};

use crate::Result;

pub fn checkout() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .ancestors()
        .nth(2)
        .expect("xtask is two folders below the checkout")
}

/// Returns `target/NAME`, making it if need be.
pub fn target_folder(name: &str) -> Result<PathBuf> {
    let path = checkout().join("target").join(name);
    create_folder(&path)?;
    Ok(path)
}

pub fn create_folder(path: &Path) -> Result<()> {
    fs::create_dir_all(path).map_err(|error| path_error(path, error).into())
}

pub fn read_text(path: &Path) -> Result<String> {
    let bytes = fs::read(path).map_err(|error| path_error(path, error))?;
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}

pub fn path_error(path: &Path, error: io::Error) -> String {
    format!("{}: {error}", path.display())
}

/// Lists, in order, the files below `folder` of the checkout that end in `.extension`.
pub fn sources(folder: impl AsRef<Path>, extension: &str) -> Result<Vec<PathBuf>> {
    let absolute = checkout().join(&folder);
    let mut found = Vec::new();
    for entry in fs::read_dir(&absolute).map_err(|error| path_error(&absolute, error))? {
        let entry = entry?;
        let path = folder.as_ref().join(entry.file_name());
        if entry.file_type()?.is_dir() {
            found.extend(sources(path, extension)?);
        } else if path.extension().is_some_and(|end| end == extension) {
            found.push(path);
        }
    }
    found.sort();
    Ok(found)
}

pub fn user_and_group() -> (u32, u32) {
    (geteuid().as_raw(), getegid().as_raw())
}

pub fn as_root(program: &str) -> Command {
    if user_and_group().0 == 0 {
        return Command::new(program);
    }
    let mut sudo = Command::new("sudo");
    sudo.args(["--preserve-env=http_proxy,https_proxy", program]);
    sudo
}

pub fn cargo(arguments: &[&str]) -> Command {
    let mut cargo = Command::new(env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
    cargo.current_dir(checkout()).args(arguments);
    cargo
}

/// Runs a step with its output on stderr, since stdout belongs to the guest.
pub fn run(step: &str, command: &mut Command) -> Result<()> {
    let status = command.stdout(io::stderr()).status().map_err(|error| {
        let program = command.get_program().to_string_lossy();
        format!("{step}: cannot run {program}: {error}")
    })?;
    if !status.success() {
        return Err(format!("{step} failed ({status})").into());
    }
    Ok(())
}

/// Keeps other runs of xtask out of `folder` until the result is dropped.
pub fn lock(folder: &Path) -> Result<Flock<File>> {
    let file = File::open(folder).map_err(|error| path_error(folder, error))?;
    Flock::lock(file, FlockArg::LockExclusiveNonblock)
        .or_else(|(file, _)| {
            eprintln!("xtask: waiting for another run in {}", folder.display());
            Flock::lock(file, FlockArg::LockExclusive)
        })
        .map_err(|(_, error)| path_error(folder, error.into()).into())
}

/// A private folder below `target/`, deleted on drop.
pub struct Scratch(PathBuf);

impl Scratch {
    pub fn new() -> Result<Self> {
        static NEXT: AtomicUsize = AtomicUsize::new(0);
        let serial = NEXT.fetch_add(1, Ordering::Relaxed);
        let path = target_folder("vm")?.join(format!("{}-{serial}", std::process::id()));
        // A killed run with the same process id may have left its disks here.
        if path.exists() {
            fs::remove_dir_all(&path)?;
        }
        create_folder(&path)?;
        Ok(Self(path))
    }

    pub fn path(&self) -> &Path {
        &self.0
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        if let Err(error) = fs::remove_dir_all(&self.0) {
            eprintln!("xtask: cannot remove {}", path_error(&self.0, error));
        }
    }
}
