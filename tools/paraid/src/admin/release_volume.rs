// SPDX-License-Identifier: GPL-2.0

//! Removes the volume of a stopped set, without the module. Its writes can reach the array only through
//! md, so that runs on loop devices meanwhile.

use super::stop;
use crate::block::storage::{Opened, Storage};
use crate::block::{udev, Device};
use crate::md::{self, mdadm, Array};
use crate::set::offline;
use crate::{
    sys,
    system::{program, sysfs},
};
use anyhow::{Context, Result};
use paraid_engine::layout::NATIVE_OFFSET;
use paraid_engine::request::Consent;
use paraid_engine::slots::{each, Slots};
use paraid_engine::superblock::Superblock;

/// The members as loop devices. The array on them is stopped with them.
struct Loops(Vec<Device>);

impl Loops {
    fn add(&mut self, disk: &Opened, member_bytes: u64) -> Result<()> {
        let numbers = [NATIVE_OFFSET, member_bytes, disk.sector_bytes() as u64]
            .map(|number| number.to_string());
        let [offset, size, sector] = numbers.each_ref().map(String::as_str);
        let disk = disk.to_string();
        let arguments = [
            "--find",
            "--show",
            "--direct-io=on",
            "--offset",
            offset,
            "--sizelimit",
            size,
            "--sector-size",
            sector,
            &disk,
        ];
        self.0
            .push(Device::at(program::run("losetup", &arguments)?.trim())?);
        Ok(())
    }

    fn assemble(&self, name: &str, consent: Consent) -> Result<Array> {
        // udev may have begun to start it by itself.
        udev::settle();
        md::stop_holders(&self.0)?;
        let mut arguments = vec![
            "--assemble".into(),
            format!("/dev/md/paraid-release-{name}"),
        ];
        if consent != Consent::Strict {
            arguments.extend(["--force".into(), "--run".into()]);
        }
        arguments.extend(self.0.iter().map(Device::to_string));
        mdadm(&arguments).context(
            "md cannot start the array, to take the volume's writes (--degraded forces it)",
        )?;
        udev::settle();
        let running = self.0.iter().flat_map(md::holders).find(Array::is_running);
        running.context("md has not started the array: see /proc/mdstat")
    }

    fn stop(&mut self) -> Result<()> {
        udev::settle();
        while let Some(device) = self.0.pop() {
            stop::users_of(&device)?;
            program::run("losetup", &["--detach", &device.to_string()])?;
        }
        udev::settle();
        Ok(())
    }
}

/// Removes the loop devices that an interrupted release has left on these disks, and their array.
pub(super) fn clear_leftovers(disks: &[Device]) -> Result<()> {
    let is_member = |it: &Device| sysfs::number(it.attribute("loop/offset")) == NATIVE_OFFSET;
    Loops(
        disks
            .iter()
            .flat_map(Device::loops)
            .filter(is_member)
            .collect(),
    )
    .stop()
}

/// `disks` is by slot, and `state` is what their selection gave.
pub(super) fn remove_volume(
    disks: &[Option<&Opened>],
    state: &Superblock,
    consent: Consent,
) -> Result<()> {
    // It may be built in. If it is missing, losetup says so.
    let _ = program::run("modprobe", &["loop"]);
    let (mut loops, mut writer) = (Loops(Vec::new()), None);
    let start_array = |members: Slots| {
        for disk in each(members).filter_map(|slot| disks[slot]) {
            loops.add(disk, state.geometry.member_bytes())?;
        }
        let array = loops.assemble(state.name.as_str(), consent)?;
        let opened = Opened::exclusive(&array.0)?;
        writer = Some(opened.file()?);
        Ok((opened, array.uuid().context("the array has no UUID")?))
    };
    let removed = offline::remove_volume(
        disks.to_vec(),
        state,
        consent == Consent::Force,
        start_array,
    );
    // Once its writer has closed it, udev would see the file system, and a waiting mount take it.
    // If this fails, mdadm tries next.
    let _ = writer.map(|array| sys::disk::stop_array(&array));
    removed.and(loops.stop())
}
