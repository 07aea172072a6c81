// SPDX-License-Identifier: GPL-2.0

//! Hints, pins, file layouts and the batch planner of paraid.
//!
//! [`hint`] tells a set what is coming. [`stack`] finds the disks under a file. [`planner`] orders
//! tasks, which may come from [`loops`], so that few disks are needed at a time, and [`power`]
//! decides when the others rest. [`study`] simulates what that saves.

mod commands;
mod disks;
pub mod hint;
mod input;
pub mod loops;
mod pin;
pub mod planner;
pub mod power;
mod runner;
mod set;
pub mod stack;
pub mod study;
mod sys;

pub use commands::{run, Command};
pub use disks::{Disks, Placement, Striping};
