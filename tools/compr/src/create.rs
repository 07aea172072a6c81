// SPDX-License-Identifier: GPL-2.0

//! Formats a block device.

use crate::{human, image::Image, label, running};
use anyhow::{bail, Context, Result};
use paraid_block::{block::Device, claim, runtime::Turn};
use paraid_engine::compr::geometry::{Geometry, DEFAULT_UBLOCK_BYTES};
use paraid_engine::compr::settings::{parse_size, Settings};
use paraid_engine::compr::superblock::{Name, Superblock};
use paraid_engine::compr::{cblock::Algorithm, store, Error};
use std::{fs::File, io::Read, path::PathBuf};

#[derive(clap::Args)]
pub struct Request {
    #[arg(value_parser = Name::new)]
    name: Name,
    device: PathBuf,
    /// lzo, lz4, zstd, deflate or none
    #[arg(long, default_value = "lzo", value_parser = Algorithm::parse)]
    algorithm: Algorithm,
    /// The unit of compression: a power of two from 4K to 128K
    #[arg(long, value_name = "SIZE", default_value_t = DEFAULT_UBLOCK_BYTES, value_parser = parse_size)]
    ublock: u64,
    /// The logical size. The default can never run out of space; a larger one can
    #[arg(long, value_parser = parse_size)]
    size: Option<u64>,
    /// A setting, as for `pdadm compr set`
    #[arg(long = "set", value_name = "KEY=VALUE")]
    settings: Vec<String>,
    /// Overwrite whatever the device holds
    #[arg(long, short)]
    force: bool,
    /// Show the sizes, and write nothing
    #[arg(long)]
    dry_run: bool,
}

pub fn run(request: &Request) -> Result<()> {
    let settings = Settings {
        algorithm: request.algorithm,
        ..Settings::default()
    };
    let settings = settings.updated(request.settings.iter().map(String::as_str))?;
    let device = Device::at(&request.device)?;
    let geometry = Geometry::plan(device.size_bytes(), request.ublock, request.size)
        .with_context(|| format!("cannot lay out {device}"))?;
    let turn = (!request.dry_run).then(Turn::take).transpose()?;
    let file = claim::open(&device, false)?;
    if !request.force {
        ensure_blank(&device)?;
    }
    if turn.is_none() {
        show(request.name, &geometry);
        return Ok(());
    }
    running::ensure_unused(request.name)?;
    show(request.name, &geometry);
    // Only now is it opened for writing, which makes udev probe it again.
    drop(file);
    let file = claim::open(&device, true)?;
    let mut uuid = [0; 16];
    File::open("/dev/urandom")?.read_exact(&mut uuid)?;
    let superblock = Superblock {
        uuid,
        name: request.name,
        geometry,
    };
    format(file, device.size_bytes(), &superblock, settings)
        .with_context(|| format!("formatting {device}"))?;
    label::sign(&device.path(), &superblock)?;
    claim::forget_partitions(&device);
    running::start(request.name, &device, &superblock, false)
}

fn ensure_blank(device: &Device) -> Result<()> {
    claim::ensure_blank(device, None)?;
    let name = match label::read(&device.path()) {
        Ok(superblock) => format!(" {}", superblock.name.as_str()),
        Err(error) => match error.downcast_ref() {
            Some(Error::NotCompr) => return Ok(()),
            Some(Error::Io) => bail!("cannot read {device}: check the disk"),
            Some(_) => String::new(),
            None => return Err(error),
        },
    };
    bail!("{device} holds a signature (compr device{name}): use --force to overwrite it")
}

fn show(name: Name, geometry: &Geometry) {
    println!(
        "{}: {} on a disk of {}, in ublocks of {}",
        running::link(name.as_str()).display(),
        human(geometry.logical_bytes()),
        human(geometry.shape().disk_bytes),
        human(geometry.ublock_bytes() as u64),
    );
    if geometry.is_overcommitted() {
        println!(
            "It is overcommitted: writes fail once the compressed data takes {}.",
            human(geometry.capacity_bytes())
        );
    }
}

fn format(file: File, disk_bytes: u64, superblock: &Superblock, settings: Settings) -> Result<()> {
    claim::clear_ends(&file, disk_bytes)?;
    Ok(store::format(&Image::new(file)?, superblock, settings)?)
}
