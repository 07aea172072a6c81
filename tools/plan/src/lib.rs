// SPDX-License-Identifier: GPL-2.0

//! Hints, pins, file layouts and the batch planner of paraid.
//!
//! [`hint`] tells a set what is coming. [`stack`] finds the disks under a file. [`planner`] orders
//! tasks, which may come from [`loops`], so that few disks are needed at a time, and [`power`]
//! decides when the others rest. [`study`] simulates what that saves.
//!
//! This crate only gives stable names to parts of the tools, which may themselves move.

pub use paraid::disks::{Disks, Placement, Striping};
pub use paraid::plan::{loops, planner};
pub use paraid_sim::study;
pub use pdadm::planning::{run, Command};

/// Tells a set what is coming. A hint ends with its time, or when its [`Hints`](hint::Hints) is dropped.
pub mod hint {
    pub use paraid::hint::{Gear, Hint, Hints, Window};
}

/// When a disk should rest, and when it must start again.
pub mod power {
    pub use paraid::plan::{calls, Call, Director};
    pub use paraid::power::{Cost, Model};
}

/// Follows a file's bytes down to the members of a set.
pub mod stack {
    pub use paraid::md::layout::{Access, ArrayMap as Array, Layout as Level};
    pub use paraid::md::{coalesce, Span};
    pub use paraid::stack::{Extent, FileMap, Stack};
}
