// SPDX-License-Identifier: GPL-2.0

//! Waits for udev, but not for one that is absent or whose queue is stopped.

use super::device::Device;
use crate::system::sysfs;
use std::time::{Duration, Instant};
use std::{fs, path::Path, thread};

const DATABASE: &str = "/run/udev/data";
/// udev cannot be asked whether its queue is stopped. This long without progress means that it is.
const STALL: Duration = Duration::from_secs(5);
const LIMIT: Duration = Duration::from_secs(60);

fn wait_until(done: impl Fn() -> bool) {
    let progress = || fs::metadata(DATABASE).and_then(|it| it.modified()).ok();
    let start = Instant::now();
    let (mut seen, mut seen_at) = (progress(), start);
    while !done() && seen_at.elapsed() < STALL && start.elapsed() < LIMIT {
        thread::sleep(Duration::from_millis(20));
        let now = progress();
        if now != seen {
            (seen, seen_at) = (now, Instant::now());
        }
    }
}

/// Waits for the events in udev's queue, whose probes hold devices open.
pub fn settle() {
    wait_until(|| !Path::new("/run/udev/queue").exists());
}

/// Waits until our rules have seen these devices, and so the removal of any that they replace.
pub(crate) fn await_devices(devices: &[&Device]) {
    let has_rules = ["/etc", "/run", "/usr/local/lib", "/usr/lib", "/lib"]
        .iter()
        .any(|root| {
            Path::new(root)
                .join("udev/rules.d/59-paraid.rules")
                .is_file()
        });
    // Match by the disk's sequence number, since names and device numbers are reused.
    let is_known = |device: &&Device| {
        let sequence = sysfs::text(device.attribute("diskseq"));
        let wanted = format!("E:PARAID_DISKSEQ={sequence}");
        let number = sysfs::text(device.attribute("dev"));
        let record = sysfs::text(format!("{DATABASE}/b{number}"));
        record.lines().any(|line| line == wanted)
    };
    if has_rules && Path::new("/run/udev/control").exists() {
        wait_until(|| devices.iter().all(is_known));
    }
}
