// SPDX-License-Identifier: GPL-2.0

//! Power-aware RAID members: a layer below md that lets most of an array sleep.

mod driver;
// Part of the engine serves only pdadm, and its items are public for the host's crate.
#[allow(dead_code, unreachable_pub)]
mod engine;
mod heap;
mod sys;

use kernel::prelude::*;

module! {
    type: Paraid,
    name: "paraid",
    description: "Power-aware RAID members",
    license: "GPL",
    params: {
        test_wake_ms: u32 {
            default: 0,
            description: "Make every spin-up take at least this long, for tests on emulated disks",
        },
    },
}

kernel::sync::global_lock! {
    // SAFETY: `Paraid::init` initialises it before anything can call in.
    unsafe(uninit) static SETS: Mutex<KVec<driver::gears::Running>> = KVec::new();
}

/// The fields drop in order: nothing can call in once the modes are taken down.
struct Paraid {
    _control: sys::control::Control<driver::gears::Client>,
    _system: sys::SystemWatch,
    _modes: Modes,
}

struct Modes;

impl kernel::Module for Paraid {
    fn init(_module: &'static ThisModule) -> Result<Self> {
        // SAFETY: This is the only call, and nothing can use the lock yet.
        unsafe { SETS.init() };
        driver::compr::init()?;
        let modes = Modes;
        Ok(Self {
            _system: sys::SystemWatch::register::<driver::gears::Sets>()?,
            _control: sys::control::Control::register()?,
            _modes: modes,
        })
    }
}

impl Drop for Modes {
    fn drop(&mut self) {
        // A running set pins the module, so this frees only the empty list's memory.
        *SETS.lock() = KVec::new();
        driver::compr::exit();
    }
}
