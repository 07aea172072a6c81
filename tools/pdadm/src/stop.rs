// SPDX-License-Identifier: GPL-2.0

//! Stops sets.

use crate::md::{mdadm, Array};
use crate::set::{self, Set};
use crate::{control, monitor::service, report, runtime::Turn};
use anyhow::{Context, Result};
use std::{fs, io::ErrorKind, process::ExitCode};

pub fn one(name: &str) -> Result<()> {
    control::call(&["stop", name])?;
    let _turn = Turn::take()?;
    // udev may have started it again, and then the links and the monitor are the new set's.
    if control::running_sets()?.iter().any(|set| set == name) {
        return Ok(());
    }
    // udev removes the links too.
    match fs::remove_dir_all(set::links(name)) {
        Err(error) if error.kind() != ErrorKind::NotFound => Err(error.into()),
        _ => service::stop(name),
    }
}

fn with_arrays(set: &Set) -> Result<()> {
    for array in Array::on(set) {
        mdadm(&["--stop", &array.0.to_string()])?;
    }
    one(set.name())
}

/// Goes on past whatever is in use.
pub fn all() -> Result<ExitCode> {
    let stop = |set: &Set| with_arrays(set).with_context(|| format!("cannot stop {}", set.name()));
    // One compr device may lie on another, which was then opened first.
    let devices = paraid_compr::open_devices()?.into_iter().rev();
    let closed = devices.map(|(name, _)| paraid_compr::close(&name));
    Ok(report(closed.chain(Set::fetch_all(None)?.iter().map(stop))))
}
