// SPDX-License-Identifier: GPL-2.0

//! Finds out whether disks really stop and start. It needs no module, and opens them only to read.

mod drive;
mod identity;
pub mod trial;
mod verdict;

pub use identity::Identity;
pub use verdict::Verdict;

use crate::block::{claim, udev, Device};
use crate::{sys, system::sysfs};
use anyhow::{Context, Result};
use drive::Drive;
use paraid_engine::common::scsi::{Stop, Unit};
use std::{fs::File, path::PathBuf, time::Duration};
use trial::{Outcome, Trial};

pub struct Options {
    /// How long a disk is left stopped.
    pub rest: Duration,
    /// Whether to try disks that say that they do not rotate.
    pub flash: bool,
}

pub struct Report {
    pub identity: Identity,
    pub trials: Vec<Trial>,
    pub verdict: Verdict,
}

/// A whole disk that nothing else uses, or can claim.
pub struct Candidate {
    disk: Device,
    claim: File,
}

pub fn kernel_release() -> String {
    sysfs::text("/proc/sys/kernel/osrelease")
}

/// Claims all of the disks or none. A partition stands for its disk.
pub fn claim(paths: &[PathBuf]) -> Result<Vec<Candidate>> {
    let mut disks = Vec::new();
    for path in paths {
        let disk = Device::at(path)?.whole();
        if !disks.contains(&disk) {
            disks.push(disk);
        }
    }
    udev::settle();
    let take = |disk: Device| {
        let claim = claim::open(&disk, false)?;
        claim::ensure_closed(&disk)?;
        Ok(Candidate { disk, claim })
    };
    disks.into_iter().map(take).collect()
}

impl Candidate {
    pub fn probe(&self, options: &Options) -> Result<Report> {
        let identity = Identity::of(&self.disk);
        let drive = Drive::new(&self.disk, &self.claim);
        let drive = drive.with_context(|| format!("cannot open {}", self.disk))?;
        let mut trials = Vec::new();
        let verdict = match drive.map(Unit) {
            None => Verdict::NotScsi,
            Some(_) if !identity.rotational && !options.flash => Verdict::Flash,
            Some(unit) if !trial::start(&unit, false) => Verdict::Unreadable,
            Some(unit) => {
                for command in Stop::ALL {
                    log::info!("{}: trying {}", self.disk, command_name(command));
                    // A disk that was left stopped might never start by itself.
                    let run = || trial::run(&unit, command, options.rest);
                    let trial = sys::process::without_interruption(run)?;
                    trials.push(trial);
                    if trial.outcome == Outcome::NoStart {
                        break;
                    }
                }
                Verdict::of(&trials)
            }
        };
        Ok(Report {
            identity,
            trials,
            verdict,
        })
    }
}

pub fn command_name(command: Stop) -> &'static str {
    match command {
        Stop::Standby => "SCSI standby",
        Stop::Unit => "SCSI stop",
        Stop::Ata => "ATA standby",
    }
}
