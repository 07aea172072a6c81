// SPDX-License-Identifier: GPL-2.0

//! Other daemons that start or stop disks.

use super::checkup::{Checkup, Kind};
use crate::block::Device;
use std::{fs, path::Path};

const SMARTD_CONFIGS: [&str; 2] = ["/etc/smartd.conf", "/etc/smartmontools/smartd.conf"];

fn value_of<'a>(words: &[&'a str], option: &str) -> Option<&'a str> {
    words
        .windows(2)
        .rfind(|pair| pair[0] == option)
        .map(|pair| pair[1])
}

/// Whether smartd, so configured, polls a disk without regard to its sleep.
fn smartd_wakes(config: &str, is_the_disk: impl Fn(&str) -> bool) -> bool {
    let bare = config
        .lines()
        .map(|line| line.split('#').next().unwrap_or("").trim());
    let text = bare.collect::<Vec<_>>().join("\n").replace("\\\n", " ");
    let mut default_mode = None;
    for line in text.trim_start_matches('\u{feff}').lines() {
        let words: Vec<_> = line.split_whitespace().collect();
        match words.first() {
            Some(&"DEFAULT") => default_mode = value_of(&words, "-n"),
            Some(&entry) if entry == "DEVICESCAN" || is_the_disk(entry) => {
                let mode = value_of(&words, "-n").or(default_mode).unwrap_or("never");
                let spares = mode.starts_with("standby") || mode.starts_with("idle");
                return !spares && value_of(&words, "-d") != Some("ignore");
            }
            _ => {}
        }
    }
    false
}

/// Whether hd-idle, so started, has a timer on a disk. `-i` belongs to the `-a` before it.
fn hd_idle_stops(arguments: &[String], is_the_disk: impl Fn(&str) -> bool) -> bool {
    let (mut stops, mut applies) = (true, true);
    for pair in arguments.windows(2) {
        match pair[0].as_str() {
            "-a" => applies = is_the_disk(&pair[1]),
            "-i" if applies => stops = pair[1].parse() != Ok(0),
            _ => {}
        }
    }
    stops
}

/// The paths of the disks for which `affects` holds, given a test of a name for that disk.
fn affected(disks: &[Device], affects: impl Fn(&dyn Fn(&str) -> bool) -> bool) -> Option<String> {
    let names = |disk: &Device, name: &str| {
        Device::at(Path::new("/dev").join(name)).is_ok_and(|named| named == *disk)
    };
    let hit = disks
        .iter()
        .filter(|disk| affects(&|name| names(disk, name)));
    hit.map(|disk| disk.0.clone())
        .reduce(|list, name| format!("{list} {name}"))
}

impl Checkup<'_> {
    pub(super) fn smartd(&mut self, disks: &[Device]) {
        let Some(arguments) = self.running("smartd").map(|smartd| smartd.arguments()) else {
            return;
        };
        let words: Vec<_> = arguments.iter().map(String::as_str).collect();
        let given = value_of(&words, "-c").or(words
            .iter()
            .find_map(|word| word.strip_prefix("--configfile=")));
        let usual = SMARTD_CONFIGS
            .into_iter()
            .find(|path| Path::new(path).exists());
        let path = given.or(usual).unwrap_or(SMARTD_CONFIGS[0]);
        // With no file, smartd polls every disk.
        let config = fs::read(path).unwrap_or("DEVICESCAN".into());
        let config = String::from_utf8_lossy(&config);
        if let Some(list) = affected(disks, |is_the_disk| smartd_wakes(&config, is_the_disk)) {
            self.find(
                Kind::Power,
                format!("smartd wakes these to poll them: {list}."),
                format!("Add `-n standby,q` to their lines in {path}."),
            );
        }
    }

    pub(super) fn hd_idle(&mut self, disks: &[Device]) {
        let Some(arguments) = self.running("hd-idle").map(|hd_idle| hd_idle.arguments()) else {
            return;
        };
        if let Some(list) = affected(disks, |is_the_disk| hd_idle_stops(&arguments, is_the_disk)) {
            self.find(
                Kind::Risk,
                format!("hd-idle stops these behind paraid's back: {list}."),
                "Give it `-a DISK -i 0` for each, in /etc/default/hd-idle.",
            );
        }
    }
}

#[test]
fn smartd_goes_by_the_first_entry_for_a_disk() {
    for (config, wakes) in [
        ("DEVICESCAN -a # -n standby", true),
        ("DEVICESCAN -d removable -n standby,q -m root", false),
        ("/dev/sdb -a \\\r\n -n idle\r\nDEVICESCAN", false),
        ("/dev/sdb -n sleep\nDEVICESCAN -n standby", true),
        ("DEFAULT -n standby\n/dev/sdb -a", false),
        ("/dev/sdb -d ignore\nDEVICESCAN", false),
        ("/dev/sda -a", false),
    ] {
        assert_eq!(
            smartd_wakes(config, |name| name == "/dev/sdb"),
            wakes,
            "{config}"
        );
    }
}

#[test]
fn hd_idle_has_a_default_timer_and_one_for_each_disk() {
    for (line, stops) in [
        ("", true),
        ("-i 0 -a sda -i 600", false),
        ("-i 0 -a sdb -i 600", true),
        ("-i 600 -a sdb -i 0 -a sdc -i 5", false),
    ] {
        let arguments: Vec<_> = line.split(' ').map(String::from).collect();
        assert_eq!(
            hd_idle_stops(&arguments, |name| name == "sdb"),
            stops,
            "{line}"
        );
    }
}
