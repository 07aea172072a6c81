// SPDX-License-Identifier: GPL-2.0

//! Linux md: its levels, where it puts data, its metadata, its running arrays and the raidtab format.

mod array;
pub mod layout;
mod level;
pub mod raidtab;
pub mod relocation;
mod span;
pub mod superblock;

pub use array::{holders, mdadm, stop, stop_holders, Array, ArrayState, MemberFlag};
pub use level::Level;
pub use span::{coalesce, Span};
