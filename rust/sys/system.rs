// SPDX-License-Identifier: GPL-2.0

//! The `struct notifier_block`s of suspend and reboot.

use super::{bindings, module::ModuleRef};
use kernel::ffi::{c_int, c_ulong, c_void};
use kernel::{error::to_result, prelude::*, sync::Arc, types::Opaque};

const DONE: c_int = bindings::NOTIFY_DONE as c_int;

pub(crate) trait Sleeper: Send + Sync {
    /// The system is about to suspend, reboot or power off.
    fn pause(&self);
    /// It is running again.
    fn resume(&self);
}

type Callback = unsafe extern "C" fn(*mut bindings::notifier_block, c_ulong, *mut c_void) -> c_int;

/// The block comes first, so that a callback can find the rest.
#[repr(C)]
struct Notifier<S> {
    block: Opaque<bindings::notifier_block>,
    sleeper: Arc<S>,
}

/// # Invariants
///
/// The notifiers never leave their boxes. Each is in its chain, or in none.
pub(crate) struct SystemWatch<S> {
    suspend: KBox<Notifier<S>>,
    reboot: KBox<Notifier<S>>,
}

// SAFETY: The chains do their own locking, and a `Sleeper` is `Send + Sync`.
unsafe impl<S: Sleeper> Send for SystemWatch<S> {}
// SAFETY: It has no method that takes a shared reference.
unsafe impl<S: Sleeper> Sync for SystemWatch<S> {}

impl<S: Sleeper> SystemWatch<S> {
    pub(crate) fn register(sleeper: Arc<S>) -> Result<Self> {
        let notifier = |call: Callback| {
            let block = Opaque::new(bindings::notifier_block {
                notifier_call: Some(call),
                ..Default::default()
            });
            let sleeper = sleeper.clone();
            KBox::new(Notifier { block, sleeper }, GFP_KERNEL)
        };
        let this = Self {
            suspend: notifier(Self::on_suspend)?,
            reboot: notifier(Self::on_reboot)?,
        };
        // SAFETY: The blocks stay in place until `drop` has unregistered them.
        unsafe {
            #[cfg(CONFIG_PM_SLEEP)]
            to_result(bindings::register_pm_notifier(this.suspend.block.get()))?;
            to_result(bindings::register_reboot_notifier(this.reboot.block.get()))?;
        }
        Ok(this)
    }

    /// # Safety
    ///
    /// `block` is that of a live `Notifier<S>`.
    unsafe extern "C" fn on_suspend(
        block: *mut bindings::notifier_block,
        event: c_ulong,
        _: *mut c_void,
    ) -> c_int {
        // SAFETY: By this function's requirements.
        let sleeper = unsafe { &(*block.cast::<Notifier<S>>()).sleeper };
        match event as u32 {
            // The restored kernel would know nothing of what was written after its image was taken.
            bindings::PM_HIBERNATION_PREPARE if ModuleRef::is_held() => {
                pr_warn!("stop every set and compr device before hibernating\n");
                return bindings::NOTIFY_BAD as c_int;
            }
            bindings::PM_SUSPEND_PREPARE => sleeper.pause(),
            bindings::PM_POST_SUSPEND => sleeper.resume(),
            _ => {}
        }
        DONE
    }

    /// # Safety
    ///
    /// `block` is that of a live `Notifier<S>`.
    unsafe extern "C" fn on_reboot(
        block: *mut bindings::notifier_block,
        _: c_ulong,
        _: *mut c_void,
    ) -> c_int {
        // SAFETY: By this function's requirements.
        unsafe { &(*block.cast::<Notifier<S>>()).sleeper }.pause();
        DONE
    }
}

impl<S> Drop for SystemWatch<S> {
    fn drop(&mut self) {
        // SAFETY: Unregistering a block that is in no chain does nothing.
        unsafe {
            #[cfg(CONFIG_PM_SLEEP)]
            bindings::unregister_pm_notifier(self.suspend.block.get());
            bindings::unregister_reboot_notifier(self.reboot.block.get());
        }
    }
}
