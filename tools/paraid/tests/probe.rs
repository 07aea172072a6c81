// SPDX-License-Identifier: GPL-2.0

//! `probe`'s trials, on models of the drives and bridges that no guest emulates.

use paraid::probe::trial::{self, Outcome, Subject};
use paraid::probe::Verdict;
use paraid_engine::common::scsi::{Probe, Sense, Stop, Transport, Unit};
use std::{cell::Cell, time::Duration};

const SPIN_UP: Duration = Duration::from_secs(20);
const ILLEGAL: [u8; 3] = [5, 0x24, 0];

#[derive(Clone, Copy, Default, PartialEq)]
enum Reaction {
    #[default]
    Refuses,
    Ignores,
    Stops,
}

#[derive(Default)]
struct Model {
    /// To each of `Stop::ALL`.
    reactions: [Reaction; 3],
    /// It is not ready while stopped, and a read does not start it.
    is_sas: bool,
    /// What CHECK POWER MODE says, given whether it is stopped.
    ata_mode: Option<fn(bool) -> bool>,
    wakes_unasked: bool,
    never_starts: bool,
    now: Cell<Duration>,
    /// `None` while it is stopped.
    ready_at: Cell<Option<Duration>>,
}

fn sense([key, code, qualifier]: [u8; 3]) -> Sense {
    let mut sense = Sense::NONE;
    (sense.0[0], sense.0[2], sense.0[12], sense.0[13]) = (0x70, key, code, qualifier);
    sense
}

impl Model {
    fn is_ready(&self) -> bool {
        self.ready_at.get().is_some_and(|at| at <= self.now.get())
    }

    fn start(&self) {
        if self.ready_at.get().is_none() && !self.never_starts {
            self.ready_at.set(Some(self.now.get() + SPIN_UP));
        }
    }

    fn stop(&self, command: Stop) -> Result<(), Sense> {
        match self.reactions[command as usize] {
            Reaction::Refuses => return Err(sense(ILLEGAL)),
            Reaction::Ignores => {}
            Reaction::Stops => self.ready_at.set(None),
        }
        Ok(())
    }
}

impl Transport for Model {
    fn send(&self, cdb: &[u8], _: &mut [u8]) -> Result<(), Sense> {
        match *cdb {
            [0x00, ..] if self.is_sas && !self.is_ready() => return Err(sense([2, 4, 1])),
            [0x00 | 0x03, ..] => {}
            [0x1b, _, _, _, 0x30, _] => self.stop(Stop::Standby)?,
            [0x1b, _, _, _, 0, _] => self.stop(Stop::Unit)?,
            [0x85, .., 0xe0, _] => self.stop(Stop::Ata)?,
            [0x1b, _, _, _, 1, _] | [0x85, .., 0xe1, _] => self.start(),
            [0x85, .., 0xe5, _] => {
                let says_stopped = self.ata_mode.ok_or(sense(ILLEGAL))?;
                let mut registers = sense([1, 0, 0x1d]);
                registers.0[6] = if says_stopped(!self.is_ready()) {
                    0
                } else {
                    0xff
                };
                return Err(registers);
            }
            _ => panic!("{cdb:x?} is no power command"),
        }
        Ok(())
    }

    fn is_ata(&self) -> bool {
        false
    }
}

impl Subject for Model {
    fn read(&self) -> bool {
        if !self.is_sas {
            self.start();
            self.now
                .set(self.now.get().max(self.ready_at.get().unwrap()));
        }
        self.is_ready()
    }

    fn now(&self) -> Duration {
        self.now.get()
    }

    fn sleep(&self, time: Duration) {
        if self.wakes_unasked {
            self.start();
        }
        self.now.set(self.now.get() + time);
    }
}

#[test]
fn each_kind_of_drive_gets_its_verdict() {
    use {Outcome::*, Reaction::*};
    let model = |reactions, is_sas, ata_mode| Model {
        reactions,
        is_sas,
        ata_mode,
        ..Model::default()
    };
    let (truthful, always): (fn(_) -> _, fn(_) -> _) = (|stopped| stopped, |_| true);
    let (refused, unready) = (Refused(ILLEGAL), Stopped(Some(Probe::Readiness)));
    for (name, model, outcomes, verdict) in [
        (
            "SAS",
            model([Refuses, Stops, Refuses], true, None),
            [refused, unready, refused],
            Verdict::Stops,
        ),
        (
            "a bridge that tells nothing",
            model([Refuses, Stops, Refuses], false, None),
            [refused, Stopped(None), refused],
            Verdict::Stops,
        ),
        (
            "a bridge that drops SCSI's commands",
            model([Ignores, Ignores, Stops], false, Some(truthful)),
            [Ignored, Ignored, Stopped(Some(Probe::AtaMode))],
            Verdict::NeedsAta,
        ),
        (
            "a bridge that always says standby",
            model([Refuses, Refuses, Ignores], false, Some(always)),
            [refused, refused, Ignored],
            Verdict::KeepsSpinning,
        ),
        (
            "one that drops the command that the module would choose",
            model([Ignores, Stops, Refuses], true, None),
            [Ignored, unready, refused],
            Verdict::KeepsSpinning,
        ),
        (
            "one that wakes unasked",
            Model {
                wakes_unasked: true,
                ..model([Refuses, Stops, Refuses], true, None)
            },
            [refused, Woke, refused],
            Verdict::KeepsSpinning,
        ),
        (
            "one that never starts",
            Model {
                never_starts: true,
                ..model([Refuses, Stops, Refuses], true, None)
            },
            [refused, NoStart, NoStart],
            Verdict::DoesNotStart,
        ),
    ] {
        model.ready_at.set(Some(Duration::ZERO));
        let unit = Unit(model);
        let trials = Stop::ALL.map(|command| trial::run(&unit, command, 2 * SPIN_UP));
        assert_eq!(trials.map(|trial| trial.outcome), outcomes, "{name}");
        assert_eq!(Verdict::of(&trials), verdict, "{name}");
        for trial in trials.iter().filter(|trial| trial.works()) {
            assert_eq!(trial.start_time, SPIN_UP, "{name}");
        }
        assert_eq!(unit.0.is_ready(), !verdict.is_failure(), "{name}");
    }
}
