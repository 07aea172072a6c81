// SPDX-License-Identifier: GPL-2.0

//! Joins the compr engine to the kernel.
//!
//! Locks, in order: the list of open devices, then one device's engine. `submit_bio` takes
//! neither: it only pushes to an inbox that the device's thread empties. Writeback may wait for
//! that thread, so whoever holds an engine must not allocate in a way that waits for I/O.

mod backing;
mod commands;
mod open;
mod platform;
mod request;

pub(super) use commands::Devices;
