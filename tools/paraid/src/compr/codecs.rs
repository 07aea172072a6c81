// SPDX-License-Identifier: GPL-2.0

//! User-space codecs that read and write the same formats as the kernel's.

use crate::sys::lzo::Lzo;
use miniz_oxide::deflate::core::{
    compress, create_comp_flags_from_zip_params, CompressorOxide, TDEFLFlush, TDEFLStatus,
};
use paraid_engine::compr::cblock::{Algorithm, DEFLATE_LEVEL, ZSTD_LEVEL};
use paraid_engine::compr::platform;
use zstd_safe::{CCtx, DCtx};

pub struct Codecs {
    lzo: Lzo,
    lz4_output: Vec<u8>,
    deflate: Box<CompressorOxide>,
    zstd_compressor: CCtx<'static>,
    zstd_decompressor: DCtx<'static>,
}

impl Default for Codecs {
    fn default() -> Self {
        let headerless = create_comp_flags_from_zip_params(DEFLATE_LEVEL.into(), -15, 0);
        Self {
            lzo: Lzo::default(),
            lz4_output: Vec::new(),
            deflate: Box::new(CompressorOxide::new(headerless)),
            zstd_compressor: CCtx::create(),
            zstd_decompressor: DCtx::create(),
        }
    }
}

impl platform::Codecs for Codecs {
    fn compress(&mut self, algorithm: Algorithm, from: &[u8], into: &mut [u8]) -> Option<usize> {
        let output = match algorithm {
            Algorithm::None => return None,
            Algorithm::Zstd => return self.zstd_compressor.compress(into, from, ZSTD_LEVEL).ok(),
            Algorithm::Deflate => {
                self.deflate.reset();
                let (status, _, len) = compress(&mut self.deflate, from, into, TDEFLFlush::Finish);
                return (status == TDEFLStatus::Done).then_some(len);
            }
            Algorithm::Lzo => self.lzo.compress(from)?,
            Algorithm::Lz4 => {
                let worst = lz4_flex::block::get_maximum_output_size(from.len());
                self.lz4_output.resize(worst, 0);
                let len = lz4_flex::block::compress_into(from, &mut self.lz4_output).ok()?;
                &self.lz4_output[..len]
            }
        };
        into.get_mut(..output.len())?.copy_from_slice(output);
        Some(output.len())
    }

    fn decompress(&mut self, algorithm: Algorithm, from: &[u8], into: &mut [u8]) -> Option<usize> {
        match algorithm {
            Algorithm::None => None,
            Algorithm::Lzo => Lzo::decompress(from, into),
            Algorithm::Lz4 => lz4_flex::block::decompress_into(from, into).ok(),
            Algorithm::Zstd => self.zstd_decompressor.decompress(into, from).ok(),
            Algorithm::Deflate => {
                let parts = std::iter::once(from);
                miniz_oxide::inflate::decompress_slice_iter_to_slice(into, parts, false, true).ok()
            }
        }
    }
}
