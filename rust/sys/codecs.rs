// SPDX-License-Identifier: GPL-2.0

//! The kernel's LZO, LZ4, zstd, zlib and xxHash.

use super::bindings::{self, z_stream};
use kernel::ffi::{c_int, c_void};
use kernel::prelude::*;

/// Negative, for a stream without a header.
const WINDOW_BITS: c_int = -(bindings::MAX_WBITS as c_int);
const MEMORY_LEVEL: c_int = bindings::DEF_MEM_LEVEL as c_int;
const OK: c_int = bindings::Z_OK as c_int;
const FINISH: c_int = bindings::Z_FINISH as c_int;
const STREAM_END: c_int = bindings::Z_STREAM_END as c_int;

/// Scratch memory for one call at a time. Each call gives the length of its output, or `None` if
/// the input is malformed or the output does not fit.
///
/// # Invariants
///
/// The workspace is as large as LZO, LZ4 and zlib ask for. zstd checks its size for itself.
pub(crate) struct Codecs {
    workspace: KVVec<u64>,
    zstd_level: c_int,
}

impl Codecs {
    /// zstd may refuse inputs longer than `max_len`.
    pub(crate) fn new(zstd_level: c_int, max_len: usize) -> Result<Self> {
        // SAFETY: These only compute sizes, and zlib's arguments are within its limits.
        let sizes = unsafe {
            let parameters = bindings::zstd_get_params(zstd_level, max_len as u64);
            [
                bindings::PARAID_LZ_WORKSPACE_BYTES,
                bindings::zstd_cctx_workspace_bound(&parameters.cParams),
                bindings::zstd_dctx_workspace_bound(),
                bindings::zlib_deflate_workspacesize(WINDOW_BITS, MEMORY_LEVEL) as usize,
                bindings::zlib_inflate_workspacesize() as usize,
            ]
        };
        let bytes = sizes.into_iter().fold(0, usize::max);
        Ok(Self {
            workspace: KVVec::from_elem(0, bytes.div_ceil(8), GFP_KERNEL)?,
            zstd_level,
        })
    }

    pub(crate) fn lzo_compress(&mut self, from: &[u8], into: &mut [u8]) -> Option<usize> {
        let (source, target, mut room) = (from.as_ptr(), into.as_mut_ptr(), into.len());
        // SAFETY: It keeps within the two slices, and the workspace suits by the invariant.
        let status = unsafe {
            bindings::lzo1x_1_compress_safe(source, from.len(), target, &mut room, self.start())
        };
        (status == 0).then_some(room)
    }

    pub(crate) fn lzo_decompress(from: &[u8], into: &mut [u8]) -> Option<usize> {
        let (status, len) = Self::lzo_status(from, into);
        (status == 0).then_some(len)
    }

    /// As `lzo_decompress`, but output that does not fit ends it, before the copy that would not.
    pub(crate) fn lzo_decompress_start(from: &[u8], into: &mut [u8]) -> Option<usize> {
        let (status, len) = Self::lzo_status(from, into);
        [0, bindings::LZO_E_OUTPUT_OVERRUN]
            .contains(&status)
            .then_some(len)
    }

    fn lzo_status(from: &[u8], into: &mut [u8]) -> (c_int, usize) {
        let (source, target, mut room) = (from.as_ptr(), into.as_mut_ptr(), into.len());
        // SAFETY: It keeps within the two slices, whatever they hold.
        let status =
            unsafe { bindings::lzo1x_decompress_safe(source, from.len(), target, &mut room) };
        (status, room)
    }

    pub(crate) fn lz4_compress(&mut self, from: &[u8], into: &mut [u8]) -> Option<usize> {
        let (len, room) = (from.len().try_into().ok()?, into.len().try_into().ok()?);
        // SAFETY: It keeps within the two slices, and the workspace suits by the invariant.
        let made = unsafe {
            bindings::LZ4_compress_default(
                from.as_ptr(),
                into.as_mut_ptr(),
                len,
                room,
                self.start(),
            )
        };
        (made > 0).then_some(made as usize)
    }

