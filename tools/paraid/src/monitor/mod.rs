// SPDX-License-Identifier: GPL-2.0

//! The service that tells the module what md is doing, and md what has failed.

mod bad_blocks;
mod events;
mod pause;
mod run;
pub(crate) mod service;

pub use run::run;
