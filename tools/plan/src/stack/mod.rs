// SPDX-License-Identifier: GPL-2.0

//! Follows a file's bytes down through its file system, partitions, device-mapper and md to the
//! members of a set.

mod md;
mod probe;

pub use md::{Array, Level};

use crate::{sys, Disks, Placement};
use anyhow::{ensure, Context, Result};
use std::fs::{File, OpenOptions};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::{fmt, ops::Range, path::Path, rc::Rc};

/// Bytes of one member.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize,
)]
pub struct Span {
    pub slot: usize,
    pub offset: u64,
    pub len: u64,
}

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}:{}", self.slot, self.offset, self.len)
    }
}

/// Sorts spans, and joins those that touch.
pub fn coalesce(spans: &mut Vec<Span>) {
    spans.sort_unstable();
    spans.dedup_by(|next, kept| {
        let touches = next.slot == kept.slot && next.offset <= kept.offset + kept.len;
        if touches {
            kept.len = kept.len.max(next.offset + next.len - kept.offset);
        }
        touches
    });
}

/// `len` bytes from `start` lie at `target` one layer down.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    pub start: u64,
    pub len: u64,
    pub target: u64,
}

/// The parts of sorted extents that lie within `bytes`.
fn clip(extents: &[Extent], bytes: Range<u64>) -> impl Iterator<Item = Extent> + '_ {
    let first = extents.partition_point(|extent| extent.start + extent.len <= bytes.start);
    extents[first..].iter().map_while(move |extent| {
        let start = extent.start.max(bytes.start);
        let end = (extent.start + extent.len).min(bytes.end);
        (start < end).then(|| Extent {
            start,
            len: end - start,
            target: extent.target + (start - extent.start),
        })
    })
}

/// What an access does, which decides the members that it may touch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// The first copy alone.
    Locate,
    /// Any copy.
    Read,
    /// Every copy, the parity, and the data that md may read to compute it.
    Write,
}

/// The layers between a block device and the members of a set.
#[derive(Debug)]
pub struct Stack {
    /// The name of the set.
    pub set: String,
    /// The kernel's name for the device at the top.
    pub device: String,
    pub array: Array,
    /// Where the device's bytes lie in the array.
    pub extents: Vec<Extent>,
}

impl Stack {
    /// The stack under the file system that holds `path`. The error says what cannot be mapped.
    pub fn under(path: &Path) -> Result<Self> {
        let facts = path
            .metadata()
            .with_context(|| format!("cannot find {path:?}"))?;
        probe::stack(facts.dev()).with_context(|| format!("cannot map {path:?}"))
    }

    /// Visits the member bytes under some of the device's, each with its offset on the device.
    pub fn map(&self, bytes: Range<u64>, access: Access, mut visit: impl FnMut(u64, Span)) {
        for part in clip(&self.extents, bytes) {
            let in_array = part.target..part.target + part.len;
            let visit = |at, span| visit(part.start + (at - part.target), span);
            self.array.map(in_array, access, visit);
        }
    }
}

/// Where one file lies, as of when it was mapped.
#[derive(Clone, Debug)]
pub struct FileMap {
    pub stack: Rc<Stack>,
    /// Where the file's bytes lie on the device, in order. Holes are left out.
    pub extents: Vec<Extent>,
}

/// Opens a file only to ask about it.
pub(crate) fn open(path: &Path) -> Result<File> {
    let mut options = OpenOptions::new();
    let options = options.read(true).custom_flags(libc::O_NONBLOCK);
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
        let found = sys::file_extents(&open(path)?, sync);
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
