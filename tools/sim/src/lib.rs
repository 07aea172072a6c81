// SPDX-License-Identifier: GPL-2.0

//! The energy simulator of pdadm.

mod adviser;
mod baseline;
mod cli;
mod disk;
mod geared;
mod latency;
mod md;
mod optimal;
mod plot;
mod raid;
mod report;
mod sea;
mod setup;
pub mod study;
pub mod trace;
mod units;
mod world;

pub use cli::{run, simulate, Command};
