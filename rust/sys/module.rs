// SPDX-License-Identifier: GPL-2.0

//! Our `struct module`.

use super::bindings;
use core::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use core::{fmt, ptr};
use kernel::{error::to_result, prelude::*, str::CString};

pub(super) const fn this_module() -> *mut bindings::module {
    // The `kernel` crate's wrapper for this has different names in Linux 7.2 and 7.3.
    &raw mut bindings::__this_module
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
    // SAFETY: The module is loaded. The list ends in null, and its strings are only read.
    to_result(unsafe {
        let object = &raw mut (*this_module()).mkobj.kobj;
        bindings::kobject_uevent_env(
            object,
            bindings::kobject_action_KOBJ_CHANGE,
            list.as_mut_ptr(),
        )
    })
}

/// Keeps the module loaded.
pub(crate) struct ModuleRef(());

static MODULE_REFS: AtomicUsize = AtomicUsize::new(0);

impl ModuleRef {
    /// Whether any set or compr device is running.
    pub(super) fn is_held() -> bool {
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
