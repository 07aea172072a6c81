// SPDX-License-Identifier: GPL-2.0

//! Power-aware RAID members: a layer below md that lets most of an array sleep.

mod driver;
// Part of the engine serves only pdadm, and its items are public for the host's crate.
#[allow(dead_code, unreachable_pub)]
mod engine;
mod heap;
#[allow(dead_code, unreachable_pub)]
mod lock;
mod sys;

use kernel::prelude::*;
use sys::{control::Control, SystemWatch};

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

struct Paraid {
    _control: Control<driver::Client>,
    _system: SystemWatch<driver::Modes>,
}

impl kernel::Module for Paraid {
    fn init(_module: &'static ThisModule) -> Result<Self> {
        let modes = driver::Modes::new()?;
        Ok(Self {
            _system: SystemWatch::register(modes.clone())?,
            _control: Control::register(modes)?,
        })
    }
}
