// SPDX-License-Identifier: GPL-2.0

//! Orders tasks so that few disks are needed at a time, and runs them.

mod calls;
mod director;
pub mod input;
pub mod loops;
pub mod planner;
mod runner;
mod schedule;

pub use calls::{calls, Call};
pub use director::Director;
pub use schedule::Schedule;
