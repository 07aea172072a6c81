// SPDX-License-Identifier: GPL-2.0

//! Safe wrappers for the C interfaces that the `kernel` crate lacks.

mod batch;
mod bdev;
mod bio;
mod bio_queue;
pub(crate) mod bio_set;
mod codecs;
mod compr_shims;
pub(crate) mod control;
mod crew;
mod disk;
mod event;
mod limits;
mod power;
mod remapper;
mod shims;
mod system;
mod thread;
mod transfer;

use core::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use core::{fmt, mem::MaybeUninit, ptr};
use kernel::{bindings, prelude::*, str::CString};
pub(crate) use {
    batch::{Batch, Batcher},
    bdev::Bdev,
    bio::{Bio, Op},
    bio_queue::{BioInbox, BioQueue},
    codecs::Codecs,
    crew::Crew,
    disk::{Disk, Target},
    event::Event,
    limits::Limits,
    power::{Power, Probe},
    remapper::{Completion, Remapper},
    shims::paraid_init_completion,
    system::{Sleeper, SystemWatch},
    thread::Thread,
    transfer::{Backing, Transfer},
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

pub(crate) fn unix_s() -> u64 {
    // SAFETY: It has no requirements.
    unsafe { bindings::ktime_get_real_seconds() }.max(0) as u64
}

/// Runs `work` so that none of its allocations waits for I/O.
pub(crate) fn without_io<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: It only sets a flag of this task.
    let flags = unsafe { shims::paraid_enter_noio() };
    let outcome = work();
    // SAFETY: The flags are those that the matching call gave.
    unsafe { shims::paraid_leave_noio(flags) };
    outcome
}

/// Holds back the bios that `work` submits until it ends or sleeps, so that they can merge.
pub(crate) fn plugged<T>(work: impl FnOnce() -> T) -> T {
    let mut plug = MaybeUninit::uninit();
    // SAFETY: The plug stays in place until it is finished, below.
    unsafe { bindings::blk_start_plug(plug.as_mut_ptr()) };
    let outcome = work();
    // SAFETY: It was started above, by this task.
    unsafe { bindings::blk_finish_plug(plug.as_mut_ptr()) };
    outcome
}

/// Raises a change event on the module, with three `KEY=VALUE`s. On a disk it would make udev
/// probe, and so wake, that disk.
pub(crate) fn uevent([first, second, third]: [fmt::Arguments<'_>; 3]) -> Result {
    let text = CString::try_from_fmt;
    let variables = [text(first)?, text(second)?, text(third)?];
    let mut list = [ptr::null_mut(); 4];
    for (entry, variable) in list.iter_mut().zip(&variables) {
        *entry = variable.as_char_ptr().cast_mut();
    }
    // SAFETY: The list ends in null, and its strings are only read.
    kernel::error::to_result(unsafe { shims::paraid_uevent(list.as_mut_ptr()) })
}

pub(crate) fn sleep_ms(ms: u32) {
    kernel::time::delay::fsleep(kernel::time::Delta::from_millis(ms.into()));
}

pub(crate) const fn this_module() -> *mut bindings::module {
    // Linux 7.2 and 7.3 wrap this symbol under different names.
    extern "C" {
        static mut __this_module: u8;
    }
    (&raw mut __this_module).cast()
}

/// Keeps the module loaded.
pub(crate) struct ModuleRef(());

static MODULE_REFS: AtomicUsize = AtomicUsize::new(0);

impl ModuleRef {
    /// Whether any set or compr device is running.
    fn is_held() -> bool {
        MODULE_REFS.load(SeqCst) > 0
    }

    pub(crate) fn get() -> Self {
        MODULE_REFS.fetch_add(1, SeqCst);
        // SAFETY: The open control device that brought us here holds a reference.
        unsafe { bindings::__module_get(this_module()) };
        Self(())
    }
}

impl Drop for ModuleRef {
    fn drop(&mut self) {
        MODULE_REFS.fetch_sub(1, SeqCst);
        // SAFETY: This gives back the reference that `get` took.
        unsafe { bindings::module_put(this_module()) };
    }
}

pub(crate) fn random() -> u64 {
    // SAFETY: It has no requirements.
    unsafe { kernel::bindings::get_random_u64() }
}

pub(crate) fn online_cpus() -> usize {
    // SAFETY: It has no requirements.
    unsafe { compr_shims::compr_online_cpus() as usize }
}

/// The memory that can be had without swapping.
pub(crate) fn available_bytes() -> u64 {
    // SAFETY: It has no requirements.
    unsafe { compr_shims::compr_available_bytes() }
}
