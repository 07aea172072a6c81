// SPDX-License-Identifier: GPL-2.0

//! Everything that decides where data goes, free of `unsafe` and of kernel types.

#![forbid(unsafe_code)]

mod codec;
mod error;
pub mod index;
mod journal;
pub mod layout;
pub mod monitor;
pub mod platform;
pub mod set;
pub mod settings;
pub mod stale;
pub mod superblock;

pub use error::Error;
