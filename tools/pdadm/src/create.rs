// SPDX-License-Identifier: GPL-2.0

//! Formats a new set. Every check comes before the first write.

use crate::{assemble, control, disk};
use anyhow::{bail, ensure, Context, Result};
use paraid_engine::layout::{superblock_offsets, Geometry, BLOCK, NATIVE_OFFSET};
use paraid_engine::superblock::{Name, Superblock};
use paraid_engine::Error;
use std::collections::HashSet;
use std::fs::File;
use std::io::Read;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::process::Command;

const MIB: u64 = 1 << 20;
const BLKID_FOUND_NOTHING: i32 = 2;

#[derive(clap::Args)]
pub struct Request {
    #[arg(value_parser = Name::new)]
    pub name: Name,
    /// The md level that will run on the members: 0, 1, 4, 5, 6 or 10
    #[arg(long)]
    pub level: u8,
    /// How many disks spin in each gear, ascending, such as 2,3,5
    #[arg(long, required = true, value_delimiter = ',')]
    pub gears: Vec<usize>,
    /// Overwrite disks that hold a signature
    #[arg(long)]
    pub force: bool,
    /// Show the plan and write nothing
    #[arg(long)]
    pub dry_run: bool,
    #[arg(required = true)]
    pub disks: Vec<PathBuf>,
}

pub fn run(request: &Request) -> Result<()> {
    let tolerance = match request.level {
        0 => 0,
        1 | 4 | 5 | 10 => 1,
        6 => 2,
        level => bail!("level {level} is not supported: use 0, 1, 4, 5, 6 or 10"),
    };
    let files = claim(request)?;
    let sizes: Vec<u64> = files.iter().map(disk::size_bytes).collect::<Result<_>>()?;
    let smallest = sizes.iter().copied().min().unwrap_or(0);
    let geometry = Geometry::plan(files.len(), &request.gears, tolerance, smallest)?;
    show_plan(&geometry, &request.disks, sizes.iter().sum());
    if request.dry_run {
        return Ok(());
    }
    let name = request.name.as_str();
    ensure!(
        control::running_sets()?.iter().all(|set| set != name),
        "a set named {name} is running: choose another name"
    );
    let mut uuid = [0; 16];
    File::open("/dev/urandom")?.read_exact(&mut uuid)?;
    for (slot, (file, path)) in files.into_iter().zip(&request.disks).enumerate() {
        let superblock = Superblock::new(uuid, request.name, request.level, geometry, slot);
        format(&file, &superblock).with_context(|| format!("formatting {}", path.display()))?;
    }
    assemble::start(request.name, false, request.disks.clone())
}

fn claim(request: &Request) -> Result<Vec<File>> {
    let mut seen = HashSet::new();
    let open = |path: &PathBuf| {
        let shown = path.display();
        ensure!(
            seen.insert(disk::number(path)?),
            "{shown} is named twice: name each disk once"
        );
        let file = File::options()
            .read(true)
            .write(!request.dry_run)
            .custom_flags(libc::O_EXCL)
            .open(path);
        let file = file
            .with_context(|| format!("cannot claim {shown}: unmount it, or stop what uses it"))?;
        ensure!(
            request.force || !has_signature(path)?,
            "{shown} holds a signature: use --force to overwrite it"
        );
        Ok(file)
    };
    request.disks.iter().map(open).collect()
}

fn has_signature(path: &Path) -> Result<bool> {
    let ours = disk::superblock(path)
        .err()
        .is_none_or(|error| error.downcast_ref() != Some(&Error::NoSuperblock));
    let probe = Command::new("blkid")
        .args(["-p", "--"])
        .arg(path)
        .output()
        .context("cannot run blkid")?;
    Ok(ours || probe.status.code() != Some(BLKID_FOUND_NOTHING))
}

fn show_plan(geometry: &Geometry, disks: &[PathBuf], raw_bytes: u64) {
    let member_bytes = geometry.member_bytes();
    let share = 100.0 * member_bytes as f64 * disks.len() as f64 / raw_bytes as f64;
    println!(
        "Each member holds {} MiB: md gets {share:.0}% of the raw space.",
        member_bytes / MIB
    );
    for gear in geometry.gears().filter(|&gear| gear < disks.len()) {
        let sleepers: Vec<_> = disks[gear..]
            .iter()
            .map(|path| path.to_string_lossy())
            .collect();
        println!("Gear {gear} lets these sleep: {}", sleepers.join(" "));
    }
}

fn format(file: &File, superblock: &Superblock) -> Result<()> {
    let size_bytes = disk::size_bytes(file)?;
    let native_end = NATIVE_OFFSET + superblock.geometry.member_bytes();
    // Old signatures lie at the ends of the disk and of the member.
    let zeroes = vec![0; MIB as usize];
    for offset in [0, NATIVE_OFFSET, native_end - MIB, size_bytes - MIB] {
        file.write_all_at(&zeroes, offset)?;
    }
    let mut block = [0; BLOCK];
    superblock.encode(&mut block, crc32c::crc32c);
    for offset in superblock_offsets(size_bytes) {
        file.write_all_at(&block, offset)?;
    }
    Ok(file.sync_all()?)
}
