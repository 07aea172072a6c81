// SPDX-License-Identifier: GPL-2.0

//! Linux md: its levels, where it puts data, its running arrays and the raidtab format.

mod array;
pub mod layout;
mod level;
pub mod raidtab;
mod span;

pub use array::{mdadm, Array};
pub use level::Level;
pub use span::{coalesce, Span};
