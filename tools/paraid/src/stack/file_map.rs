// SPDX-License-Identifier: GPL-2.0

//! Where the bytes of a file lie.

use super::extent::{clip, Extent};
use super::probe::Stack;
use crate::disks::{Disks, Placement};
use crate::md::{coalesce, Span};
use crate::{md::layout::Access, sys};
use anyhow::{ensure, Context, Result};
use nix::fcntl::OFlag;
use std::fs::{File, OpenOptions};
use std::{ops::Range, os::unix::fs::OpenOptionsExt, path::Path, rc::Rc};

/// Where one file lies, as of when it was mapped.
#[derive(Clone, Debug)]
pub struct FileMap {
    pub stack: Rc<Stack>,
    /// Where the file's bytes lie on the device, in order. Holes are left out.
    pub extents: Vec<Extent>,
}

/// Opens a file only to ask about it.
pub(crate) fn open_to_query(path: &Path) -> Result<File> {
    let mut options = OpenOptions::new();
    let options = options.read(true).custom_flags(OFlag::O_NONBLOCK.bits());
    options
        .open(path)
        .with_context(|| format!("cannot open {path:?}"))
}

impl FileMap {
    /// Maps a regular file, after writing back its dirty pages so that all of it has a place.
    pub fn open(path: &Path) -> Result<Self> {
        let stack = Rc::new(Stack::under(path)?);
        ensure!(path.is_file(), "{path:?} is not a regular file");
        Self::on(stack, path, true)
    }

    /// Maps a regular file that is known to be on `stack`.
    pub(crate) fn on(stack: Rc<Stack>, path: &Path, sync: bool) -> Result<Self> {
        const UNKNOWN: u32 = 0x2;
        const ENCODED: u32 = 0x8;
        const ENCRYPTED: u32 = 0x80;
        const INLINE: u32 = 0x200;
        let found = sys::files::file_extents(&open_to_query(path)?, sync);
        let found = found.with_context(|| format!("the file system will not map {path:?}"))?;
        ensure!(
            (found.iter()).all(|extent| extent.flags & (ENCODED | ENCRYPTED) != ENCODED),
            "{path:?} is compressed, so its bytes have no plain place on the disks"
        );
        let placed = found
            .iter()
            .filter(|extent| extent.flags & (UNKNOWN | INLINE) == 0);
        let extents = placed.map(|extent| Extent {
            start: extent.logical,
            len: extent.length,
            target: extent.physical,
        });
        Ok(Self {
            stack,
            extents: extents.collect(),
        })
    }

    /// Visits the member bytes under some of the file's, each with its offset in the file.
    pub fn map(&self, bytes: Range<u64>, access: Access, mut visit: impl FnMut(u64, Span)) {
        for part in clip(&self.extents, bytes) {
            let visit = |at, span| visit(part.start + (at - part.target), span);
            self.stack
                .map(part.target..part.target + part.len, access, visit);
        }
    }

    /// The same member bytes, sorted and joined.
    pub fn spans(&self, bytes: Range<u64>, access: Access) -> Vec<Span> {
        let mut spans = Vec::new();
        self.map(bytes, access, |_, span| spans.push(span));
        coalesce(&mut spans);
        spans
    }

    pub fn disks_for(&self, bytes: Range<u64>, access: Access) -> Disks {
        let mut disks = Disks::NONE;
        self.map(bytes, access, |_, span| disks.insert(span.slot));
        disks
    }
}

impl Placement for FileMap {
    fn disks(&self, bytes: Range<u64>) -> Disks {
        self.disks_for(bytes, Access::Read)
    }
}
