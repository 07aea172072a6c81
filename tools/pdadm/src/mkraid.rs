// SPDX-License-Identifier: GPL-2.0

//! Makes a set and its md array from a raidtab.

use crate::md::{self, mdadm};
use crate::{block::Device, create, set};
use anyhow::{ensure, Context, Result};
use paraid_engine::superblock::Name;
use pdadm::raidtab::{self, Array, Disk};
use std::{fs::File, io::Read, path::Path, path::PathBuf};

#[derive(clap::Args)]
pub struct Request {
    /// The raidtab to read
    #[arg(short, long, default_value = "/etc/raidtab", value_name = "RAIDTAB")]
    config: PathBuf,
    /// Overwrite disks that hold a signature
    #[arg(short, long)]
    force: bool,
    /// Show the plan and the mdadm command, and write nothing
    #[arg(long)]
    dry_run: bool,
    /// The md device, such as /dev/md0. The set takes its name
    device: String,
}

fn read(path: &Path, device: &str) -> Result<Array> {
    let mut bytes = Vec::new();
    File::open(path)?
        .take(raidtab::MAX_BYTES as u64)
        .read_to_end(&mut bytes)?;
    raidtab::parse(bytes, device)
}

fn mdadm_arguments(device: &str, name: Name, array: &Array) -> Vec<String> {
    let mut words = Vec::from(["--create", device, "--run"].map(String::from));
    words.push(format!("--level={}", array.level));
    words.push(format!(
        "--raid-devices={}",
        array.disks.len() - array.spares
    ));
    words.extend((array.spares > 0).then(|| format!("--spare-devices={}", array.spares)));
    // raidtools required these two at levels where they mean nothing, and mdadm refuses them there.
    let chunk_kib = array.chunk_kib.filter(|_| array.level != 1);
    let layout = array
        .parity_layout
        .as_ref()
        .filter(|_| matches!(array.level, 5 | 6));
    words.extend(chunk_kib.map(|kib| format!("--chunk={kib}")));
    words.extend(layout.map(|layout| format!("--layout={layout}")));
    for (slot, disk) in array.disks.iter().enumerate() {
        let member = set::links(name.as_str()).join(slot.to_string());
        words.push(unless_failed(disk, member).display().to_string());
    }
    words
}

fn unless_failed(disk: &Disk, path: PathBuf) -> PathBuf {
    if disk.failed {
        create::MISSING.into()
    } else {
        path
    }
}

pub fn run(
    Request {
        config,
        force,
        dry_run,
        device,
    }: Request,
) -> Result<()> {
    let array = read(&config, &device).with_context(|| config.display().to_string())?;
    let tail = device.strip_prefix("/dev/md");
    ensure!(
        tail.is_some_and(|tail| tail.starts_with(['/', '_']) || tail.parse::<u32>().is_ok()),
        "{device} is not an md device: use a name such as /dev/md0 or /dev/md/nas"
    );
    let name = Name::new(device.rsplit('/').next().unwrap_or(""))?;
    let state = Device::at(&device).map(|found| md::Array(found).read("array_state"));
    ensure!(
        state.is_err() || state.is_ok_and(|state| state == "clear"),
        "{device} exists: stop it, or choose another"
    );
    let request = create::Request {
        name,
        level: array.level,
        gears: array.gears.clone(),
        tolerance: None,
        replica_size: None,
        replica_device: Vec::new(),
        force,
        dry_run,
        disks: array
            .disks
            .iter()
            .map(|disk| unless_failed(disk, disk.path.clone()))
            .collect(),
    };
    let later = array.disks.iter().filter(|disk| disk.failed);
    let later_bytes = later
        .flat_map(|disk| Device::at(&disk.path))
        .map(|device| device.size_bytes());
    let plan = create::Plan::new(&request, later_bytes.min())?;
    ensure!(
        array.chunk_kib.unwrap_or(0) as u64 * 1024 * 2 <= plan.geometry.member_bytes(),
        "the chunk-size is too large for these disks: use a smaller one"
    );
    let arguments = mdadm_arguments(&device, name, &array);
    if dry_run {
        plan.carry_out()?;
        println!("Then: mdadm {}", arguments.join(" "));
        return Ok(());
    }
    mdadm(&["--version"])?;
    plan.carry_out()?;
    mdadm(&arguments.iter().map(String::as_str).collect::<Vec<_>>())
        .with_context(|| format!("the set {} is running without an array", name.as_str()))?;
    println!("{device} is running on the set {}.", name.as_str());
    Ok(())
}
