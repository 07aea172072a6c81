// SPDX-License-Identifier: GPL-2.0

//! Keeps files in the hot zone: for good, or while there is room.

mod ext4;
mod file_system;
mod manage;
mod ranges;
mod record;
mod room;
mod scan;
pub mod warm;
pub mod warm_record;
mod xfs;
mod xfs_trees;

pub use manage::{add, clear, list, map_paths, undo, Listed};
pub use record::Pin;
