// SPDX-License-Identifier: GPL-2.0

//! What the module would make of a disk, given its trials.

use super::trial::{Outcome, Trial};
use paraid_engine::common::scsi::Stop;

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Verdict {
    /// The command that the module would choose works.
    Stops,
    /// It works once `pdadm power` has named ATA's command.
    NeedsAta,
    /// No command that the module can be made to choose works.
    KeepsSpinning,
    /// A stop could cost the array this disk.
    DoesNotStart,
    /// It could not be read, and so was not stopped.
    Unreadable,
    NotScsi,
    Flash,
}

impl Verdict {
    pub fn of(trials: &[Trial]) -> Self {
        let chosen = trials.iter().find(|trial| trial.was_accepted());
        let ata_works = |trial: &Trial| trial.command == Stop::Ata && trial.works();
        if trials.iter().any(|it| it.outcome == Outcome::NoStart) {
            Self::DoesNotStart
        } else if chosen.is_some_and(Trial::works) {
            Self::Stops
        } else if trials.iter().any(ata_works) {
            Self::NeedsAta
        } else {
            Self::KeepsSpinning
        }
    }

    /// Whether the disk is left unusable.
    pub fn is_failure(self) -> bool {
        matches!(self, Self::DoesNotStart | Self::Unreadable)
    }
}
