// SPDX-License-Identifier: GPL-2.0

//! Starts sets, and makes their links in /dev/paraid.

use crate::disk::Void;
use crate::set::{self, Fields, Set};
use crate::{
    block::Device, control, link, monitor::service, report, runtime::Turn, scan, scan::Found,
};
use anyhow::{bail, Context, Result};
use paraid_engine::superblock::Name;
use std::process::{Command, ExitCode};
use std::{path::Path, path::PathBuf};

#[derive(clap::Args)]
pub struct Request {
    /// The set to start
    #[arg(value_parser = Name::new, required_unless_present_any = ["scan", "incremental"])]
    name: Option<Name>,
    /// Start although a disk is missing or stale; its member fails until it is replaced
    #[arg(long)]
    degraded: bool,
    /// Start every set that is found, and open every compr device
    #[arg(long, conflicts_with = "name")]
    scan: bool,
    /// For udev: start this disk's set if all of it is there, or open it as a compr device
    #[arg(long, value_name = "DEVICE", conflicts_with_all = ["name", "scan", "degraded"])]
    incremental: Option<PathBuf>,
    /// Its disks, in any order. Without them, all free disks are searched
    disks: Vec<PathBuf>,
}

pub fn run(request: Request) -> Result<ExitCode> {
    match (request.name, request.incremental) {
        (Some(name), _) => named(name, request.degraded, &request.disks)?,
        (None, Some(path)) => incremental(&Device::at(path)?)?,
        (None, None) => return everything(request.degraded),
    }
    Ok(ExitCode::SUCCESS)
}

/// Loads the module if need be, and waits for any other pdadm that is starting a set.
pub fn prepare() -> Result<(Turn, Vec<Set>)> {
    if !Path::new(control::DEVICE).exists() {
        // If this fails, the request below says what is missing.
        let _ = Command::new("modprobe").arg("paraid").output();
    }
    Ok((Turn::take()?, Set::fetch_all(None)?))
}

fn named(name: Name, degraded: bool, paths: &[PathBuf]) -> Result<()> {
    let devices = paths.iter().map(Device::at).collect::<Result<Vec<_>>>()?;
    let (turn, running) = prepare()?;
    if running.iter().any(|set| set.name() == name.as_str()) {
        bail!("a set of that name is already running");
    }
    let devices = if devices.is_empty() {
        choose(&scan::sets(&running, Some(name)), name, degraded)?.devices()
    } else {
        scan::named(&devices, &running)?
    };
    start(&turn, name, degraded, &devices)
}

/// Disks left from an earlier set of the same name do not stand in the way.
fn choose(found: &[Found], name: Name, degraded: bool) -> Result<&Found> {
    let named: Vec<_> = found.iter().filter(|set| set.name == name).collect();
    named.iter().try_for_each(|set| set.ensure_unambiguous())?;
    let ready: Vec<_> = named
        .iter()
        .copied()
        .filter(|set| set.can_start(degraded).is_ok())
        .collect();
    let name = name.as_str();
    match (&named[..], &ready[..]) {
        ([], _) => bail!("found no free disk of set {name}: attach its disks, or name them"),
        ([set], _) | (_, [set]) => Ok(set),
        _ => bail!("several sets are named {name}: name the disks (pdadm examine shows each UUID)"),
    }
}

fn everything(degraded: bool) -> Result<ExitCode> {
    let (turn, running) = prepare()?;
    let found = scan::sets(&running, None);
    let mut names: Vec<_> = found.iter().map(|set| set.name).collect();
    names.sort_by(|a, b| a.as_str().cmp(b.as_str()));
    names.dedup();
    names.retain(|name| running.iter().all(|set| set.name() != name.as_str()));
    found.iter().for_each(|set| note_leftovers(set, &running));
    let start_set = |name: Name| {
        let set = choose(&found, name, degraded)?;
        start(&turn, name, degraded, &set.devices()).with_context(|| name.as_str().to_owned())?;
        println!("Started {}.", name.as_str());
        Ok(())
    };
    let mut outcomes: Vec<_> = names.into_iter().map(start_set).collect();
    let free = scan::free_devices(&Set::fetch_all(None)?);
    outcomes.extend(free.iter().map(|device| open_compr(device, &free)));
    Ok(report(outcomes))
}

fn incremental(device: &Device) -> Result<()> {
    let (turn, running) = prepare()?;
    if !scan::is_free(device, &running) {
        return Ok(());
    }
    let label = match scan::inspect(device)? {
        Some((label, None | Some(Void::Taken(_)))) => label,
        _ => return open_compr(device, &scan::free_devices(&running)),
    };
    for set in scan::sets(&running, Some(label.superblock.name))
        .iter()
        .filter(|set| set.uuid == label.uuid())
    {
        let name = set.name.as_str();
        if running.iter().any(|other| other.name() == name) {
            note_leftovers(set, &running);
            continue;
        }
        set.ensure_unambiguous()?;
        if let Err(reason) = set.can_start(false) {
            println!("{name} waits: {reason}");
        } else {
            start(&turn, set.name, false, &set.devices())?;
            println!("Started {name}.");
        }
    }
    Ok(())
}

fn open_compr(device: &Device, free: &[Device]) -> Result<()> {
    if paraid_compr::open_found(device, free)? {
        println!("Opened the compr device on {device}.");
    }
    Ok(())
}

/// Tells of free disks that bear the name of a running set.
fn note_leftovers(found: &Found, running: &[Set]) {
    let name = found.name.as_str();
    let Some(set) = running.iter().find(|set| set.name() == name) else {
        return;
    };
    for device in found.devices() {
        match set.failed_slots().next() {
            _ if set.text("uuid") != found.uuid => {
                println!("{device} belongs to another set named {name}, and is left alone.")
            }
            Some(slot) => println!("{device} is back. Next: pdadm replace {name} {slot} {device}"),
            None => println!("{device} was part of {name}, which no longer needs it."),
        }
    }
}

pub fn start(_: &Turn, name: Name, degraded: bool, disks: &[Device]) -> Result<()> {
    scan::sign(disks, name);
    let name = name.as_str();
    let numbers: Vec<_> = disks.iter().map(Device::number).collect();
    let mode = if degraded { "degraded" } else { "strict" };
    control::call(&["assemble", name, mode, &numbers.join(" ")])?;
    let set = Set::fetch(name)?;
    let paths = (0usize..).map(|slot| set::links(name).join(slot.to_string()));
    link::make(&paths.zip(set.members()).collect::<Vec<_>>())?;
    if let Err(error) = service::start(name) {
        eprintln!("pdadm: warning: {name} runs without its monitor: {error:#}");
    }
    for slot in set.failed_slots() {
        eprintln!("pdadm: warning: {name} is degraded. Next: pdadm replace {name} {slot} DISK");
    }
    Ok(())
}
