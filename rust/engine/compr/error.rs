// SPDX-License-Identifier: GPL-2.0

//! What can go wrong, in words for the administrator.

use core::fmt;

/// The outcome of an operation.
pub type Result<T = ()> = core::result::Result<T, Error>;

/// Why an operation failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    /// The disk failed a request.
    Io,
    /// A block, or both copies of a table's page, failed the checksum.
    Damaged,
    /// The disk holds no compr superblock.
    NotCompr,
    /// A later release made the device.
    TooNew,
    /// Neither copy of the superblock, the root or a page of the usage table is sound.
    DamagedMetadata,
    /// Part of the log that had been flushed is gone.
    BrokenLog,
    /// The disk is smaller than it was when it was formatted.
    Truncated,
    /// The data does not compress enough to fit.
    NoSpace,
    /// An allocation failed.
    NoMemory,
    /// An earlier failure has stopped all writing.
    ReadOnly,
    /// The caller asked for something impossible, for this reason.
    Invalid(&'static str),
    /// The engine contradicted itself.
    Internal,
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Io => "the disk failed a request: see the kernel's log",
            Self::Damaged => "a block is damaged: overwrite or discard it",
            Self::NotCompr => "not a compr device: `pdadm compr create` makes one",
            Self::TooNew => "a later release made this device: upgrade paraid",
            Self::DamagedMetadata => {
                "both copies of the device's metadata are damaged: restore it from a backup"
            }
            Self::BrokenLog => {
                "the log is damaged or unreadable, so flushed writes may be missing: \
                 `pdadm compr open --salvage` goes back to the moment before them"
            }
            Self::Truncated => "the disk has shrunk since it was formatted: restore its size",
            Self::NoSpace => "the device is full: discard something, as with fstrim",
            Self::NoMemory => "there is not enough memory: choose smaller caches",
            Self::ReadOnly => "a write to the disk failed: mend it, then close and open the device",
            Self::Invalid(reason) => reason,
            Self::Internal => "an internal check failed: please report this",
        })
    }
}

impl core::error::Error for Error {}
