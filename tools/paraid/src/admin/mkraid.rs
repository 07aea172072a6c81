// SPDX-License-Identifier: GPL-2.0

//! Turns a raidtab into the options of a new set and of its md array.

use super::create;
use crate::md::{raidtab, Array, ArrayState, Level};
use crate::{block::Device, set::links};
use anyhow::{ensure, Context, Result};
use paraid_engine::layout::JournalSize;
use paraid_engine::superblock::Name;
use std::path::{Path, PathBuf};
use std::{fs::File, io::Read};

fn read(path: &Path, device: &str) -> Result<raidtab::Array> {
    let mut bytes = Vec::new();
    File::open(path)?
        .take(raidtab::MAX_BYTES as u64)
        .read_to_end(&mut bytes)?;
    raidtab::parse(bytes, device)
}

fn mdadm_arguments(device: &str, name: Name, array: &raidtab::Array) -> Vec<String> {
    let mut words = Vec::from(["--create", device, "--run"].map(String::from));
    words.push(format!("--level={}", array.level as u8));
    words.push(format!(
        "--raid-devices={}",
        array.disks.len() - array.spares
    ));
    words.extend((array.spares > 0).then(|| format!("--spare-devices={}", array.spares)));
    // raidtools required these two at levels where they mean nothing, and mdadm refuses them there.
    let chunk_kib = array.chunk_kib.filter(|_| array.level != Level::Raid1);
    let layout = array
        .parity_layout
        .as_ref()
        .filter(|_| matches!(array.level, Level::Raid5 | Level::Raid6));
    words.extend(chunk_kib.map(|kib| format!("--chunk={kib}")));
    words.extend(layout.map(|layout| format!("--layout={layout}")));
    for (slot, disk) in array.disks.iter().enumerate() {
        let member = links(name.as_str()).join(slot.to_string());
        words.push(unless_failed(disk, member).display().to_string());
    }
    words
}

fn unless_failed(disk: &raidtab::Disk, path: PathBuf) -> PathBuf {
    if disk.failed {
        create::MISSING.into()
    } else {
        path
    }
}

/// A set and its array, as a raidtab describes them.
pub struct Description {
    array: raidtab::Array,
    options: create::Options,
    /// The arguments with which mdadm makes the array, once the set runs.
    pub mdadm_arguments: Vec<String>,
}

impl Description {
    pub fn read(config: &Path, device: &str, force: bool) -> Result<Self> {
        let array = read(config, device).with_context(|| config.display().to_string())?;
        let tail = device.strip_prefix("/dev/md");
        ensure!(
            tail.is_some_and(|tail| tail.starts_with(['/', '_']) || tail.parse::<u32>().is_ok()),
            "{device} is not an md device: use a name such as /dev/md0 or /dev/md/nas"
        );
        let name = Name::new(device.rsplit('/').next().unwrap_or(""))?;
        let state = Device::at(device).map(|found| Array(found).state());
        ensure!(
            state.is_err() || state.is_ok_and(|state| state == Some(ArrayState::Clear)),
            "{device} exists: stop it, or choose another"
        );
        let options = create::Options {
            name,
            level: array.level,
            gears: array.gears.clone(),
            tolerance: None,
            replica_permille: 0,
            replica_devices: Vec::new(),
            journal: JournalSize::Auto,
            assume_clean: false,
            force,
            disks: array
                .disks
                .iter()
                .map(|disk| unless_failed(disk, disk.path.clone()))
                .collect(),
        };
        Ok(Self {
            mdadm_arguments: mdadm_arguments(device, name, &array),
            array,
            options,
        })
    }

    pub fn plan(&self) -> Result<create::Plan<'_>> {
        let Self { array, options, .. } = self;
        let later = array.disks.iter().filter(|disk| disk.failed);
        let later_bytes = later
            .flat_map(|disk| Device::at(&disk.path))
            .map(|device| device.size_bytes());
        let plan = create::Plan::new(options, later_bytes.min())?;
        ensure!(
            array.chunk_kib.unwrap_or(0) as u64 * 1024 * 2 <= plan.geometry.member_bytes(),
            "the chunk-size is too large for these disks: use a smaller one"
        );
        Ok(plan)
    }
}
