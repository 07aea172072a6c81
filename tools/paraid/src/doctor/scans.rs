// SPDX-License-Identifier: GPL-2.0

//! `mdadm --examine --scan` and `blkid` read every disk.

use super::checkup::{Checkup, Kind};
use crate::block::{udev, Device};
use crate::system::sysfs;
use regex_lite::Regex;
use std::{fs, path::Path};

const MDADM_CONFIGS: [&str; 2] = ["/etc/mdadm/mdadm.conf", "/etc/mdadm.conf"];

/// The words of the DEVICE lines. A line that begins with a space continues the last one.
fn device_patterns(config: &str) -> Vec<&str> {
    let (mut patterns, mut in_device) = (Vec::new(), false);
    for line in config.lines().filter(|line| !line.starts_with('#')) {
        let mut words = line
            .split_whitespace()
            .take_while(|it| !it.starts_with('#'));
        if line.starts_with(|c: char| !c.is_whitespace()) {
            let keyword = words.next().unwrap_or("").to_ascii_uppercase();
            in_device = keyword.len() >= 3 && "DEVICE".starts_with(&keyword);
        }
        patterns.extend(words.filter(|_| in_device));
    }
    patterns
}

fn mdadm_scans(config: &str, names: &[String]) -> bool {
    let matches = |glob: &str| {
        let regex = glob
            .replace('.', r"\.")
            .replace('+', r"\+")
            .replace("[!", "[^");
        let regex = regex.replace('*', "[^/]*").replace('?', "[^/]");
        let regex = Regex::new(&format!("^{regex}$"));
        regex.is_ok_and(|regex| names.iter().any(|name| regex.is_match(name)))
    };
    let patterns = device_patterns(config);
    let covers = |pattern: &&str| pattern.eq_ignore_ascii_case("partitions") || matches(pattern);
    patterns.is_empty() || patterns.iter().any(covers)
}

/// The devices of other arrays, running or not, which mdadm must go on seeing.
fn other_members() -> impl Iterator<Item = Device> {
    let is_array = |holder: &Device| holder.attribute("md").exists();
    Device::all().filter(move |device| {
        let is_marked = udev::property(device, "ID_FS_TYPE").ends_with("_raid_member");
        let holders = device.holders();
        !device.is_member()
            && !holders.iter().any(Device::is_member)
            && (is_marked || holders.iter().any(is_array))
    })
}

impl Checkup<'_> {
    pub(super) fn scans(&mut self, disks: &[Device]) {
        let found = MDADM_CONFIGS.into_iter().find(|it| Path::new(it).exists());
        let path = found.unwrap_or(MDADM_CONFIGS[0]);
        let parts = sysfs::names(format!("{path}.d")).into_iter();
        let parts = parts.filter(|name| name.ends_with(".conf"));
        let files = parts.map(|name| format!("{path}.d/{name}"));
        let texts: Vec<_> = files.chain([path.into()]).flat_map(fs::read).collect();
        let config = String::from_utf8_lossy(&texts.join(&b'\n')).into_owned();
        let mut devices = disks
            .iter()
            .flat_map(Device::with_partitions)
            .filter(|it| self.set.slot_of(it).is_some() || disks.contains(it));
        if devices.any(|device| mdadm_scans(&config, &udev::names(&device))) {
            let others = other_members().map(|it| format!("\nDEVICE {}", udev::names(&it)[0]));
            self.find(
                Kind::Note,
                "`mdadm --examine --scan` reads the sleeping disks.".into(),
                format!(
                    "If something runs it often, make these the only DEVICE lines in {path}:\n\
                     DEVICE /dev/paraid[0-9]*{}\n\
                     mdadm then assembles nothing else, so remove them before you leave paraid.",
                    others.collect::<String>()
                ),
            );
        }
        self.find(
            Kind::Note,
            "`blkid` with no device reads the sleeping disks, and has no filter.".into(),
            "In scripts, use `lsblk --fs`, which asks udev.",
        );
    }
}

#[test]
fn mdadm_scans_what_its_device_lines_cover() {
    let names = ["/dev/disk/by-id/wwn-0x5", "/dev/sdb"].map(String::from);
    for (config, scans) in [
        ("#DEVICE /dev/paraid*\nMAILADDR root", true),
        ("DEVICE partitions containers", true),
        (
            "DEVICE /dev/paraid[0-9]* # /dev/sdb\nARRAY /dev/md0\n /dev/sdb",
            false,
        ),
        ("dev /dev/paraid*\n\n\t/dev/sd[a-c]", true),
        ("DEVICE /dev/sd?1 /dev/disk/*", false),
        ("DEVICE /dev/disk/by-id/wwn-*", true),
    ] {
        assert_eq!(mdadm_scans(config, &names), scans, "{config}");
    }
}
