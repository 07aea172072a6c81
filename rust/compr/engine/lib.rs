// SPDX-License-Identifier: GPL-2.0

//! The logic of compr devices, built for the host.

#![no_std]

extern crate alloc;

#[path = "mod.rs"]
mod engine;
mod heap;

pub use {engine::*, heap::Heap};
