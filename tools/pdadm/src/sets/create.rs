// SPDX-License-Identifier: GPL-2.0

//! `pdadm create`

use super::{assemble::show_advice, probe};
use anyhow::Result;
use indicatif::HumanBytes;
use paraid::admin::create::{Options, Plan};
use paraid::{md::Level, units};
use paraid_engine::{layout::JournalSize, superblock::Name};
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Request {
    /// The set's name: letters, digits, '-' and '_'
    #[arg(value_parser = Name::new)]
    name: Name,
    /// The md level that will run on the members: 0, 1, 4, 5, 6 or 10
    #[arg(long)]
    level: Level,
    /// How many disks spin in each gear, ascending, such as 2,3,5
    #[arg(long, required = true, value_delimiter = ',')]
    gears: Vec<usize>,
    /// How many disks may be lost, if more than the level implies (a wide mirror)
    #[arg(long, value_name = "DISKS")]
    tolerance: Option<usize>,
    /// Give up only this share of each disk, such as 10%, and replicate what is popular
    #[arg(long, value_name = "SHARE", value_parser = units::replica_size)]
    replica_size: Option<u16>,
    /// Keep replicas and journals on this SSD, which adds gear 0. Give it once for each
    #[arg(long, value_name = "DEVICE", conflicts_with = "replica_size")]
    replica_device: Vec<PathBuf>,
    /// The size of each copy of the journal, such as 16G. By default it follows its device
    #[arg(long, value_name = "SIZE", value_parser = units::journal_mib)]
    journal_size: Option<u32>,
    /// The disks hold only zeroes, so their replicas need no first copy
    #[arg(long)]
    assume_clean: bool,
    /// Overwrite disks that hold a signature
    #[arg(long)]
    force: bool,
    /// Show the plan and write nothing
    #[arg(long)]
    dry_run: bool,
    /// The disks, those that stay awake first. The word `missing` leaves a slot for later
    #[arg(required = true)]
    disks: Vec<PathBuf>,
}

pub fn run(request: Request) -> Result<()> {
    let options = Options {
        name: request.name,
        level: request.level,
        gears: request.gears,
        tolerance: request.tolerance,
        replica_permille: request.replica_size.unwrap_or(0),
        replica_devices: request.replica_device,
        journal: JournalSize::from_mib(request.journal_size.unwrap_or(0)),
        assume_clean: request.assume_clean,
        force: request.force,
        disks: request.disks,
    };
    carry_out(&Plan::new(&options, None)?, request.dry_run)
}

pub fn carry_out(plan: &Plan, dry_run: bool) -> Result<()> {
    if dry_run {
        plan.check()?;
        show(plan);
        println!(
            "To see first whether the disks stop and start: {}",
            probe::command(plan.disks())
        );
        return Ok(());
    }
    let claimed = plan.claim()?;
    show(plan);
    show_advice(&claimed.create()?);
    let name = plan.options.name.as_str();
    println!("Before you trust it with data, see whether the disks stop and start:");
    println!(
        "  pdadm stop {name} && {} && pdadm assemble {name}",
        probe::command(plan.disks())
    );
    Ok(())
}

fn show(plan: &Plan) {
    let (disks, geometry) = (&plan.options.disks, &plan.geometry);
    println!(
        "Each member holds {}: md gets {:.0}% of the raw space.",
        HumanBytes(geometry.member_bytes()),
        100.0 * geometry.member_bytes() as f64 / plan.mean_disk_bytes() as f64
    );
    if geometry.is_hot() {
        println!(
            "The hot zone holds {}. A read of other data wakes its disk.",
            HumanBytes(geometry.hot_bytes())
        );
    }
    if geometry.is_hot() {
        println!(
            "Once md runs, keep writes from waking disks: pdadm volume create {}",
            plan.options.name.as_str()
        );
    }
    for gear in geometry.gears().filter(|&gear| gear < disks.len()) {
        let sleepers: Vec<_> = disks[gear..]
            .iter()
            .map(|path| path.to_string_lossy())
            .collect();
        println!("Gear {gear} lets these sleep: {}", sleepers.join(" "));
    }
    if geometry.hosts() == disks.len() {
        println!(
            "No gear lets a disk sleep. To stop them all when idle: pdadm set {} park_after_s=10m",
            plan.options.name.as_str()
        );
    }
    for device in plan.flash_sleepers() {
        println!("{device} is flash, and is only left idle: see pdadm power.");
    }
}
