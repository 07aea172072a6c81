// SPDX-License-Identifier: GPL-2.0

//! `kernel::bindings`, and what Kbuild generates from shims.c and its headers.

#![allow(
    clippy::all,
    clippy::undocumented_unsafe_blocks,
    dead_code,
    improper_ctypes,
    non_camel_case_types,
    non_snake_case,
    non_upper_case_globals,
    unreachable_pub,
    unused_imports
)]

pub use kernel::bindings::*;

include!(env!("PARAID_BINDINGS"));
