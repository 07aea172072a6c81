// SPDX-License-Identifier: GPL-2.0

//! `pdadm examine`

use anyhow::Result;
use paraid::admin::examine::{examine, identify, Examined, Identity};
use paraid::{block::label::Label, block::Device, set::Status};
use paraid_engine::protocol::field::Uuid;
use std::{path::Path, process::ExitCode};

pub fn show(path: &Path) -> Result<()> {
    match examine(path)? {
        Examined::Asleep(set, slot) => print_from_memory(&set, slot),
        Examined::Read(label) => print_label(&label),
    }
    Ok(())
}

/// Prints udev properties, or fails quietly for a device that is none of ours.
pub fn export(path: &Path) -> Result<ExitCode> {
    match identify(&Device::at(path)?)? {
        None => return Ok(ExitCode::FAILURE),
        Some(Identity::Member(name, slot)) => {
            println!("PARAID_NAME={name}\nPARAID_LINK=paraid/{name}/{slot}")
        }
        Some(Identity::Volume(name)) => {
            println!("PARAID_NAME={name}\nPARAID_LINK=paraid/{name}.volume")
        }
        Some(Identity::Disk(name, uuid, slot)) => println!(
            "ID_FS_TYPE=paraid_member\nID_FS_USAGE=raid\nPARAID_TYPE=disk\n\
             PARAID_NAME={name}\nPARAID_UUID={uuid}\nPARAID_SLOT={slot}"
        ),
        Some(Identity::ComprDevice(name)) => {
            println!("PARAID_NAME={name}\nPARAID_LINK=compr/{name}")
        }
        Some(Identity::ComprDisk(name)) => println!("PARAID_TYPE=compr\nPARAID_NAME={name}"),
    }
    Ok(ExitCode::SUCCESS)
}

fn print_from_memory(set: &Status, slot: usize) {
    println!("name          {}", set.name());
    println!("uuid          {}", set.uuid);
    println!("level         {}", set.level);
    println!("slot          {slot} of {}", set.disks.len());
    println!("gears         [{}]", set.gear_list().replace(',', ", "));
    println!("member_bytes  {}", set.member_bytes);
    println!("source        the running set: the disk is left asleep");
}

fn print_label(label: &Label) {
    let found = &label.superblock;
    let geometry = &found.geometry;
    println!("name          {}", found.name.as_str());
    println!("uuid          {}", label.uuid());
    println!("level         {}", found.level);
    println!("slot          {} of {}", found.slot, geometry.slots());
    println!("gears         {:?}", geometry.gears().collect::<Vec<_>>());
    println!("member_bytes  {}", geometry.member_bytes());
    println!("tolerance     {}", geometry.tolerance());
    println!("generation    {}", found.generation);
    println!("clean         {}", found.clean);
    let failed: Vec<_> = paraid_engine::slots::each(found.failed).collect();
    println!("failed_slots  {failed:?}");
    if let Some(volume) = found.volume {
        println!("volume_on     {}", Uuid(volume.array));
    }
    if label.from_backup {
        println!("source        the backup superblock: the first is damaged or overwritten");
    }
}
