// SPDX-License-Identifier: GPL-2.0

//! Checks that the next boot will have the module.

use super::checkup::{Finding, Kind};
use crate::{control, system::kernels};
use std::path::Path;

/// Nothing on a machine that has pdadm alone, as for its simulator.
pub fn finding() -> Option<Finding> {
    let installed = kernels::installed();
    let release = &installed.first().filter(|it| !it.has_module)?.release;
    let other = installed.iter().find(|kernel| kernel.has_module);
    if other.is_none() && !Path::new(control::DEVICE).exists() {
        return None;
    }
    let series: Vec<_> = release.split(['.', '-', '+']).take(2).collect();
    let fallback = other.map(|other| format!("\nUntil that works, boot {}.", other.release));
    Some(Finding {
        kind: Kind::Risk,
        problem: format!(
            "Linux {release} is the default kernel, and has no paraid module.\n\
             After a reboot into it, no set or compr device will start."
        ),
        remedy: format!(
            "Run: apt install paraid-dkms linux-headers-{release} linux-source-{}\n\
             and then: dkms autoinstall -k {release}{}",
            series.join("."),
            fallback.unwrap_or_default()
        ),
    })
}
