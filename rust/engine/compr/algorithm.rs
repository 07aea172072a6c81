// SPDX-License-Identifier: GPL-2.0

//! The ways in which a cblock can be encoded and checked.

use super::{Error, Result};

/// How a cblock is encoded. The numbers are stored on the disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Algorithm {
    /// The ublock itself.
    None = 1,
    /// LZO1X-1.
    #[default]
    Lzo = 2,
    /// An LZ4 block.
    Lz4 = 3,
    /// A zstd frame.
    Zstd = 4,
    /// Deflate, without a zlib header.
    Deflate = 5,
}

/// The level at which zstd runs.
pub const ZSTD_LEVEL: i32 = 3;
/// The level at which deflate runs.
pub const DEFLATE_LEVEL: u8 = 6;

impl Algorithm {
    /// Every algorithm.
    pub const ALL: [Self; 5] = [Self::Lzo, Self::Lz4, Self::Zstd, Self::Deflate, Self::None];

    /// What the user calls it.
    pub fn name(self) -> &'static str {
        match self {
            Self::None => "none",
            Self::Lzo => "lzo",
            Self::Lz4 => "lz4",
            Self::Zstd => "zstd",
            Self::Deflate => "deflate",
        }
    }

    /// The inverse of `name`.
    pub fn parse(name: &str) -> Result<Self> {
        let found = Self::ALL.into_iter().find(|one| one.name() == name);
        found.ok_or(Error::Invalid(
            "the algorithm is one of lzo, lz4, zstd, deflate and none",
        ))
    }

    pub(super) fn from_code(code: u64) -> Option<Self> {
        Self::ALL.into_iter().find(|&one| one as u64 == code)
    }
}

/// What guards a device's cblocks. The numbers are stored on the disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Checksum {
    /// That of format 1.
    Crc32c = 0,
    /// The low half of XXH64, which is fast on a CPU with no CRC instruction too.
    #[default]
    Xxh64 = 1,
}
