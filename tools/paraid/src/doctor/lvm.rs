// SPDX-License-Identifier: GPL-2.0

//! LVM reads every disk at each command, unless a filter hides it. And it must be told of a volume.

use super::checkup::{Checkup, Kind};
use crate::block::{udev, Device};
use crate::set::volume;
use crate::system::{program, sysfs};
use regex_lite::Regex;
use serde_json::Value;
use std::path::Path;

const DEVICES_FILE: &str = "/etc/lvm/devices/system.devices";

/// Nothing if the setting is neither made nor has a default.
fn setting(key: &str) -> Option<Value> {
    let line = program::run(
        "lvmconfig",
        &["--typeconfig", "full", &format!("devices/{key}")],
    )
    .ok()?;
    // LVM writes numbers, strings and lists of them as JSON does.
    serde_json::from_str(line.split_once('=')?.1).ok()
}

fn filter(key: &str) -> Vec<String> {
    match setting(key) {
        Some(Value::String(pattern)) => vec![pattern],
        list => serde_json::from_value(list.unwrap_or_default()).unwrap_or_default(),
    }
}

/// The first pattern to match each of a device's names. One is written `a|REGEX|` or `r|REGEX|`.
fn deciding<'a>(filter: &'a [String], names: &'a [String]) -> impl Iterator<Item = &'a String> {
    let matches = |pattern: &str, name: &str| {
        let regex = pattern.get(2..pattern.len().saturating_sub(1));
        regex.is_some_and(|regex| Regex::new(regex).is_ok_and(|it| it.is_match(name)))
    };
    (names.iter()).filter_map(move |name| filter.iter().find(|it| matches(it, name)))
}

/// A device that is accepted by any one of its names is read.
fn rejects(filter: &[String], names: &[String]) -> bool {
    let mut deciding = deciding(filter, names).peekable();
    deciding.peek().is_some() && deciding.all(|pattern| pattern.starts_with('r'))
}

fn rejection(name: &str) -> String {
    let literal = |c: char| match c {
        _ if c.is_ascii_alphanumeric() || "/-_:".contains(c) => c.into(),
        '.' | '+' => format!("[{c}]"),
        _ => ".".into(),
    };
    format!("r|^{}$|", name.chars().map(literal).collect::<String>())
}

/// The setting that hides these devices as well, each given by its names with the stable one first.
fn remedy(old: &[String], devices: &[Vec<String>]) -> String {
    let mut new: Vec<_> = devices.iter().map(|names| rejection(&names[0])).collect();
    if old != ["a|.*|"] {
        new.extend_from_slice(old);
    }
    let line = |pattern: &String| format!("  {}", Value::from(pattern.as_str()));
    let lines: Vec<_> = new.iter().map(line).collect();
    let mut deciding = devices.iter().flat_map(|names| deciding(&new, names));
    let proviso = deciding
        .find(|pattern| pattern.starts_with('a'))
        .map(|pattern| {
            format!("\nThen narrow or remove {pattern:?}, which accepts them by their other names.")
        });
    format!(
        "In the devices section of /etc/lvm/lvm.conf, set:\nglobal_filter = [\n{}\n]{}",
        lines.join(",\n"),
        proviso.unwrap_or_default()
    )
}

fn has_devices_file() -> bool {
    setting("use_devicesfile") == Some(1.into()) && Path::new(DEVICES_FILE).exists()
}

fn is_physical_volume(device: &Device) -> bool {
    udev::property(device, "ID_FS_TYPE") == "LVM2_member"
}

/// What LVM lacks to find the physical volumes of a set's volume, or of the array that it is to cover.
pub fn steps_for_volume(name: &str, device: &Device) -> Vec<String> {
    let mut parts = device.with_partitions();
    parts.retain(is_physical_volume);
    if parts.is_empty() {
        return Vec::new();
    }
    let mut steps = Vec::new();
    let types = setting("types").unwrap_or_default();
    if !types
        .as_array()
        .is_some_and(|types| types.contains(&"blkext".into()))
    {
        steps.push(
            "In the devices section of /etc/lvm/lvm.conf, set: types = [\"blkext\", 1]".into(),
        );
    }
    let (listed, volume) = (sysfs::text(DEVICES_FILE), volume::link(name));
    let is_running = Device::at(&volume).is_ok_and(|volume| volume == *device);
    for part in parts.iter().filter(|_| has_devices_file()) {
        let entry = format!("DEVNAME={part}");
        if !is_running || !listed.split_whitespace().any(|word| word == entry) {
            let suffix = match sysfs::number(part.attribute("partition")) {
                0 => String::new(),
                number => format!("-part{number}"),
            };
            steps.push(format!(
                "Once the volume runs: lvm lvmdevices --adddev {}{suffix}",
                volume.display()
            ));
        }
    }
    steps
}

impl Checkup<'_> {
    pub(super) fn lvm_on_volume(&mut self) {
        let volume = self.set.volume_device();
        let steps = volume.map_or(Vec::new(), |volume| {
            steps_for_volume(self.set.name(), &volume)
        });
        if !steps.is_empty() {
            self.find(
                Kind::Risk,
                "LVM ignores the volume, so its logical volumes will not start.".into(),
                steps.join("\n"),
            );
        }
    }

    /// `disks` are whole disks.
    pub(super) fn lvm(&mut self, disks: &[Device]) {
        if program::run("lvmconfig", &["--version"]).is_err() {
            return;
        }
        if has_devices_file() {
            return;
        }
        let (global, local) = (filter("global_filter"), filter("filter"));
        // Another partition may be a physical volume, which LVM must go on seeing.
        let scanned: Vec<_> = disks
            .iter()
            .flat_map(Device::with_partitions)
            .filter(|device| {
                self.set.slot_of(device).is_some()
                    || !is_physical_volume(device) && device.usage().is_none()
            })
            .map(|device| udev::names(&device))
            .filter(|names| !rejects(&global, names) && !rejects(&local, names))
            .collect();
        if scanned.is_empty() {
            return;
        }
        let is_logical = |it: Device| sysfs::text(it.attribute("dm/uuid")).starts_with("LVM-");
        self.find(
            match Device::all().any(is_logical) {
                true => Kind::Power,
                false => Kind::Note,
            },
            "Each LVM command, such as lvs, reads the sleeping disks.".into(),
            remedy(&global, &scanned),
        );
    }
}

#[test]
fn a_filter_hides_a_device_only_if_it_accepts_none_of_its_names() {
    let owned = |words: &[&str]| words.iter().map(|it| it.to_string()).collect::<Vec<_>>();
    let names = owned(&["/dev/disk/by-id/ata-A+B_1.0", "/dev/sdb"]);
    let own = rejection(&names[0]);
    for (filter, hides) in [
        (&[][..], false),
        (&[own.as_str()], true),
        (&[&own, "a|.*|"], false),
        (&["a|^/dev/md|", "r|.*|"], true),
        (&["r%sd[bc]%"], true),
        (&["r|/dev/zd.*|", "r|(|", "r"], false),
    ] {
        assert_eq!(rejects(&owned(filter), &names), hides, "{filter:?}");
    }
    let remedy = |old| remedy(&owned(old), std::slice::from_ref(&names));
    assert!(remedy(&["a|.*|"]).ends_with("ata-A[+]B_1[.]0$|\"\n]"));
    assert!(remedy(&["r|/dev/zd.*|"]).ends_with("0$|\",\n  \"r|/dev/zd.*|\"\n]"));
    assert!(remedy(&["a|sd|", "r|.*|"]).contains("narrow or remove \"a|sd|\""));
}
