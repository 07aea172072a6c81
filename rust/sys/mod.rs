// SPDX-License-Identifier: GPL-2.0

//! Safe wrappers for the C interfaces that the `kernel` crate lacks.

mod bdev;
mod bio;
pub(crate) mod control;
mod disk;
mod event;
mod power;
mod remapper;
mod shims;
mod thread;

use kernel::bindings;
pub(crate) use {
    bdev::Bdev,
    bio::{Bio, BioQueue, Op},
    disk::{Disk, Target},
    event::Event,
    power::Power,
    remapper::{Completion, Remapper},
    thread::Thread,
};

const SECTOR_SHIFT: u32 = 9;

pub(crate) fn crc32c(bytes: &[u8]) -> u32 {
    // SAFETY: The pointer and length describe a slice.
    unsafe { shims::paraid_crc32c(bytes.as_ptr().cast(), bytes.len()) }
}

pub(crate) fn now_ms() -> u64 {
    // SAFETY: It has no requirements.
    unsafe { shims::paraid_now_ms() }
}

pub(crate) fn sleep_ms(ms: u32) {
    kernel::time::delay::fsleep(kernel::time::Delta::from_millis(ms.into()));
}

const fn this_module() -> *mut bindings::module {
    kernel::module::this_module::<crate::Paraid>().as_ptr()
}

/// Keeps the module loaded.
pub(crate) struct ModuleRef(());

impl ModuleRef {
    pub(crate) fn get() -> Self {
        // SAFETY: The open control device that brought us here holds a reference.
        unsafe { bindings::__module_get(this_module()) };
        Self(())
    }
}

impl Drop for ModuleRef {
    fn drop(&mut self) {
        // SAFETY: This gives back the reference that `get` took.
        unsafe { bindings::module_put(this_module()) };
    }
}
