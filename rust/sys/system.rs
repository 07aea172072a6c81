// SPDX-License-Identifier: GPL-2.0

//! The `struct notifier_block`s of suspend and reboot.

use super::{shims::*, ModuleRef};
use kernel::ffi::{c_int, c_ulong, c_void};
use kernel::{bindings, error::to_result, prelude::*, types::Opaque};

const PM_HIBERNATION_PREPARE: c_ulong = 1;
const PM_SUSPEND_PREPARE: c_ulong = 3;
const PM_POST_SUSPEND: c_ulong = 4;
const NOTIFY_BAD: c_int = 0x8002;

pub(crate) trait Sleeper {
    /// The system is about to suspend, reboot or power off.
    fn pause();
    /// It is running again.
    fn resume();
}

type Callback = extern "C" fn(*mut bindings::notifier_block, c_ulong, *mut c_void) -> c_int;
type Block = KBox<Opaque<bindings::notifier_block>>;

/// # Invariants
///
/// The blocks never leave their boxes. Each is in its chain, or in none.
pub(crate) struct SystemWatch {
    suspend: Block,
    reboot: Block,
}

// SAFETY: The chains do their own locking.
unsafe impl Send for SystemWatch {}
// SAFETY: It has no method that takes a shared reference.
unsafe impl Sync for SystemWatch {}

impl SystemWatch {
    pub(crate) fn register<S: Sleeper>() -> Result<Self> {
        let block = |call: Callback| {
            let block = bindings::notifier_block {
                notifier_call: Some(call),
                ..Default::default()
            };
            KBox::new(Opaque::new(block), GFP_KERNEL)
        };
        let this = Self {
            suspend: block(on_suspend::<S>)?,
            reboot: block(on_reboot::<S>)?,
        };
        // SAFETY: The blocks stay in place until `drop` has unregistered them.
        unsafe {
            to_result(paraid_watch_suspend(this.suspend.get()))?;
            to_result(paraid_watch_reboot(this.reboot.get()))?;
        }
        Ok(this)
    }
}

extern "C" fn on_suspend<S: Sleeper>(
    _: *mut bindings::notifier_block,
    event: c_ulong,
    _: *mut c_void,
) -> c_int {
    match event {
        // The restored kernel would know nothing of what was written after its image was taken.
        PM_HIBERNATION_PREPARE if ModuleRef::is_held() => {
            pr_warn!("stop every set and compr device before hibernating\n");
            return NOTIFY_BAD;
        }
        PM_SUSPEND_PREPARE => S::pause(),
        PM_POST_SUSPEND => S::resume(),
        _ => {}
    }
    0
}

extern "C" fn on_reboot<S: Sleeper>(
    _: *mut bindings::notifier_block,
    _: c_ulong,
    _: *mut c_void,
) -> c_int {
    S::pause();
    0
}

impl Drop for SystemWatch {
    fn drop(&mut self) {
        // SAFETY: Unregistering a block that is in no chain does nothing.
        unsafe {
            paraid_unwatch_suspend(self.suspend.get());
            paraid_unwatch_reboot(self.reboot.get());
        }
    }
}
