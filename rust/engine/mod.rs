// SPDX-License-Identifier: GPL-2.0

//! Everything that decides where data goes, free of `unsafe` and of kernel types.

#![forbid(unsafe_code)]

pub mod common;
pub mod compr;
pub mod gears;
pub mod protocol;
