// SPDX-License-Identifier: GPL-2.0

//! Runs the engine in this process, on a block device or a file.

use super::codecs::Codecs;
use anyhow::{bail, ensure, Context};
use nix::fcntl::OFlag;
use paraid_engine::compr::geometry::PAGE;
use paraid_engine::compr::platform::{Direction, Extent, Platform, Transfer};
use paraid_engine::compr::{Error, Result};
use std::hash::{BuildHasher, RandomState};
use std::io::{self, ErrorKind, Seek, SeekFrom};
use std::ops::{Deref, DerefMut, Range};
use std::os::unix::fs::{FileExt, FileTypeExt, OpenOptionsExt};
use std::{fs::File, path::Path, rc::Rc};

#[derive(Clone)]
pub struct Image {
    file: Rc<File>,
    size_bytes: u64,
}

impl Image {
    pub fn new(mut file: File) -> io::Result<Self> {
        Ok(Self {
            size_bytes: file.seek(SeekFrom::End(0))?,
            file: Rc::new(file),
        })
    }

    /// Opens it read-only. An `exclusive` open of a device fails if anything has claimed it.
    pub(crate) fn inspect(path: &Path, exclusive: bool) -> anyhow::Result<Self> {
        let shown = path.display();
        let kind = path
            .metadata()
            .with_context(|| format!("cannot find {shown}"))?
            .file_type();
        ensure!(
            kind.is_file() || kind.is_block_device(),
            "{shown} is not a block device or an image"
        );
        // The module writes past the page cache, which may therefore be out of date.
        let mut direct = OFlag::O_DIRECT | OFlag::O_NONBLOCK;
        direct.set(OFlag::O_EXCL, exclusive);
        let flags = if kind.is_file() { 0 } else { direct.bits() };
        match File::options().read(true).custom_flags(flags).open(path) {
            Err(error) if error.kind() == ErrorKind::ResourceBusy => {
                bail!("{shown} is in use: close it first, with `pdadm compr close`")
            }
            file => file
                .and_then(Self::new)
                .with_context(|| format!("cannot read {shown}")),
        }
    }
}

/// Its I/O is done by the time that it has started.
pub struct Buffer {
    file: Rc<File>,
    bytes: Vec<u8>,
    /// The part of `bytes` that is aligned for direct I/O.
    aligned: Range<usize>,
    outcome: Result,
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[self.aligned.clone()]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.bytes[self.aligned.clone()]
    }
}

impl Transfer for Buffer {
    fn start(&mut self, direction: Direction, extents: &[Extent]) {
        let mut at = self.aligned.start;
        let outcome = extents.iter().try_for_each(|extent| {
            let part = &mut self.bytes[at..at + extent.len];
            at += extent.len;
            match direction {
                Direction::Read => self.file.read_exact_at(part, extent.offset),
                Direction::Write => self.file.write_all_at(part, extent.offset),
            }
        });
        self.outcome = outcome.or(Err(Error::Io));
    }

    fn is_busy(&self) -> bool {
        false
    }

    fn wait(&mut self) -> Result {
        std::mem::replace(&mut self.outcome, Ok(()))
    }
}

impl Platform for Image {
    type Transfer = Buffer;
    type Codecs = Codecs;

    fn crc32c(bytes: &[u8]) -> u32 {
        crc32c::crc32c(bytes)
    }

    fn size_bytes(&self) -> u64 {
        self.size_bytes
    }

    fn transfer(&self, len: usize) -> Result<Buffer> {
        let bytes = vec![0; len + PAGE];
        let start = bytes.as_ptr().align_offset(PAGE);
        Ok(Buffer {
            file: self.file.clone(),
            bytes,
            aligned: start..start + len,
            outcome: Ok(()),
        })
    }

    fn flush(&self) -> Result {
        self.file.sync_data().or(Err(Error::Io))
    }

    fn each<T: Send>(&mut self, items: &mut [T], work: impl Fn(&mut T, &mut Codecs) + Sync) {
        let mut codecs = Codecs::default();
        items.iter_mut().for_each(|item| work(item, &mut codecs));
    }

    fn random(&self) -> u64 {
        // Its keys come from the system's generator, and differ at each call.
        RandomState::new().hash_one(())
    }

    /// Nothing ages in a process that ends when its work does.
    fn now_ms(&self) -> u64 {
        0
    }

    fn log(&self, message: std::fmt::Arguments<'_>) {
        log::error!("{message}");
    }
}
