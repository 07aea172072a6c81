// SPDX-License-Identifier: GPL-2.0

//! Which disks spin, which are to start or stop, and each one's account. It does no I/O.

use super::layout::MAX_DISKS;
use super::ledger::Ledger;
use super::reason::Reason;
use super::settings::Settings;
use super::slots::{each, first, has, only, those, Slots};
use super::spread::Spread;
use super::Error;
use crate::engine::common::memory::{table, Table};

/// How often a disk that is starting is looked at.
pub(crate) const WAKE_POLL_MS: u32 = 50;
/// What a spin-up is taken to need until one has been timed.
const ASSUMED_SPIN_UP_MS: u64 = 15_000;
/// A sleep pays for itself if it lasts as long as this many spin-ups.
const WORTHWHILE_SPIN_UPS: u64 = 8;
const MAX_BACKOFF: u32 = 4;

/// A disk's power state.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Power {
    Active,
    Waking,
    Standby,
}

#[derive(Default)]
struct Spindle {
    ledger: Ledger,
    started_ms: u64,
    stopped_ms: u64,
    /// When it last woke, or left the gear.
    spare_since_ms: u64,
    /// A disk that woke for a read keeps spinning until then.
    linger_ms: u64,
    /// Each recent sleep that a read cut too short doubles the lingering.
    backoff: u32,
    woke_for: Reason,
}

/// Whether the lowest gear's disks may sleep too.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Parking {
    #[default]
    Off,
    Parked,
    /// They are wanted again, and do not all spin yet.
    Ending,
}

#[derive(Default)]
pub(crate) struct DiskPower {
    disks: Table<Spindle>,
    /// Ready for I/O.
    spinning: Slots,
    /// Needed, but not yet ready.
    wake_pending: Slots,
    /// Those of them that have been told to start.
    starting: Slots,
    /// Being stopped or restarted: they are sent no request, and are not to be started yet.
    fenced: Slots,
    /// To be stopped on the administrator's word, whatever the budget says.
    waived: Slots,
    parking: Parking,
    spin_up_ms: u64,
    pub(crate) spread: Spread,
}

impl DiskPower {
    /// For disks that all spin.
    pub(crate) fn new(slots: usize) -> Result<Self, Error> {
        Ok(Self {
            disks: table(MAX_DISKS, Spindle::default).ok_or(Error::NoMemory)?,
            spinning: first(slots),
            spin_up_ms: ASSUMED_SPIN_UP_MS,
            ..Self::default()
        })
    }

    /// The set now has this many slots, which all spin.
    pub(crate) fn resize(&mut self, slots: usize) {
        self.spinning = first(slots);
        [self.wake_pending, self.starting, self.waived] = [Slots::NONE; 3];
    }

    pub(crate) fn spinning(&self) -> Slots {
        self.spinning
    }

    /// The disks that spin, or are about to.
    pub(crate) fn up(&self) -> Slots {
        self.spinning | self.wake_pending
    }

    /// The disks that may be sent a request now.
    pub(crate) fn ready(&self) -> Slots {
        self.spinning & !self.fenced
    }

    pub(crate) fn fence(&mut self, disks: Slots) {
        self.fenced |= disks;
    }

    pub(crate) fn unfence(&mut self, disks: Slots) {
        self.fenced &= !disks;
    }

    /// The gear no longer needs these disks.
    pub(crate) fn left_gear(&mut self, disks: Slots, now_ms: u64) {
        for disk in each(disks) {
            if let Some(spindle) = self.disks.get_mut(disk) {
                spindle.spare_since_ms = now_ms;
            }
        }
    }

    /// Those of these disks that may still be kept spinning for copies alone.
    pub(crate) fn may_fill(&self, disks: Slots, settings: &Settings, now_ms: u64) -> Slots {
        let fill_ms = u64::from(settings.fill_s) * 1000;
        let is_recent = |one: &Spindle| now_ms < one.spare_since_ms + fill_ms;
        those(disks, |disk| self.disks.get(disk).is_some_and(is_recent))
    }

    pub(crate) fn wake_pending(&self) -> Slots {
        self.wake_pending
    }

    pub(crate) fn starting(&self) -> Slots {
        self.starting
    }

    pub(crate) fn waived(&self) -> Slots {
        self.waived
    }

    /// The longest of the recent spin-ups.
    pub(crate) fn spin_up_ms(&self) -> u64 {
        self.spin_up_ms
    }

    /// How long a sleep must last to pay for itself.
    pub(crate) fn worthwhile_ms(&self) -> u64 {
        WORTHWHILE_SPIN_UPS * self.spin_up_ms
    }

    /// A disk's state, and why it last woke.
    pub(crate) fn state(&self, disk: usize) -> Option<(Power, Reason)> {
        let power = if has(self.spinning, disk) {
            Power::Active
        } else if has(self.wake_pending, disk) {
            Power::Waking
        } else {
            Power::Standby
        };
        Some((power, self.disks.get(disk)?.woke_for))
    }

    pub(crate) fn ledger(&self, disk: usize) -> Option<&Ledger> {
        Some(&self.disks.get(disk)?.ledger)
    }

    pub(crate) fn ledger_mut(&mut self, disk: usize) -> Option<&mut Ledger> {
        Some(&mut self.disks.get_mut(disk)?.ledger)
    }

    /// Corrects what is known of a disk that the set did not itself start or stop.
    pub(crate) fn found(&mut self, disk: usize, spins: bool) {
        self.spinning.set(disk, spins);
    }

