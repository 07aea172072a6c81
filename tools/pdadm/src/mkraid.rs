// SPDX-License-Identifier: GPL-2.0

//! Makes a set and its md array from a raidtab.

use crate::{assemble, create, raidtab};
use anyhow::{ensure, Context, Result};
use paraid_engine::superblock::Name;
use std::io::Read;
use std::{fs::File, path::Path, path::PathBuf, process::Command};

const MAX_RAIDTAB_BYTES: u64 = 1 << 20;

#[derive(clap::Args)]
pub struct Request {
    /// The raidtab to read
    #[arg(short, long, default_value = "/etc/raidtab")]
    config: PathBuf,
    /// Overwrite disks that hold a signature
    #[arg(short, long)]
    force: bool,
    /// The md device, such as /dev/md0
    device: String,
}

fn read(path: &Path, device: &str) -> Result<raidtab::Array> {
    let mut text = String::new();
    let len = File::open(path)?
        .take(MAX_RAIDTAB_BYTES)
        .read_to_string(&mut text)?;
    ensure!(
        (len as u64) < MAX_RAIDTAB_BYTES,
        "a raidtab must be under 1 MiB"
    );
    raidtab::parse(&text, device)
}

pub fn run(
    Request {
        config,
        force,
        device,
    }: Request,
) -> Result<()> {
    let array = read(&config, &device).with_context(|| config.display().to_string())?;
    let level = array.level.context("the raidtab needs a raid-level")?;
    let name = Name::new(device.rsplit('/').next().unwrap_or(""))?;
    ensure!(
        !Path::new(&device).exists(),
        "{device} exists: stop it, or choose another"
    );
    Command::new("mdadm")
        .arg("--version")
        .output()
        .context("cannot run mdadm: install it")?;

    let count = array.disks.len();
    let disks = array.disks.into_values().collect();
    create::run(&create::Request {
        name,
        level,
        gears: array.gears,
        force,
        dry_run: false,
        disks,
    })?;

    let mut mdadm = Command::new("mdadm");
    mdadm.args(["--create", &device, "--run"]);
    mdadm.args([
        format!("--level={level}"),
        format!("--raid-devices={count}"),
    ]);
    // raidtools required these two at levels where they mean nothing, and mdadm refuses them there.
    mdadm.args(
        array
            .chunk_kib
            .filter(|_| level != 1)
            .map(|kib| format!("--chunk={kib}")),
    );
    mdadm.args(
        array
            .parity_layout
            .filter(|_| matches!(level, 5 | 6))
            .map(|layout| format!("--layout={layout}")),
    );
    mdadm.args((0..count).map(|slot| assemble::links(name.as_str()).join(slot.to_string())));
    ensure!(
        mdadm.stdin(std::process::Stdio::null()).status()?.success(),
        "mdadm failed; the set {} is running without an array",
        name.as_str()
    );
    Ok(())
}
