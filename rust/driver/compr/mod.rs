// SPDX-License-Identifier: GPL-2.0

//! Joins the engine to the kernel.
//!
//! Locks, in order: the list of open devices, then one device's engine. `submit_bio` takes
//! neither: it only pushes to an inbox that the device's thread empties. Writeback may wait for
//! that thread, so whoever holds an engine must not allocate in a way that waits for I/O.

mod commands;
mod open;
mod platform;
mod request;

use crate::sys::SystemWatch;
pub(crate) use commands::handle;
use kernel::prelude::*;
use open::Open;

/// Empties the caches before the system sleeps or reboots, as a disk's driver does.
pub(super) struct Devices;

impl crate::sys::Sleeper for Devices {
    fn pause() {
        // One may lie on another that was opened before it.
        (DEVICES.lock().iter().rev()).for_each(|device| device.shared().quiesce());
    }

    fn resume() {}
}

kernel::sync::global_lock! {
    // SAFETY: `init` initialises it before anything can call in.
    unsafe(uninit) static DEVICES: Mutex<KVec<Open>> = KVec::new();
}

kernel::sync::global_lock! {
    // SAFETY: `init` initialises it before `exit` can run.
    unsafe(uninit) static WATCH: Mutex<Option<SystemWatch>> = None;
}

pub(crate) fn init() -> Result {
    // SAFETY: The module calls this once, before anything can use the locks.
    unsafe {
        DEVICES.init();
        WATCH.init();
    }
    *WATCH.lock() = Some(SystemWatch::register::<Devices>()?);
    Ok(())
}

pub(crate) fn exit() {
    *WATCH.lock() = None;
    // An open device pins the module, so this frees only the empty list's memory.
    *DEVICES.lock() = KVec::new();
}
