// SPDX-License-Identifier: GPL-2.0

//! The machine's programs and shared files.

pub mod kernels;
pub mod program;
pub(crate) mod runtime;
pub(crate) mod sysfs;
