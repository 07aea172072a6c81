// SPDX-License-Identifier: GPL-2.0

//! Keeps files in the hot zone.

mod ext4;
mod file_system;
mod manage;
mod record;
mod scan;
mod xfs;

pub use manage::{add, clear, list, map_paths, undo, Listed};
pub use record::Pin;
