// SPDX-License-Identifier: GPL-2.0

//! Joins the compr engine to the kernel.
//!
//! Locks, in order: the list of open devices, then one device's state. `submit_bio` takes only the
//! second, whose holder never waits for I/O or for memory.

mod commands;
mod open;
mod platform;
mod request;
mod shared;
mod threads;

pub(super) use commands::Devices;
