// SPDX-License-Identifier: GPL-2.0

//! Runs the engine in this process, on a block device or a file.

use super::codecs::Codecs;
use crate::block::buffer::Buffer;
use anyhow::{bail, ensure, Context};
use nix::fcntl::OFlag;
use paraid_engine::common::io::{Action, Command, Disks};
use paraid_engine::common::slots::only;
use paraid_engine::compr::fill::Fill;
use paraid_engine::compr::platform::{Platform, Thread};
use std::hash::{BuildHasher, RandomState};
use std::io::{self, ErrorKind, Seek, SeekFrom};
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

impl Disks for Image {
    type Transfer = Buffer;

    fn transfer(&self, len: usize) -> Option<Buffer> {
        Some(Buffer::new(len))
    }

    fn submit(&self, buffer: &mut Buffer, mut commands: impl Iterator<Item = Command>) {
        let outcome = commands.try_for_each(
            |Command {
                 action,
                 offset,
                 start,
                 len,
                 ..
             }| match action {
                Action::Read => self.file.read_exact_at(&mut buffer[start..][..len], offset),
                Action::Write | Action::WriteBehind => {
                    self.file.write_all_at(&buffer[start..][..len], offset)
                }
                Action::Flush => self.file.sync_data(),
                Action::WriteFua | Action::Discard => Err(ErrorKind::Unsupported.into()),
            },
        );
        buffer.progress.failed = outcome.map_or(only(0), |()| Default::default());
    }
}

/// It has one thread, which polls whatever it runs until that is done.
impl Platform for Image {
    type Codecs = Codecs;

    fn crc32c(bytes: &[u8]) -> u32 {
        crc32c::crc32c(bytes)
    }

    fn xxh64(bytes: &[u8]) -> u64 {
        xxhash_rust::xxh64::xxh64(bytes, 0)
    }

    fn size_bytes(&self) -> u64 {
        self.size_bytes
    }

    fn takes_discards(&self) -> bool {
        false
    }

    fn workers(&self) -> usize {
        1
    }

    fn codecs(&self) -> Option<Codecs> {
        Some(Codecs::default())
    }

    fn transfer_for(&self, _: Thread, len: usize) -> Option<Buffer> {
        self.transfer(len)
    }

    fn wake(&self, _: Thread) {}

    fn wait(&self) {}

    fn set_timer(&self, _: Option<u64>) {}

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

    fn announce(&self, _: Fill) {}
}