    pub(crate) fn request_wake(&mut self, disk: usize, reason: Reason, now_ms: u64) {
        if has(self.up(), disk) {
            return;
        }
        let worthwhile_ms = self.worthwhile_ms();
        if let Some(spindle) = self.disks.get_mut(disk) {
            let slept_ms = now_ms.saturating_sub(spindle.stopped_ms);
            let was_too_short = slept_ms < worthwhile_ms;
            spindle.backoff = match reason == Reason::Read && was_too_short {
                true => (spindle.backoff + 1).min(MAX_BACKOFF),
                false => spindle.backoff.saturating_sub(1),
            };
            spindle.woke_for = reason;
            self.wake_pending |= only(disk);
        }
    }

    /// How long ago a disk was told to start.
    pub(crate) fn starting_for_ms(&self, disk: usize, now_ms: u64) -> u64 {
        now_ms.saturating_sub(self.disks.get(disk).map_or(0, |one| one.started_ms))
    }

    pub(crate) fn became_ready(&mut self, disk: usize, now_ms: u64) {
        self.spinning |= only(disk);
        self.left_gear(only(disk), now_ms);
        let taken_ms = self.starting_for_ms(disk, now_ms);
        self.spin_up_ms = taken_ms.max(self.spin_up_ms * 3 / 4);
    }

    /// Whether [`Self::take_due_starts`] has work.
    pub(crate) fn has_due_start(&self, settings: &Settings) -> bool {
        self.wake_pending & !self.starting & !self.fenced != Slots::NONE
            && self.starting.count() < settings.max_spin_ups
    }

    /// Gives the disks that are to be told to start now, within the limit on spin-ups at once.
    pub(crate) fn take_due_starts(
        &mut self,
        failed: Slots,
        settings: &Settings,
        now_ms: u64,
    ) -> Slots {
        self.wake_pending &= !(self.spinning | failed);
        self.starting &= self.wake_pending;
        let before = self.starting;
        let room = settings.max_spin_ups.saturating_sub(before.count());
        for disk in each(self.wake_pending & !before & !self.fenced).take(room as usize) {
            self.starting |= only(disk);
            if let Some(spindle) = self.disks.get_mut(disk) {
                spindle.started_ms = now_ms;
            }
        }
        self.starting & !before
    }

    /// How often each of these disks may still be stopped today.
    pub(crate) fn cycles_left(&self, disks: Slots, settings: &Settings, unix_s: u64) -> u32 {
        let ledgers = each(disks).filter_map(|disk| self.ledger(disk));
        let most = ledgers.map(|ledger| ledger.cycles_today(unix_s)).max();
        settings.cycle_budget().saturating_sub(most.unwrap_or(0))
    }

    /// Those of these disks that neither linger nor have spent their cycles.
    pub(crate) fn may_stop(
        &self,
        disks: Slots,
        settings: &Settings,
        now_ms: u64,
        unix_s: u64,
    ) -> Slots {
        those(disks, |disk| {
            let lingers = self
                .disks
                .get(disk)
                .is_some_and(|one| now_ms < one.linger_ms);
            has(self.waived, disk)
                || (!lingers && self.cycles_left(only(disk), settings, unix_s) > 0)
        })
    }

    /// Counts a stop ahead of time, while the disks can still store the count.
    pub(crate) fn charge_cycle(&mut self, disks: Slots, now_ms: u64, unix_s: u64) {
        for (disk, spindle) in self.disks.iter_mut().enumerate() {
            if has(disks, disk) {
                spindle.ledger.charge_cycle(unix_s);
                spindle.stopped_ms = now_ms;
            }
        }
    }

    pub(crate) fn stopped(&mut self, disks: Slots) {
        self.spinning &= !disks;
        self.waived &= !disks;
    }

    /// Lets exactly these disks stop whatever the budget says.
    pub(crate) fn waive(&mut self, disks: Slots) {
        self.waived = disks;
    }

    /// Keeps a disk spinning for a while after a read.
    pub(crate) fn linger(&mut self, disk: usize, settings: &Settings, now_ms: u64) {
        if let Some(spindle) = self.disks.get_mut(disk) {
            spindle.linger_ms = now_ms + ((u64::from(settings.linger_s) * 1000) << spindle.backoff);
        }
    }

    pub(crate) fn end_lingering(&mut self, disk: usize) {
        if let Some(spindle) = self.disks.get_mut(disk) {
            spindle.linger_ms = 0;
        }
    }

    pub(crate) fn is_parked(&self) -> bool {
        self.parking == Parking::Parked
    }

    /// Whether every member is held: from parking until the lowest gear's disks spin again.
    pub(crate) fn holds_all(&self) -> bool {
        self.parking != Parking::Off
    }

    pub(crate) fn park(&mut self) {
        self.parking = Parking::Parked;
    }

    /// Tells whether the set was parked.
    pub(crate) fn unpark(&mut self) -> bool {
        let was_parked = self.is_parked();
        if was_parked {
            self.parking = Parking::Ending;
        }
        was_parked
    }

    /// Tells whether parking has just ended, which it does once the `needed` disks spin.
    pub(crate) fn finish_unparking(&mut self, needed: Slots) -> bool {
        let ends = self.parking == Parking::Ending && needed & !self.spinning == Slots::NONE;
        if ends {
            self.parking = Parking::Off;
        }
        ends
    }

    pub(crate) fn account_time(&mut self, working: Slots, elapsed_ms: u64) {
        for (disk, spindle) in self.disks.iter_mut().enumerate() {
            let total_ms = if has(self.spinning, disk) {
                &mut spindle.ledger.active_ms
            } else if has(self.starting, disk) {
                &mut spindle.ledger.waking_ms
            } else {
                &mut spindle.ledger.standby_ms
            };
            if has(working, disk) {
                *total_ms = total_ms.saturating_add(elapsed_ms);
            }
        }
    }
}
