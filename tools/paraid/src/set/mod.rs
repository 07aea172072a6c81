// SPDX-License-Identifier: GPL-2.0

//! A running set: its requests, its status, and what follows from that.

pub mod arrays;
mod client;
mod energy;
mod health;
pub mod mirrors;
pub mod offline;
pub mod recovery;
mod status;
pub mod successor;
pub mod volume;
pub mod wait;

pub use client::Set;
pub use energy::Energy;
pub use health::Health;
pub use status::{links, Slot, Status};
