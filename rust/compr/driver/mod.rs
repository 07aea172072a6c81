// SPDX-License-Identifier: GPL-2.0

//! Joins the engine to the kernel.
//!
//! Locks, in order: the list of open devices, then one device's engine. `submit_bio` takes
//! neither: it only pushes to an inbox that the device's thread empties. Writeback may wait for
//! that thread, so whoever holds an engine must not allocate in a way that waits for I/O.

mod commands;
mod memory;
mod open;
mod platform;
mod request;

pub(crate) use commands::handle;
pub(super) use open::Open;

/// Empties the caches before the system sleeps or reboots, as a disk's driver does.
pub(super) struct Devices;

impl crate::sys::Sleeper for Devices {
    fn pause() {
        // One may lie on another that was opened before it.
        (super::DEVICES.lock().iter().rev()).for_each(|device| device.shared().quiesce());
    }

    fn resume() {}
}
