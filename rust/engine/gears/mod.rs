// SPDX-License-Identifier: GPL-2.0

//! The gears mode: layout, journal, shifts, policy and recovery.

pub mod address;
pub mod averages;
mod batch;
mod disguise;
mod disk_power;
mod error;
pub mod frame;
mod frame_v1;
pub mod gate;
pub mod hint;
mod hot_zone;
pub mod index;
mod intent_bursts;
mod journal;
pub mod layout;
mod leases;
pub mod ledger;
mod lost;
pub mod md;
mod membership;
mod meter;
pub mod platform;
pub mod policy;
pub mod queue;
mod read_cache;
pub mod reason;
mod record;
mod replicas;
pub mod request;
mod schedule;
pub mod selection;
pub mod set;
pub mod settings;
mod shift;
mod spread;
pub mod stale;
mod streams;
pub mod superblock;
mod tail_cache;
pub mod volume;
pub mod wakes;
mod write_cache;
mod zero_runs;
pub mod zone;

use super::common::codec;
pub use super::common::slots;
pub use error::Error;
