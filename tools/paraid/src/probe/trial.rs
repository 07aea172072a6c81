// SPDX-License-Identifier: GPL-2.0

//! Stops a disk by one command and starts it again, as the module would.

use paraid_engine::common::scsi::{Probe, Stop, Transport, Unit};
use paraid_engine::settings::Settings;
use std::time::Duration;

const READY_POLL: Duration = Duration::from_millis(100);
/// No disk spins up faster, and none that spins takes as long to answer.
const LEAST_SPIN_UP: Duration = Duration::from_millis(1500);

/// A disk under trial, and the clock that times it.
pub trait Subject: Transport {
    /// Reads a block that has not been read before, so that no cache can answer.
    fn read(&self) -> bool;
    fn now(&self) -> Duration;
    fn sleep(&self, time: Duration);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// With the sense key, code and qualifier.
    Refused([u8; 3]),
    /// The disk took the command, but showed no sign of stopping.
    Ignored,
    /// It stopped, and then started unasked.
    Woke,
    /// It said by this probe that it was stopped. With none, only its slow start shows that.
    Stopped(Option<Probe>),
    /// It could not be read afterwards.
    NoStart,
}

#[derive(Clone, Copy, Debug)]
pub struct Trial {
    pub command: Stop,
    pub outcome: Outcome,
    pub stop_time: Duration,
    /// Until the end of the first read.
    pub start_time: Duration,
}

impl Trial {
    pub fn works(&self) -> bool {
        matches!(self.outcome, Outcome::Stopped(_))
    }

    pub fn was_accepted(&self) -> bool {
        !matches!(self.outcome, Outcome::Refused(_))
    }

    /// Whether the start took as long as platters need.
    pub fn spun_up(&self) -> bool {
        self.start_time >= LEAST_SPIN_UP
    }
}

/// Starts a disk, and tells whether it can then be read.
pub fn start(unit: &Unit<impl Subject>, by_ata: bool) -> bool {
    let disk = &unit.0;
    let deadline = disk.now() + Duration::from_secs(Settings::default().wake_timeout_s.into());
    // The read tells whether these worked.
    let _ = by_ata.then(|| unit.start_ata());
    loop {
        let _ = unit.start();
        if !unit.is_unready() {
            return disk.read();
        }
        if disk.now() >= deadline {
            return false;
        }
        disk.sleep(READY_POLL);
    }
}

/// The disk is left stopped for `rest`, so that its platters slow down.
pub fn run(unit: &Unit<impl Subject>, command: Stop, rest: Duration) -> Trial {
    let (disk, by_ata) = (&unit.0, command == Stop::Ata);
    let began = disk.now();
    let answer = unit.stop_by(command);
    let stop_time = disk.now() - began;
    let probe = answer
        .is_ok()
        .then(|| unit.confirming_probe(by_ata))
        .flatten();
    if answer.is_ok() {
        disk.sleep(rest);
    }
    let woke = probe.is_some_and(|probe| unit.is_stopped(probe) == Some(false));

    // A command that failed may have stopped the disk all the same.
    let began = disk.now();
    let started = start(unit, by_ata && answer.is_ok());
    let start_time = disk.now() - began;
    // Some bridges call a disk stopped whatever it does.
    let probe = probe.filter(|&probe| unit.is_stopped(probe) == Some(false));
    let outcome = match answer {
        _ if !started => Outcome::NoStart,
        Err(sense) => Outcome::Refused(sense.cause()),
        Ok(()) if woke => Outcome::Woke,
        Ok(()) if probe.is_some() || start_time >= LEAST_SPIN_UP => Outcome::Stopped(probe),
        Ok(()) => Outcome::Ignored,
    };
    Trial {
        command,
        outcome,
        stop_time,
        start_time,
    }
}
