// SPDX-License-Identifier: GPL-2.0

//! What udev knows, and waiting for it, unless it is absent or its queue is stopped.

use super::{device::Device, process::Process};
use crate::system::{program, sysfs};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{fs, path::Path, thread};

const DATABASE: &str = "/run/udev/data";
const CONTROL: &str = "/run/udev/control";
/// udev cannot be asked whether its queue is stopped. This long without progress or a probe means that it is.
const STALL: Duration = Duration::from_secs(5);
const LIMIT: Duration = Duration::from_secs(60);

/// A wait has run into [`LIMIT`], so what udev runs may never end.
static IS_STUCK: AtomicBool = AtomicBool::new(false);

/// What follows `prefix` in the lines of a device's record.
fn entries(device: &Device, prefix: &str) -> Vec<String> {
    let number = sysfs::text(device.attribute("dev"));
    let record = sysfs::text(format!("{DATABASE}/b{number}"));
    let values = record.lines().filter_map(|line| line.strip_prefix(prefix));
    values.map(String::from).collect()
}

/// Empty if the device does not have it.
pub fn property(device: &Device, key: &str) -> String {
    let values = entries(device, &format!("E:{key}="));
    values.into_iter().next().unwrap_or_default()
}

/// Every path of a device. The first is the one that is most likely to outlast a reboot.
pub fn names(device: &Device) -> Vec<String> {
    let links = entries(device, "S:").into_iter();
    let mut names: Vec<_> = links.map(|link| format!("/dev/{link}")).collect();
    let number = sysfs::text(device.attribute("dev"));
    names.extend([device.to_string(), format!("/dev/block/{number}")]);
    let kinds = ["/by-id/wwn-", "/by-id/", "/by-partuuid/", "/by-path/"];
    let rank = |name: &String| match kinds.iter().position(|kind| name.contains(kind)) {
        Some(rank) => rank,
        None => kinds.len() + usize::from(*name != device.to_string()),
    };
    names.sort_by_cached_key(|name| (rank(name), name.clone()));
    names
}

fn wait_until(done: impl Fn() -> bool) {
    let progress = || fs::metadata(DATABASE).and_then(|it| it.modified()).ok();
    let start = Instant::now();
    let (mut seen, mut seen_at) = (progress(), start);
    while !done() {
        if start.elapsed() >= LIMIT {
            return IS_STUCK.store(true, Relaxed);
        }
        thread::sleep(Duration::from_millis(20));
        let now = progress();
        let is_stalled = now == seen && seen_at.elapsed() >= STALL;
        if is_stalled && (IS_STUCK.load(Relaxed) || !Process::is_udev_probing()) {
            return;
        }
        if now != seen || is_stalled {
            (seen, seen_at) = (now, Instant::now());
        }
    }
}

/// The processes that may be using a device. udev's own only probe it, unless they have outlasted a wait.
pub(crate) fn other_users() -> Vec<Process> {
    settle();
    match IS_STUCK.load(Relaxed) {
        true => Process::all_with_udevs(),
        false => Process::all(),
    }
}

/// Waits for the events in udev's queue, whose probes hold devices open.
pub fn settle() {
    if Path::new(CONTROL).exists() {
        // udev answers once it has queued the events so far. If it does not, there is only the queue to go by.
        let _ = program::run("udevadm", &["control", "--ping", "--timeout=5"]);
    }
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
        !sequence.is_empty() && property(device, "PARAID_DISKSEQ") == sequence
    };
    if has_rules && Path::new(CONTROL).exists() {
        wait_until(|| devices.iter().all(is_known));
        // The events of a disk's partitions follow its own, and fstab may name their links.
        if devices.iter().any(|device| !device.partitions().is_empty()) {
            settle();
        }
    }
}
