// SPDX-License-Identifier: GPL-2.0

//! The requests of the control device.

use super::{refusal::Refusal, status, Running};
use crate::engine::{layout::MAX_DISKS, superblock::Name, Error};
use crate::{sys, SETS};
use core::fmt::Write;
use kernel::prelude::*;

const MALFORMED: Refusal = Refusal::Request(
    EINVAL,
    "malformed request: pdadm and the module may differ in version",
);

pub(crate) struct Commands;

impl sys::control::Handler for Commands {
    fn handle(request: &str, reply: &mut dyn Write) -> Result {
        run(request, reply).map_err(|refusal| {
            // The error number stands even if its reason does not fit.
            let _ = write!(reply, "{refusal}");
            refusal.errno()
        })
    }
}

fn run(request: &str, reply: &mut dyn Write) -> Result<(), Refusal> {
    let mut words = request.split_ascii_whitespace();
    let verb = words.next().ok_or(MALFORMED)?;
    let mut sets = SETS.lock();
    if verb == "list" {
        return Ok(sets
            .iter()
            .try_for_each(|set| writeln!(reply, "{}", set.name.as_str()))?);
    }
    let name = Name::new(words.next().ok_or(MALFORMED)?)?;
    if verb == "assemble" {
        return assemble(&mut sets, name, words);
    }
    let found = sets.iter().enumerate().find(|(_, set)| set.name == name);
    let (at, set) = found.ok_or(Refusal::Request(
        ENOENT,
        "no set of that name is running: assemble it first",
    ))?;
    match verb {
        "status" => return Ok(status::write(set, reply)?),
        "stop" => {
            set.close()?;
            sets.remove(at).or(Err(MALFORMED))?.stop();
            return Ok(());
        }
        "shift" => {
            let gear = match words.next().ok_or(MALFORMED)? {
                "auto" => None,
                "top" => Some(set.worker.members.len()),
                number => Some(number.parse().or(Err(Error::NoSuchGear))?),
            };
            set.worker.engine.lock().hold(gear)?;
        }
        "set" => {
            let mut engine = set.worker.engine.lock();
            let settings = engine.status().state.settings.updated(words);
            engine.configure(settings.map_err(|reason| Refusal::Request(EINVAL, reason))?);
        }
        "sync" => set.worker.engine.lock().sync(),
        _ => return Err(MALFORMED),
    }
    set.worker.event.signal();
    Ok(())
}

fn assemble<'a>(
    sets: &mut KVec<Running>,
    name: Name,
    mut words: impl Iterator<Item = &'a str>,
) -> Result<(), Refusal> {
    if sets.iter().any(|set| set.name == name) {
        return Err(Refusal::Request(
            EEXIST,
            "a set of that name is already running",
        ));
    }
    let allow_degraded = match words.next() {
        Some("strict") => false,
        Some("degraded") => true,
        _ => return Err(MALFORMED),
    };
    let mut devices = KVec::with_capacity(MAX_DISKS, GFP_KERNEL)?;
    for word in words {
        let (major, minor) = word.split_once(':').ok_or(MALFORMED)?;
        let device = major
            .parse()
            .ok()
            .zip(minor.parse().ok())
            .ok_or(MALFORMED)?;
        devices
            .push_within_capacity(device)
            .or(Err(Error::DiskCount))?;
    }
    let number = (0..sets.len())
        .find(|&number| sets.iter().all(|set| set.number != number))
        .unwrap_or(sets.len());
    sets.reserve(1, GFP_KERNEL)?;
    Ok(sets.push(
        Running::assemble(name, number, &devices, allow_degraded)?,
        GFP_KERNEL,
    )?)
}
