// SPDX-License-Identifier: GPL-2.0

//! Follows a file's bytes down through its file system, partitions, device-mapper, the volume and md to the
//! members of a set.

mod extent;
mod file_layout;
mod file_map;
mod probe;

pub use extent::Extent;
pub use file_layout::FileLayout;
pub(crate) use file_map::open_to_query;
pub use file_map::FileMap;
pub use probe::Stack;
