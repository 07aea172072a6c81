// SPDX-License-Identifier: GPL-2.0

//! Power-aware RAID members: a layer below md that lets most of an array sleep.

mod driver;
// Part of the engine serves only pdadm, and its items are public for the host's crate.
#[allow(dead_code, unreachable_pub)]
mod engine;
mod sys;

use kernel::prelude::*;

module! {
    type: Paraid,
    name: "paraid",
    description: "Power-aware RAID members",
    license: "GPL",
}

kernel::sync::global_lock! {
    // SAFETY: `Paraid::init` initialises it before the control device exists.
    unsafe(uninit) static SETS: Mutex<KVec<driver::Running>> = KVec::new();
}

struct Paraid {
    _control: sys::control::Control<driver::Commands>,
}

impl kernel::Module for Paraid {
    fn init(_module: &'static ThisModule) -> Result<Self> {
        // SAFETY: This is the only call, and nothing can use the lock yet.
        unsafe { SETS.init() };
        Ok(Self {
            _control: sys::control::Control::register()?,
        })
    }
}

impl Drop for Paraid {
    fn drop(&mut self) {
        // A running set pins the module, so this frees only the empty list's memory.
        *SETS.lock() = KVec::new();
    }
}
