// SPDX-License-Identifier: GPL-2.0

//! The compressing mode.

mod driver;
// Part of the engine serves only pdadm, and its items are public for the host's crate.
#[allow(dead_code, unreachable_pub)]
mod engine;
mod sys;

use crate::sys::SystemWatch;
pub(crate) use driver::handle;
use kernel::prelude::*;

kernel::sync::global_lock! {
    // SAFETY: `init` initialises it before anything can call in.
    unsafe(uninit) static DEVICES: Mutex<KVec<driver::Open>> = KVec::new();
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
    *WATCH.lock() = Some(SystemWatch::register::<driver::Devices>()?);
    Ok(())
}

pub(crate) fn exit() {
    *WATCH.lock() = None;
    // An open device pins the module, so this frees only the empty list's memory.
    *DEVICES.lock() = KVec::new();
}
