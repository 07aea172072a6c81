// SPDX-License-Identifier: GPL-2.0

//! The `struct notifier_block`s of suspend and reboot.

use super::{bindings, ModuleRef};
use kernel::ffi::{c_int, c_ulong, c_void};
use kernel::{error::to_result, prelude::*, types::Opaque};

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
            #[cfg(CONFIG_PM_SLEEP)]
            to_result(bindings::register_pm_notifier(this.suspend.get()))?;
            to_result(bindings::register_reboot_notifier(this.reboot.get()))?;
        }
        Ok(this)
    }
}

extern "C" fn on_suspend<S: Sleeper>(
    _: *mut bindings::notifier_block,
    event: c_ulong,
    _: *mut c_void,
) -> c_int {
    match event as u32 {
        // The restored kernel would know nothing of what was written after its image was taken.
        bindings::PM_HIBERNATION_PREPARE if ModuleRef::is_held() => {
            pr_warn!("stop every set and compr device before hibernating\n");
            return bindings::NOTIFY_BAD as c_int;
        }
        bindings::PM_SUSPEND_PREPARE => S::pause(),
        bindings::PM_POST_SUSPEND => S::resume(),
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
            #[cfg(CONFIG_PM_SLEEP)]
            bindings::unregister_pm_notifier(self.suspend.get());
            bindings::unregister_reboot_notifier(self.reboot.get());
        }
    }
}
