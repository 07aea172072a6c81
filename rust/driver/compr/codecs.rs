// SPDX-License-Identifier: GPL-2.0

//! The codec of each algorithm.

use crate::engine::compr::cblock::{Algorithm, DEFLATE_LEVEL, ZSTD_LEVEL};
use crate::engine::compr::{budget::Budget, geometry::MAX_UBLOCK_BYTES, lzo, platform};
use crate::sys;

/// Few copies of LZO are longer than this.
const LZO_SLACK_BYTES: usize = 256;

pub(super) struct Codecs {
    lzo: lzo::Compressor,
    kernel: sys::Codecs,
}

impl Codecs {
    pub(super) fn new(budget: Budget) -> Option<Self> {
        Some(Self {
            lzo: lzo::Compressor::new(budget).ok()?,
            kernel: sys::Codecs::new(ZSTD_LEVEL, MAX_UBLOCK_BYTES as usize).ok()?,
        })
    }
}

impl platform::Codecs for Codecs {
    fn compress(&mut self, algorithm: Algorithm, from: &[u8], into: &mut [u8]) -> Option<usize> {
        match algorithm {
            Algorithm::None => None,
            Algorithm::Lzo => self.lzo.compress(from, into),
            Algorithm::Lz4 => self.kernel.lz4_compress(from, into),
            Algorithm::Zstd => self.kernel.zstd_compress(from, into),
            Algorithm::Deflate => self.kernel.deflate(DEFLATE_LEVEL, from, into),
        }
    }

    fn decompress(&mut self, algorithm: Algorithm, from: &[u8], into: &mut [u8]) -> Option<usize> {
        match algorithm {
            Algorithm::None => None,
            Algorithm::Lzo => sys::Codecs::lzo_decompress(from, into),
            Algorithm::Lz4 => sys::Codecs::lz4_decompress(from, into),
            Algorithm::Zstd => self.kernel.zstd_decompress(from, into),
            Algorithm::Deflate => self.kernel.inflate(from, into),
        }
    }

    fn decompress_start(
        &mut self,
        algorithm: Algorithm,
        from: &[u8],
        into: &mut [u8],
        wanted: usize,
    ) -> Option<usize> {
        let room = into
            .get_mut(..wanted + LZO_SLACK_BYTES)
            .filter(|_| algorithm == Algorithm::Lzo);
        let start = room.and_then(|room| sys::Codecs::lzo_decompress_start(from, room));
        start
            .filter(|&len| len >= wanted)
            .or_else(|| self.decompress(algorithm, from, into))
    }
}
