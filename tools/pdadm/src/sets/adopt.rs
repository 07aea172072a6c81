// SPDX-License-Identifier: GPL-2.0

//! `pdadm adopt`

use super::{assemble::show_advice, list, probe, question::confirm, volume};
use anyhow::Result;
use indicatif::HumanBytes;
use paraid::admin::adopt::{Adopted, New, Options, Plan, Stage};
use paraid::{doctor::lvm, set::volume::link, units};
use paraid_engine::{layout::JournalSize, superblock::Name};
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Request {
    /// The new set's name: letters, digits, '-' and '_'
    #[arg(value_parser = Name::new)]
    name: Name,
    /// A running array with metadata 1.2, such as /dev/md0, that is whole and not in use
    array: PathBuf,
    /// An SSD for replicas and the journal, given once for each. Without any the set can only park
    #[arg(long, value_name = "DEVICE")]
    replica_device: Vec<PathBuf>,
    /// How many disks spin in each gear, ascending. By default all, and with replica devices none
    #[arg(long, value_delimiter = ',')]
    gears: Vec<usize>,
    /// The size of each copy of the journal, such as 16G. By default it follows its device
    #[arg(long, value_name = "SIZE", value_parser = units::journal_mib, requires = "replica_device")]
    journal_size: Option<u32>,
    /// Where to save the start of each disk first
    #[arg(long, value_name = "DIR", default_value = "/var/lib/paraid")]
    backup_dir: PathBuf,
    /// Leave the file system on the array itself. Small writes then wake the disks
    #[arg(long, requires = "replica_device")]
    no_volume: bool,
    /// Overwrite replica devices that hold a signature
    #[arg(long)]
    force: bool,
    /// Show the plan and write nothing
    #[arg(long)]
    dry_run: bool,
    /// Do not ask first
    #[arg(short, long)]
    yes: bool,
}

pub fn run(request: Request) -> Result<()> {
    let options = Options {
        name: request.name,
        array: request.array,
        replica_devices: request.replica_device,
        gears: request.gears,
        journal: JournalSize::from_mib(request.journal_size.unwrap_or(0)),
        force: request.force,
        backup_dir: request.backup_dir,
        volume: !request.no_volume,
    };
    let plan = Plan::new(&options)?;
    let (name, path) = (options.name.as_str(), plan.array_path.display());
    match &plan.stage {
        Stage::New(new) => show(&plan, new),
        Stage::Labelled => println!(
            "An earlier run began {name} on {}. It will be finished as it was planned then, and \
             its array started as {path}.",
            list(&plan.devices)
        ),
        Stage::Started => println!("{name} is running already. Its array is to run as {path}."),
    }
    if request.dry_run {
        return Ok(());
    }
    confirm(request.yes)?;
    let Adopted { set, array } = plan.adopt()?;
    show_advice(&set);
    println!("{} is running on the set {name}.", array.0);
    if array.is_degraded() {
        println!("md ran without some disks meanwhile: give it those members with mdadm --re-add.");
    }
    if set.volume.is_some() {
        volume::show_use(name, &array.0.to_string());
        println!("In fstab, add the option x-systemd.device-timeout=10min.");
    } else {
        println!("In fstab, keep its line, and add the option x-systemd.device-timeout=10min.");
    }
    println!("In mdadm.conf, keep its ARRAY line but drop any devices= from it. If a DEVICE line");
    println!("names disks, add /dev/paraid/{name}/* to it.");
    println!("To go back to plain md: pdadm release {name}");
    Ok(())
}

fn show(plan: &Plan, new: &New) {
    let (name, path) = (plan.options.name.as_str(), plan.array_path.display());
    let (disks, replica_devices) = plan.devices.split_at(new.geometry.disks());
    println!(
        "{path}, a {} on {}, will become the set {name}.",
        new.level,
        list(disks)
    );
    println!("It will be stopped while md's metadata moves 1 MiB into each disk. No data moves.");
    println!("It keeps its size. It will need the module, so the system cannot boot from it.");
    println!(
        "What is overwritten on its disks will be saved in {}.",
        new.backup.display()
    );
    if replica_devices.is_empty() {
        println!("Without replica devices the set can only park: all disks stop when it is idle, and any");
        println!("request wakes them. To turn that on: pdadm set {name} park_after_s=10m");
    } else {
        println!(
            "These will be erased, for a hot zone of {} and a journal of {}: {}",
            HumanBytes(new.geometry.hot_bytes()),
            HumanBytes(new.geometry.journal_bytes()),
            list(replica_devices)
        );
        println!(
            "In gear 0 every disk of the array sleeps, until data outside the hot zone is read."
        );
        if plan.options.volume {
            println!(
                "Its data will be on a volume, {}, which takes writes first.",
                link(name).display()
            );
            let steps = lvm::steps_for_volume(name, &new.array.0);
            if !steps.is_empty() {
                println!("LVM will not find its volumes there, until you have done this:");
                steps.iter().for_each(|step| println!("  {step}"));
            }
        }
    }
    println!(
        "To see first whether the disks stop and start: mdadm --stop {path} && {}",
        probe::command(disks.iter())
    );
}
