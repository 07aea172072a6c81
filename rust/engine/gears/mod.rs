// SPDX-License-Identifier: GPL-2.0

//! The gears mode: layout, journal, shifts, policy and recovery.

pub mod election;
mod error;
pub mod gate;
pub mod hint;
pub mod index;
mod journal;
pub mod layout;
pub mod ledger;
mod lost;
pub mod md;
pub mod monitor;
pub mod platform;
pub mod policy;
pub mod queue;
pub mod request;
pub mod set;
pub mod settings;
pub mod stale;
pub mod superblock;
pub mod write_cache;
pub mod zone;

use super::common::codec;
pub use super::common::slots;
pub use error::Error;
