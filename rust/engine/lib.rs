// SPDX-License-Identifier: GPL-2.0

//! The logic of `paraid.ko`, built for the host.

#![no_std]

#[path = "mod.rs"]
mod engine;

pub use engine::*;
