// SPDX-License-Identifier: GPL-2.0

//! Shows what a disk belongs to.

use crate::set::{Fields, Set};
use crate::{block::Device, disk, disk::Label, disk::Void, scan};
use anyhow::{bail, ensure, Context, Result};
use std::{path::Path, process::ExitCode};

fn place<'a>(device: &Device, running: &'a [Set]) -> Option<(&'a Set, usize)> {
    running
        .iter()
        .find_map(|set| Some((set, set.slot_of(device)?)))
}

/// Without the module, no set is running.
fn running() -> Vec<Set> {
    Set::fetch_all(None).unwrap_or_default()
}

pub fn show(path: &Path) -> Result<()> {
    // An image is no device.
    if let Ok(device) = Device::at(path) {
        match place(&device, &running()) {
            Some((set, slot)) if set.disk(slot)?["power"] != "active" => {
                print_from_memory(set, slot);
                return Ok(());
            }
            Some(_) => {}
            None => ensure!(
                !device.whole().holders().iter().any(Device::is_member),
                "{device} is held by a running set and may be asleep: see pdadm status, as root"
            ),
        }
    }
    let label = disk::label(path).with_context(|| path.display().to_string())?;
    if let Some(void) = label.void(path)? {
        let name = label.superblock.name.as_str();
        bail!("{} was a disk of {name}, but {void}", path.display());
    }
    print_label(&label);
    Ok(())
}

/// Prints udev properties, or fails quietly for a device that is none of ours.
pub fn export(path: &Path) -> Result<ExitCode> {
    let Some(properties) = properties(&Device::at(path)?, &running())? else {
        return Ok(ExitCode::FAILURE);
    };
    println!("{properties}");
    Ok(ExitCode::SUCCESS)
}

fn properties(device: &Device, running: &[Set]) -> Result<Option<String>> {
    let of_disk = |name: &str, uuid: &str, slot: usize| {
        format!(
            "ID_FS_TYPE=paraid_member\nID_FS_USAGE=raid\nPARAID_TYPE=disk\n\
             PARAID_NAME={name}\nPARAID_UUID={uuid}\nPARAID_SLOT={slot}"
        )
    };
    for set in running {
        let name = set.name();
        if let Some(slot) = set.members().position(|member| member == *device) {
            return Ok(Some(format!(
                "PARAID_NAME={name}\nPARAID_LINK=paraid/{name}/{slot}"
            )));
        }
    }
    if let Some((set, slot)) = place(device, running) {
        return Ok(Some(of_disk(set.name(), set.text("uuid"), slot)));
    }
    let of_compr_disk = |name| format!("PARAID_TYPE=compr\nPARAID_NAME={name}");
    for (name, node) in paraid_compr::open_devices().unwrap_or_default() {
        if node == device.0 {
            return Ok(Some(format!(
                "PARAID_NAME={name}\nPARAID_LINK=compr/{name}"
            )));
        } else if device.holders().contains(&Device(node)) {
            return Ok(Some(of_compr_disk(name)));
        }
    }
    if !scan::is_free(device, running) {
        return Ok(None);
    }
    Ok(match scan::inspect(device)? {
        Some((label, None)) => {
            let found = &label.superblock;
            Some(of_disk(found.name.as_str(), &label.uuid(), found.slot))
        }
        Some((_, Some(Void::Taken(_)))) => None,
        _ => paraid_compr::identify(&device.path()).map(of_compr_disk),
    })
}

fn print_from_memory(set: &Set, slot: usize) {
    println!("name          {}", set.name());
    println!("uuid          {}", set.text("uuid"));
    println!("level         {}", set["level"]);
    println!("slot          {slot} of {}", set.disks().len());
    println!("gears         [{}]", set.gears().replace(',', ", "));
    println!("member_bytes  {}", set["member_bytes"]);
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
    let failed: Vec<_> = (0..u64::BITS)
        .filter(|slot| (found.failed >> slot) & 1 == 1)
        .collect();
    println!("failed_slots  {failed:?}");
    if label.from_backup {
        println!("source        the backup superblock: the first is damaged or overwritten");
    }
}
