// SPDX-License-Identifier: GPL-2.0

//! Starts sets, and makes their links in /dev/paraid.

use crate::disk::Void;
use crate::set::{self, Fields, Set};
use crate::{
    block::Device, control, link, monitor::service, recovery, report, runtime::Turn, scan,
    scan::Found,
};
use anyhow::{bail, Context, Result};
use paraid_engine::{protocol::field::Word, request::Consent, superblock::Name};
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
    /// Start with whatever disks there are, taking back those that failed, and list what is lost
    #[arg(long, requires = "name")]
    force: bool,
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
    let consent = match (request.force, request.degraded) {
        (true, _) => Consent::Force,
        (false, true) => Consent::Degraded,
        (false, false) => Consent::Strict,
    };
    match (request.name, request.incremental) {
        (Some(name), _) => named(name, consent, &request.disks)?,
        (None, Some(path)) => incremental(&Device::at(path)?)?,
        (None, None) => return everything(consent),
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

fn named(name: Name, consent: Consent, paths: &[PathBuf]) -> Result<()> {
    let devices = paths.iter().map(Device::at).collect::<Result<Vec<_>>>()?;
    let (turn, running) = prepare()?;
    if running.iter().any(|set| set.name() == name.as_str()) {
        bail!("a set of that name is already running");
    }
    let devices = if devices.is_empty() {
        choose(&scan::sets(&running, Some(name)), name, consent)?.devices()
    } else {
        scan::named(&devices, &running)?
    };
    start(&turn, name, consent, &devices)
}

/// Disks left from an earlier set of the same name do not stand in the way.
fn choose(found: &[Found], name: Name, consent: Consent) -> Result<&Found> {
    let named: Vec<_> = found.iter().filter(|set| set.name == name).collect();
    named.iter().try_for_each(|set| set.ensure_unambiguous())?;
    let ready: Vec<_> = named
        .iter()
        .copied()
        .filter(|set| set.can_start(consent).is_ok())
        .collect();
    let name = name.as_str();
    match (&named[..], &ready[..]) {
        ([], _) => bail!("found no free disk of set {name}: attach its disks, or name them"),
        ([set], _) | (_, [set]) => Ok(set),
        _ => bail!("several sets are named {name}: name the disks (pdadm examine shows each UUID)"),
    }
}

fn everything(consent: Consent) -> Result<ExitCode> {
    let (turn, running) = prepare()?;
    let found = scan::sets(&running, None);
    let mut names: Vec<_> = found.iter().map(|set| set.name).collect();
    names.sort_by(|a, b| a.as_str().cmp(b.as_str()));
    names.dedup();
    names.retain(|name| running.iter().all(|set| set.name() != name.as_str()));
    found.iter().for_each(|set| note_leftovers(set, &running));
    let start_set = |name: Name| {
        let set = choose(&found, name, consent)?;
        start(&turn, name, consent, &set.devices()).with_context(|| name.as_str().to_owned())?;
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
        if let Err(reason) = set.can_start(Consent::Strict) {
            println!("{name} waits: {reason}");
        } else {
            start(&turn, set.name, Consent::Strict, &set.devices())?;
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
    for (device, slot) in found.slots() {
        if set.text("uuid") != found.uuid {
            println!("{device} belongs to another set named {name}, and is left alone.");
        } else if set.failed_slots().any(|failed| failed == slot) {
            println!("{device} is back. Next: pdadm replace {name} {slot} {device}");
        } else {
            println!("{device} was slot {slot} of {name}, which now has another disk.");
        }
    }
}

pub fn start(_: &Turn, name: Name, consent: Consent, disks: &[Device]) -> Result<()> {
    scan::sign(disks, name);
    let name = name.as_str();
    let numbers: Vec<_> = disks.iter().map(Device::number).collect();
    control::call(&[
        "assemble",
        name,
        &Word(&consent).to_string(),
        &numbers.join(" "),
    ])?;
    let set = Set::fetch(name)?;
    let paths = (0usize..).map(|slot| set::links(name).join(slot.to_string()));
    link::make(&paths.zip(set.members()).collect::<Vec<_>>())?;
    if let Err(error) = service::start(name) {
        eprintln!("pdadm: warning: {name} runs without its monitor: {error:#}");
    }
    if consent == Consent::Force {
        return show_losses(&set);
    }
    if set.failed_slots().next().is_some() {
        eprintln!("pdadm: warning: {name} is degraded.");
    }
    recovery::advice(&set)
        .iter()
        .for_each(|line| eprintln!("{line}"));
    Ok(())
}

fn show_losses(set: &Set) -> Result<()> {
    let missing: Vec<_> = set.failed_slots().collect();
    for slot in &missing {
        println!("Slot {slot} is missing.");
    }
    let ranges = recovery::lost_ranges(set)?;
    for recovery::Lost { slot, offset, len } in &ranges {
        println!("Slot {slot} has lost {len} bytes at byte {offset} of its member.");
    }
    let unknown: Vec<_> = recovery::unknown_losses(set).collect();
    unknown.iter().for_each(|line| println!("{line}"));
    if ranges.is_empty() && unknown.is_empty() {
        println!("No disk that is here has lost anything.");
    }
    println!(
        "Next: {}",
        recovery::forced_md_assembly(set, None, &missing)
    );
    Ok(())
}
