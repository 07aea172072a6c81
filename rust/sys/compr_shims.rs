// SPDX-License-Identifier: GPL-2.0

//! The functions of shims.c, and those of the codecs that `kernel::bindings` lacks.

use kernel::bindings;
use kernel::ffi::{c_int, c_uint, c_ulong, c_void};

/// `z_stream`
#[repr(C)]
pub(super) struct ZStream {
    pub(super) next_in: *const u8,
    pub(super) avail_in: c_ulong,
    pub(super) total_in: c_ulong,
    pub(super) next_out: *mut u8,
    pub(super) avail_out: c_ulong,
    pub(super) total_out: c_ulong,
    pub(super) message_and_state: [c_ulong; 2],
    pub(super) workspace: *mut c_void,
    pub(super) results: [c_ulong; 3],
}

// The kernel's structures hold empty ones when lockdep is off.
#[allow(improper_ctypes)]
extern "C" {
    pub(super) fn compr_lz_workspace_bytes() -> usize;
    pub(super) fn compr_zstd_workspace_bytes(level: c_int, len: usize) -> usize;
    pub(super) fn compr_zstd_compress(
        context: *mut c_void,
        level: c_int,
        from: *const u8,
        len: usize,
        into: *mut u8,
        room: usize,
    ) -> usize;

    pub(super) fn compr_invalidate_vmap(start: *mut u8, len: usize);
    pub(super) fn compr_init_work(
        work: *mut bindings::work_struct,
        function: unsafe extern "C" fn(*mut bindings::work_struct),
    );
    pub(super) fn compr_queue_work(work: *mut bindings::work_struct) -> bool;
    pub(super) fn compr_online_cpus() -> c_uint;
    pub(super) fn compr_available_bytes() -> u64;

    pub(super) fn lzo1x_1_compress_safe(
        from: *const u8,
        len: usize,
        into: *mut u8,
        room: *mut usize,
        workspace: *mut c_void,
    ) -> c_int;
    pub(super) fn lzo1x_decompress_safe(
        from: *const u8,
        len: usize,
        into: *mut u8,
        room: *mut usize,
    ) -> c_int;

    pub(super) fn LZ4_compress_default(
        from: *const u8,
        into: *mut u8,
        len: c_int,
        room: c_int,
        workspace: *mut c_void,
    ) -> c_int;
    pub(super) fn LZ4_decompress_safe(
        from: *const u8,
        into: *mut u8,
        len: c_int,
        room: c_int,
    ) -> c_int;

    pub(super) fn zstd_is_error(code: usize) -> c_uint;
    pub(super) fn zstd_init_cctx(workspace: *mut c_void, bytes: usize) -> *mut c_void;
    pub(super) fn zstd_dctx_workspace_bound() -> usize;
    pub(super) fn zstd_init_dctx(workspace: *mut c_void, bytes: usize) -> *mut c_void;
    pub(super) fn zstd_decompress_dctx(
        context: *mut c_void,
        into: *mut u8,
        room: usize,
        from: *const u8,
        len: usize,
    ) -> usize;

    pub(super) fn zlib_deflate_workspacesize(window_bits: c_int, memory_level: c_int) -> c_int;
    pub(super) fn zlib_deflateInit2(
        stream: *mut ZStream,
        level: c_int,
        method: c_int,
        window_bits: c_int,
        memory_level: c_int,
        strategy: c_int,
    ) -> c_int;
    pub(super) fn zlib_deflate(stream: *mut ZStream, flush: c_int) -> c_int;
    pub(super) fn zlib_inflate_workspacesize() -> c_int;
    pub(super) fn zlib_inflateInit2(stream: *mut ZStream, window_bits: c_int) -> c_int;
    pub(super) fn zlib_inflate(stream: *mut ZStream, flush: c_int) -> c_int;
}
