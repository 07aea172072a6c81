// SPDX-License-Identifier: GPL-2.0

//! `pdadm compr create`

use crate::quantity::human;
use anyhow::Result;
use paraid::{compr::create::Options, compr::status::link, units};
use paraid_engine::compr::cblock::Algorithm;
use paraid_engine::compr::geometry::{Geometry, DEFAULT_UBLOCK_BYTES};
use paraid_engine::compr::settings::Settings;
use paraid_engine::compr::superblock::Name;
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Request {
    #[arg(value_parser = Name::new)]
    name: Name,
    device: PathBuf,
    /// lzo, lz4, zstd, deflate or none
    #[arg(long, default_value = "lzo", value_parser = Algorithm::parse)]
    algorithm: Algorithm,
    /// The unit of compression: a power of two from 4K to 128K
    #[arg(long, value_name = "SIZE", default_value_t = DEFAULT_UBLOCK_BYTES, value_parser = units::size)]
    ublock: u64,
    /// The logical size. The default can never run out of space; a larger one can
    #[arg(long, value_parser = units::size)]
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
    let settings =
        settings.updated(units::compr_settings(&request.settings).split_ascii_whitespace())?;
    let options = Options {
        name: request.name,
        disk: request.device.clone(),
        ublock_bytes: request.ublock,
        logical_bytes: request.size,
        force: request.force,
    };
    if request.dry_run {
        return options
            .check()
            .map(|geometry| show(request.name, &geometry));
    }
    let claimed = options.claim()?;
    show(request.name, &claimed.geometry);
    claimed.create(settings)
}

fn show(name: Name, geometry: &Geometry) {
    println!(
        "{}: {} on a disk of {}, in ublocks of {}",
        link(name.as_str()).display(),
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
