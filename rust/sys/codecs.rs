// SPDX-License-Identifier: GPL-2.0

//! The kernel's LZO, LZ4, zstd and zlib.

use super::compr_shims::*;
use crate::engine::compr::cblock::{Algorithm, DEFLATE_LEVEL, ZSTD_LEVEL};
use crate::engine::compr::{geometry::MAX_UBLOCK_BYTES, platform};
use kernel::ffi::{c_int, c_void};
use kernel::prelude::*;

/// Negative, for a stream without a header.
const WINDOW_BITS: c_int = -15;
const MEMORY_LEVEL: c_int = 8;
const Z_DEFLATED: c_int = 8;
const Z_FINISH: c_int = 5;
const Z_STREAM_END: c_int = 1;

/// Scratch memory for one call at a time. No call leaves anything in it that the next one needs.
///
/// # Invariants
///
/// It is as large as any of the codecs asks for.
pub(crate) struct Codecs(KVVec<u64>);

impl Codecs {
    pub(crate) fn new() -> Result<Self> {
        // SAFETY: These only compute sizes, and zlib's arguments are within its limits.
        let sizes = unsafe {
            [
                compr_lz_workspace_bytes(),
                compr_zstd_workspace_bytes(ZSTD_LEVEL, MAX_UBLOCK_BYTES as usize),
                zstd_dctx_workspace_bound(),
                zlib_deflate_workspacesize(WINDOW_BITS, MEMORY_LEVEL) as usize,
                zlib_inflate_workspacesize() as usize,
            ]
        };
        let bytes = sizes.into_iter().fold(0, usize::max);
        Ok(Self(KVVec::from_elem(0, bytes.div_ceil(8), GFP_KERNEL)?))
    }

    fn workspace(&mut self) -> (*mut c_void, usize) {
        (self.0.as_mut_ptr().cast(), self.0.len() * 8)
    }

    fn stream(&mut self, from: &[u8], into: &mut [u8]) -> ZStream {
        ZStream {
            next_in: from.as_ptr(),
            avail_in: from.len(),
            total_in: 0,
            next_out: into.as_mut_ptr(),
            avail_out: into.len(),
            total_out: 0,
            message_and_state: [0; 2],
            workspace: self.workspace().0,
            results: [0; 3],
        }
    }
}

fn zstd_length(code: usize) -> Option<usize> {
    // SAFETY: It has no requirements.
    (unsafe { zstd_is_error(code) } == 0).then_some(code)
}

impl platform::Codecs for Codecs {
    fn compress(&mut self, algorithm: Algorithm, from: &[u8], into: &mut [u8]) -> Option<usize> {
        let mut stream = self.stream(from, into);
        let (workspace, workspace_bytes) = self.workspace();
        let (source, len, target, mut room) =
            (from.as_ptr(), from.len(), stream.next_out, stream.avail_out);
        match algorithm {
            Algorithm::None => None,
            Algorithm::Lzo => {
                // SAFETY: It keeps within the two slices, and the workspace suits by the invariant.
                let status =
                    unsafe { lzo1x_1_compress_safe(source, len, target, &mut room, workspace) };
                (status == 0).then_some(room)
            }
            Algorithm::Lz4 => {
                let (len, room) = (len.try_into().ok()?, room.try_into().ok()?);
                // SAFETY: As for LZO.
                let made = unsafe { LZ4_compress_default(source, target, len, room, workspace) };
                (made > 0).then_some(made as usize)
            }
            Algorithm::Zstd => {
                // SAFETY: The pointer and length describe the workspace.
                let context = unsafe { zstd_init_cctx(workspace, workspace_bytes).as_mut() }?;
                // SAFETY: The context was just made, and it keeps within the two slices.
                zstd_length(unsafe {
                    compr_zstd_compress(context, ZSTD_LEVEL, source, len, target, room)
                })
            }
            Algorithm::Deflate => {
                let level = DEFLATE_LEVEL.into();
                // SAFETY: The stream describes the two slices, and a workspace that suits.
                let ended = unsafe {
                    zlib_deflateInit2(&mut stream, level, Z_DEFLATED, WINDOW_BITS, MEMORY_LEVEL, 0)
                        == 0
                        && zlib_deflate(&mut stream, Z_FINISH) == Z_STREAM_END
                };
                ended.then_some(stream.total_out)
            }
        }
    }

    fn decompress(&mut self, algorithm: Algorithm, from: &[u8], into: &mut [u8]) -> Option<usize> {
        let mut stream = self.stream(from, into);
        let (workspace, workspace_bytes) = self.workspace();
        let (source, len, target, mut room) =
            (from.as_ptr(), from.len(), stream.next_out, stream.avail_out);
        match algorithm {
            Algorithm::None => None,
            Algorithm::Lzo => {
                // SAFETY: It keeps within the two slices, whatever they hold.
                let status = unsafe { lzo1x_decompress_safe(source, len, target, &mut room) };
                (status == 0).then_some(room)
            }
            Algorithm::Lz4 => {
                let (len, room) = (len.try_into().ok()?, room.try_into().ok()?);
                // SAFETY: As for LZO.
                unsafe { LZ4_decompress_safe(source, target, len, room) }
                    .try_into()
                    .ok()
            }
            Algorithm::Zstd => {
                // SAFETY: The pointer and length describe the workspace.
                let context = unsafe { zstd_init_dctx(workspace, workspace_bytes).as_mut() }?;
                // SAFETY: The context was just made, and it keeps within the two slices.
                zstd_length(unsafe { zstd_decompress_dctx(context, target, room, source, len) })
            }
            Algorithm::Deflate => {
                // SAFETY: The stream describes the two slices, and a workspace that suits.
                let ended = unsafe {
                    zlib_inflateInit2(&mut stream, WINDOW_BITS) == 0
                        && zlib_inflate(&mut stream, Z_FINISH) == Z_STREAM_END
                };
                ended.then_some(stream.total_out)
            }
        }
    }
}
