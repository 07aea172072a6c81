// SPDX-License-Identifier: GPL-2.0

//! Turns a ublock, or a part of one, into a cblock, and back.

pub use super::algorithm::{Algorithm, Checksum, DEFLATE_LEVEL, ZSTD_LEVEL};
use super::platform::{Codecs, Platform};
use super::slices::{is_zero, put, span, span_mut};
use super::{Error, Result};

impl Checksum {
    pub(super) fn of<P: Platform>(self, bytes: &[u8]) -> u32 {
        match self {
            Self::Crc32c => P::crc32c(bytes),
            Self::Xxh64 => P::xxh64(bytes) as u32,
        }
    }
}

/// What must be known about a cblock to unpack it. The default stands for a ublock of zeros.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Label {
    /// How it is encoded.
    pub algorithm: Algorithm,
    /// Its length in bytes.
    pub len: u32,
    /// The checksum of those bytes.
    pub checksum: u32,
}

/// Whether a sample of the block repeats its bytes no more often than noise does.
pub fn looks_random(ublock: &[u8]) -> bool {
    const RUNS: usize = 64;
    const RUN_BYTES: usize = 8;
    const SAMPLES: usize = RUNS * RUN_BYTES;
    // A quarter above what noise averages, which is over five standard deviations.
    const MOST_PAIRS: usize = SAMPLES * (SAMPLES - 1) / 2 / 256 * 5 / 4;

    let stride = (ublock.len() / RUNS).max(1);
    let mut seen = [0u16; 256];
    let mut pairs = 0;
    for (run, part) in ublock.chunks(stride).take(RUNS).enumerate() {
        // Each run starts at another offset in its stride, so that in data of fixed-size
        // records they do not all sample the same field.
        let drift = run % 16 * stride.saturating_sub(RUN_BYTES) / 15;
        for &byte in part.iter().skip(drift).take(RUN_BYTES) {
            if let Some(count) = seen.get_mut(usize::from(byte)) {
                pairs += usize::from(*count);
                *count += 1;
            }
        }
        if pairs > MOST_PAIRS {
            return false;
        }
    }
    true
}

/// Encodes `ublock` at the start of `into`, which is at least as long.
pub fn pack<P: Platform>(
    codecs: &mut P::Codecs,
    (algorithm, checksum): (Algorithm, Checksum),
    ublock: &[u8],
    into: &mut [u8],
) -> Result<Label> {
    if is_zero(ublock) {
        return Ok(Label::default());
    }
    // A smaller saving would not pay for decompressing at every read.
    let room = span_mut(into, 0, ublock.len() - ublock.len() / 32)?;
    let squeezed = (algorithm != Algorithm::None && !looks_random(ublock))
        .then(|| codecs.compress(algorithm, ublock, room))
        .flatten();
    let (algorithm, len) = match squeezed {
        Some(len) if len > 0 => (algorithm, len),
        _ => put(into, 0, ublock).map(|()| (Algorithm::None, ublock.len()))?,
    };
    Ok(Label {
        algorithm,
        len: len as u32,
        checksum: checksum.of::<P>(span(into, 0, len)?),
    })
}

/// Verifies `cblock` and decodes it to fill `ublock`.
pub fn unpack<P: Platform>(
    codecs: &mut P::Codecs,
    label: (Label, Checksum),
    cblock: &[u8],
    ublock: &mut [u8],
) -> Result {
    let wanted = ublock.len();
    unpack_start::<P>(codecs, label, cblock, ublock, wanted)
}

/// As `unpack`, but only the first `wanted` bytes are sure to be filled.
pub(super) fn unpack_start<P: Platform>(
    codecs: &mut P::Codecs,
    (label, checksum): (Label, Checksum),
    cblock: &[u8],
    ublock: &mut [u8],
    wanted: usize,
) -> Result {
    if label.len == 0 {
        ublock.fill(0);
        return Ok(());
    }
    let len = match label.algorithm {
        _ if checksum.of::<P>(cblock) != label.checksum => None,
        Algorithm::None => put(ublock, 0, cblock).ok().map(|()| cblock.len()),
        algorithm if wanted < ublock.len() => {
            codecs.decompress_start(algorithm, cblock, ublock, wanted)
        }
        algorithm => codecs.decompress(algorithm, cblock, ublock),
    };
    len.is_some_and(|len| len >= wanted)
        .then_some(())
        .ok_or(Error::Damaged)
}
