// SPDX-License-Identifier: GPL-2.0

//! The service that tells the module what md is doing, and md what has failed. It also starts the volume.

mod bad_blocks;
mod events;
mod job;
mod pause;
mod run;
pub(crate) mod service;
mod upkeep;

pub use run::run;
