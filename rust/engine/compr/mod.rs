// SPDX-License-Identifier: GPL-2.0

//! The compr mode: caches, log, block table and cleaner.

mod algorithm;
pub mod budget;
pub mod cblock;
mod ccache;
pub mod device;
mod error;
pub mod fill;
pub mod geometry;
pub mod io;
mod layout;
mod lru;
pub mod platform;
pub mod settings;
mod slices;
pub mod store;
pub mod superblock;
pub mod tlsf;
mod ucache;

pub use error::{Error, Result};
