// SPDX-License-Identifier: GPL-2.0

//! Starts sets, and makes their links in /dev/paraid.

use super::scan::{self, Found};
use crate::block::{claim, link, Device};
use crate::control::{self, Control};
use crate::set::{links, Set, Status};
use crate::{block::label::Void, compr, monitor::service, system::runtime::AssemblyLock};
use anyhow::{bail, Context, Result};
use paraid_engine::protocol::field::List;
use paraid_engine::protocol::gears::request::Request;
use paraid_engine::request::Consent;
use paraid_engine::superblock::Name;
use paraid_engine::Error;
use std::path::{Path, PathBuf};
use std::process::Command;

/// What a search for sets has done, or has left alone.
pub enum Event<'a> {
    Started(&'a Status),
    /// A set cannot start yet.
    Waits(&'a str, Error),
    /// The compr device on this disk has been opened.
    Opened(&'a Device),
    /// A free disk has a label with the name of a running set.
    Leftover {
        set: &'a str,
        device: &'a Device,
        slot: usize,
        kind: Leftover,
    },
}

pub enum Leftover {
    /// It belongs to another set of that name.
    OtherSet,
    /// Its slot has failed, and can take it back.
    Returned,
    /// Its slot has another disk now.
    Replaced,
}

type Notify<'a> = &'a dyn Fn(Event);

/// Loads the module if need be, and waits for any other pdadm that is starting a set.
pub(super) fn prepare() -> Result<(AssemblyLock, Vec<Status>)> {
    if !Path::new(control::DEVICE).exists() {
        // If this fails, the request below says what is missing.
        let _ = Command::new("modprobe").arg("paraid").output();
    }
    Ok((AssemblyLock::take()?, Status::fetch_all(None)?))
}

/// Starts one set from the disks given, or else from those that are found.
pub fn named(name: Name, consent: Consent, paths: &[PathBuf]) -> Result<Status> {
    let devices = paths.iter().map(Device::at).collect::<Result<Vec<_>>>()?;
    let (lock, running) = prepare()?;
    if running.iter().any(|set| set.name() == name.as_str()) {
        bail!("a set of that name is already running");
    }
    let devices = if devices.is_empty() {
        choose(&scan::sets(&running, Some(name)), name, consent)?.devices()
    } else {
        scan::named(&devices, &running)?
    };
    start(&lock, name, consent, &devices)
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

/// Starts every set and opens every compr device that is found. Gives the errors that it went past.
pub fn everything(consent: Consent, notify: Notify) -> Result<Vec<anyhow::Error>> {
    let (lock, running) = prepare()?;
    let found = scan::sets(&running, None);
    let mut names: Vec<_> = found.iter().map(|set| set.name).collect();
    names.sort_by(|a, b| a.as_str().cmp(b.as_str()));
    names.dedup();
    names.retain(|name| running.iter().all(|set| set.name() != name.as_str()));
    found
        .iter()
        .for_each(|set| note_leftovers(set, &running, notify));
    let start_set = |name: Name| {
        let set = choose(&found, name, consent)?;
        let started = start(&lock, name, consent, &set.devices());
        notify(Event::Started(
            &started.with_context(|| name.as_str().to_owned())?,
        ));
        Ok(())
    };
    let mut outcomes: Vec<_> = names.into_iter().map(start_set).collect();
    let free = scan::free_devices(&Status::fetch_all(None)?);
    outcomes.extend(free.iter().map(|device| open_compr(device, &free, notify)));
    Ok(outcomes.into_iter().filter_map(Result::err).collect())
}

/// Starts this disk's set if all of it is there, or opens the disk as a compr device.
pub fn incremental(device: &Device, notify: Notify) -> Result<()> {
    let (lock, running) = prepare()?;
    if !scan::is_free(device, &running) {
        return Ok(());
    }
    let label = match scan::inspect(device)? {
        Some((label, None | Some(Void::Taken(_)))) => label,
        _ => return open_compr(device, &scan::free_devices(&running), notify),
    };
    for set in scan::sets(&running, Some(label.superblock.name))
        .iter()
        .filter(|set| set.uuid == label.uuid())
    {
        let name = set.name.as_str();
        if running.iter().any(|other| other.name() == name) {
            note_leftovers(set, &running, notify);
            continue;
        }
        set.ensure_unambiguous()?;
        if let Err(reason) = set.can_start(Consent::Strict) {
            notify(Event::Waits(name, reason));
        } else {
            let started = start(&lock, set.name, Consent::Strict, &set.devices())?;
            notify(Event::Started(&started));
        }
    }
    Ok(())
}

fn open_compr(device: &Device, free: &[Device], notify: Notify) -> Result<()> {
    if compr::open_found(device, free)? {
        notify(Event::Opened(device));
    }
    Ok(())
}

/// Tells of free disks that bear the name of a running set.
fn note_leftovers(found: &Found, running: &[Status], notify: Notify) {
    let name = found.name.as_str();
    let Some(set) = running.iter().find(|set| set.name() == name) else {
        return;
    };
    for (device, slot) in found.slots() {
        let kind = if set.uuid != found.uuid {
            Leftover::OtherSet
        } else if set.failed_slots().any(|failed| failed == slot) {
            Leftover::Returned
        } else {
            Leftover::Replaced
        };
        notify(Event::Leftover {
            set: name,
            device,
            slot,
            kind,
        });
    }
}

pub(super) fn start(
    _: &AssemblyLock,
    name: Name,
    consent: Consent,
    disks: &[Device],
) -> Result<Status> {
    // An array may be running on loop devices, which claim nothing.
    disks.iter().try_for_each(claim::ensure_unattached)?;
    scan::sign(disks, name);
    let numbers = disks
        .iter()
        .map(Device::number)
        .collect::<Result<Vec<_>>>()?;
    let devices = List::of(&numbers);
    Control::open()?.call(&Request::Assemble {
        name,
        consent,
        devices,
    })?;
    let name = name.as_str();
    let set = Set::open(name)?.status()?;
    let paths = (0usize..).map(|slot| links(name).join(slot.to_string()));
    link::make(&paths.zip(set.members()).collect::<Vec<_>>())?;
    if let Err(error) = service::start(name) {
        log::warn!("{name} runs without its monitor: {error:#}");
    }
    Ok(set)
}
