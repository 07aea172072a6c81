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
                let len = lz4_flex::compress_into(from, &mut self.lz4_output).ok()?;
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
            Algorithm::Lz4 => lz4_flex::decompress_into(from, into).ok(),
            Algorithm::Zstd => self.zstd_decompressor.decompress(into, from).ok(),
            Algorithm::Deflate => {
                let parts = std::iter::once(from);
                miniz_oxide::inflate::decompress_slice_iter_to_slice(into, parts, false, true).ok()
            }
        }
    }
}

/// The module's compressor, judged by the LZO library.
#[cfg(test)]
mod tests {
    use super::Lzo;
    use fastrand::Rng;
    use paraid_engine::compr::{budget::Budget, lzo::Compressor};

    /// Literals, and copies whose lengths and distances gather at the format's limits.
    fn sample(rng: &mut Rng, len: usize) -> Vec<u8> {
        let near = |rng: &mut Rng, limits: &[usize]| match rng.choice(limits) {
            Some(&limit) if rng.bool() => limit - 1 + rng.usize(..3),
            _ => rng.usize(..=limits[limits.len() - 1]) >> rng.u32(..10),
        };
        let (mut data, values) = (vec![], rng.u8(..) >> rng.u32(..3).pow(3).min(7));
        while data.len() < len {
            let literals = near(rng, &[1, 3, 16, 18, 238, 273, 528]);
            data.extend((0..literals).map(|_| rng.u8(..=values)));
            let distance = near(rng, &[1, 0x800, 0x4000, 0x8000, 0xbfff, 0x10000]);
            if (1..=data.len()).contains(&distance) {
                for _ in 0..near(rng, &[4, 8, 9, 33, 264, 288, 543]) {
                    data.push(data[data.len() - distance]);
                }
            }
        }
        data.truncate(len);
        data
    }

    #[test]
    fn the_library_decompresses_it_and_it_keeps_to_its_room() {
        let mut compressor = Compressor::new(Budget::UNLIMITED).unwrap();
        for seed in 0..2000 {
            let mut rng = Rng::with_seed(seed);
            let len = match seed {
                ..300 => seed as usize,
                _ => 4096 << rng.u32(..6),
            };
            let (data, mut packed) = (sample(&mut rng, len), vec![0xff; 2 * len + 64]);
            let full = compressor.compress(&data, &mut packed).unwrap();
            for room in [packed.len(), full + rng.usize(..40), rng.usize(..full)] {
                let (mut packed, mut found) = (vec![rng.u8(..); room], vec![0; len]);
                let Some(made) = compressor.compress(&data, &mut packed) else {
                    assert!(room < full + 32, "seed {seed}");
                    continue;
                };
                let unpacked = Lzo::decompress(&packed[..made], &mut found);
                assert!(unpacked == Some(len) && found == data, "seed {seed}");
            }
        }
    }

    #[test]
    fn it_shrinks_text_about_as_much_as_the_library() {
        let mut compressor = Compressor::new(Budget::UNLIMITED).unwrap();
        let text = &include_bytes!("../../../../COPYING")[..16 << 10];
        let ours = compressor.compress(text, &mut [0; 16 << 10]).unwrap();
        let theirs = Lzo::default().compress(text).unwrap().len();
        assert!(ours * 100 < theirs * 103, "{ours} against {theirs}");
    }
}