    pub(crate) fn lz4_decompress(from: &[u8], into: &mut [u8]) -> Option<usize> {
        let (len, room) = (from.len().try_into().ok()?, into.len().try_into().ok()?);
        // SAFETY: It keeps within the two slices, whatever they hold.
        let made =
            unsafe { bindings::LZ4_decompress_safe(from.as_ptr(), into.as_mut_ptr(), len, room) };
        made.try_into().ok()
    }

    pub(crate) fn zstd_compress(&mut self, from: &[u8], into: &mut [u8]) -> Option<usize> {
        let (source, len) = (from.as_ptr().cast(), from.len());
        let (target, room) = (into.as_mut_ptr().cast(), into.len());
        // SAFETY: The context lies in the workspace, and the call keeps within the two slices.
        zstd_length(unsafe {
            let context = bindings::zstd_init_cctx(self.start(), self.bytes()).as_mut()?;
            let parameters = bindings::zstd_get_params(self.zstd_level, len as u64);
            bindings::zstd_compress_cctx(context, target, room, source, len, &parameters)
        })
    }

    pub(crate) fn zstd_decompress(&mut self, from: &[u8], into: &mut [u8]) -> Option<usize> {
        let (target, room) = (into.as_mut_ptr().cast(), into.len());
        // SAFETY: The context lies in the workspace, and the call keeps within the two slices.
        zstd_length(unsafe {
            let context = bindings::zstd_init_dctx(self.start(), self.bytes()).as_mut()?;
            bindings::zstd_decompress_dctx(context, target, room, from.as_ptr().cast(), from.len())
        })
    }

    pub(crate) fn deflate(&mut self, level: u8, from: &[u8], into: &mut [u8]) -> Option<usize> {
        let mut stream = self.stream(from, into);
        // SAFETY: The stream describes the two slices, and a workspace that suits by the invariant.
        let ended = unsafe {
            bindings::zlib_deflateInit2(
                &mut stream,
                level.into(),
                bindings::Z_DEFLATED as c_int,
                WINDOW_BITS,
                MEMORY_LEVEL,
                bindings::Z_DEFAULT_STRATEGY as c_int,
            ) == OK
                && bindings::zlib_deflate(&mut stream, FINISH) == STREAM_END
        };
        ended.then_some(stream.total_out)
    }

    pub(crate) fn inflate(&mut self, from: &[u8], into: &mut [u8]) -> Option<usize> {
        let mut stream = self.stream(from, into);
        // SAFETY: The stream describes the two slices, and a workspace that suits by the invariant.
        let ended = unsafe {
            bindings::zlib_inflateInit2(&mut stream, WINDOW_BITS) == OK
                && bindings::zlib_inflate(&mut stream, FINISH) == STREAM_END
        };
        ended.then_some(stream.total_out)
    }

    /// XXH64, with a seed of 0.
    pub(crate) fn xxh64(bytes: &[u8]) -> u64 {
        // SAFETY: The pointer and length describe a slice.
        unsafe { bindings::paraid_xxh64(bytes.as_ptr().cast(), bytes.len()) }
    }

    fn start(&mut self) -> *mut c_void {
        self.workspace.as_mut_ptr().cast()
    }

    fn bytes(&self) -> usize {
        size_of_val(self.workspace.as_slice())
    }

    fn stream(&mut self, from: &[u8], into: &mut [u8]) -> z_stream {
        z_stream {
            next_in: from.as_ptr(),
            avail_in: from.len(),
            next_out: into.as_mut_ptr(),
            avail_out: into.len(),
            workspace: self.start(),
            // SAFETY: The other fields are integers and raw pointers.
            ..unsafe { core::mem::zeroed() }
        }
    }
}

fn zstd_length(code: usize) -> Option<usize> {
    // SAFETY: It has no requirements.
    (unsafe { bindings::zstd_is_error(code) } == 0).then_some(code)
}
