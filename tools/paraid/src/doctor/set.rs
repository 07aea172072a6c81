// SPDX-License-Identifier: GPL-2.0

//! Checks a set, its arrays and its disks.

use super::checkup::{Checkup, Kind};
use crate::md::{Array, Level};
use crate::set::{arrays, recovery};
use crate::{block::Device, monitor::service, system::sysfs};
use paraid_engine::protocol::gears::status::Role;

const TRUST_IN_DISCARD: &str = "/sys/module/raid456/parameters/devices_handle_discard_safely";

impl Checkup<'_> {
    pub(super) fn set_itself(&mut self) {
        let (set, name) = (self.set, self.set.name());
        for slot in set.failed_slots() {
            self.find(
                Kind::Risk,
                format!("Slot {slot} has failed."),
                match arrays::needs_failed_disks(set) {
                    true => format!("Bring its old disk back: pdadm status {name} has the steps."),
                    false => format!("Run: pdadm replace {name} {slot} DISK"),
                },
            );
        }
        if set.lost_bytes() > 0 {
            self.find(
                Kind::Risk,
                "Some ranges of the members are lost, and give read errors.".into(),
                format!("See: pdadm status {name}"),
            );
        }
        for line in recovery::volume_losses(set).into_iter().take(1) {
            self.find(Kind::Risk, line, format!("See: pdadm status {name}"));
        }
        if set.volume.is_some() && set.volume_device().is_none() {
            self.find(
                Kind::Power,
                "The volume is not running, so the set stays in top gear.".into(),
                format!("Once the array runs: pdadm volume start {name}"),
            );
        } else if set.volume.is_none() && set.hot_bytes > 0 && matches!(set.level, 4..=6) {
            self.find(
                Kind::Note,
                "Without a volume, md's reads for small writes wake the disks.".into(),
                format!("Unmount the array, and run: pdadm volume create {name}"),
            );
        }
        if let Some(least) = set.least_safe_gear() {
            self.find(
                Kind::Power,
                format!("Gears below {least} would survive fewer lost disks than md."),
                format!("For a lower gear that is safe, see: pdadm regear {name} --gears"),
            );
        }
        if service::process(name).is_none() {
            self.find(
                Kind::Risk,
                "No monitor runs, so md's checks may read replicas and not the disks.".into(),
                format!("Start paraid-monitor@{name}.service, or run: pdadm monitor {name} &"),
            );
        }
        if set.gears.len() == 1 && set.settings.park_after_s == 0 {
            self.find(
                Kind::Power,
                "No gear lets a disk sleep.".into(),
                format!("To stop them all when idle, run: pdadm set {name} park_after_s=10m"),
            );
        }
        if set.held_gear() == Some(set.top_gear()) {
            self.find(
                Kind::Power,
                "Top gear is held.".into(),
                format!("Run: pdadm shift {name} auto"),
            );
        }
    }

    pub(super) fn array(&mut self, array: &Array) {
        let (device, needed, tolerance) = (&array.0, array.redundancy(), self.set.tolerance);
        if needed > tolerance {
            self.find(
                Kind::Risk,
                format!(
                    "{device} should survive {needed} lost disks; low gears survive {tolerance}."
                ),
                format!("Hold top gear, or move to a set made with --tolerance {needed}."),
            );
        }
        if array.is_degraded() && array.activity().is_none() {
            self.find(
                Kind::Risk,
                format!("{device} is degraded, and is not rebuilding."),
                format!("Once its slot has a disk, run: mdadm {device} --add MEMBER"),
            );
        }
        let has_parity = array.level().is_some_and(Level::has_parity);
        if has_parity && sysfs::text(TRUST_IN_DISCARD) == "Y" {
            self.find(
                Kind::Risk,
                format!("{device} trusts discards to zero data, but sleeping disks drop them."),
                "Turn raid456.devices_handle_discard_safely off, and repair the array.",
            );
        }
        // One kernel thread serves every ext4 that has inode tables left to clear.
        let lazy = |device: &Device| {
            let options = sysfs::text(format!("/proc/fs/ext4/{}/options", device.0));
            options
                .lines()
                .any(|option| option.starts_with("init_itable"))
        };
        let mounted = device.stack().into_iter().find(lazy);
        if let Some(device) = mounted.filter(|_| self.running("ext4lazyinit").is_some()) {
            self.find(
                Kind::Power,
                format!("ext4's lazy initialisation is running, and may be writing to {device}."),
                "Remount with -o init_itable=0 to finish it sooner.",
            );
        }
    }

    pub(super) fn disk(&mut self, slot: usize, device: &Device) {
        let (set, whole) = (self.set, device.whole());
        let disk = &set.disks[slot];
        if disk.role == Role::Host && set.settings.park_after_s == 0 {
            return;
        }
        if let Some(usage) = device.siblings().find_map(|other| other.usage()) {
            self.find(
                Kind::Power,
                format!("{whole} is shared: {usage}."),
                "Move that to a disk outside the set.",
            );
        } else if !disk.can_stop() && slot < set.top_gear() as usize {
            self.find(
                Kind::Power,
                format!("{device} has no power control, so it is only left idle."),
                "Only SCSI, SATA and USB disks stop, and flash only after pdadm power.",
            );
        }
        for process in self
            .processes
            .iter()
            .filter(|process| process.has_open(&whole))
        {
            self.find(
                Kind::Power,
                format!(
                    "{:?} (process {}) has {whole} open.",
                    process.name, process.id
                ),
                "Stop it, or point it at the md array.",
            );
        }
        if disk.outside_wakes > 0 {
            self.find(
                Kind::Note,
                format!(
                    "Times that something else has woken {device}: {}.",
                    disk.outside_wakes
                ),
                "If this grows, look for tools that poll it, such as hddtemp or udisks.",
            );
        }
    }
}
