// SPDX-License-Identifier: GPL-2.0

//! Starts and stops disks, within the limits on spin-ups and on cycles.

use super::super::layout::{Place, BLOCK, LEDGER_OFFSET};
use super::super::ledger::{Ledger, Method};
use super::super::slots::{bit, each, has, those};
use super::{on_each, part, Error, Platform, Reason, Set, SPARE};

pub(super) const WAKE_POLL_MS: u32 = 50;
/// What a spin-up is taken to need until one has been timed.
pub(super) const ASSUMED_SPIN_UP_MS: u64 = 15_000;
/// A sleep pays for itself if it lasts as long as this many spin-ups.
const WORTHWHILE_SPIN_UPS: u64 = 8;
const MAX_REGRETS: u32 = 4;

#[derive(Default)]
pub(super) struct Spindles {
    /// Ready for I/O.
    pub(super) spinning: u64,
    /// Needed, but not yet ready.
    pub(super) called: u64,
    /// Those of `called` that have been told to start.
    starting: u64,
    /// To be stopped on the administrator's word, whatever the budget says.
    pub(super) waived: u64,
    /// The lowest gear's disks may sleep too.
    pub(super) parked: bool,
    /// Every member is held, from parking until those disks spin again.
    pub(super) closed: bool,
    pub(super) spin_up_ms: u64,
}

impl<P: Platform> Set<P> {
    /// Chooses how a disk is stopped, and stores that on it.
    pub fn choose_method(&mut self, disk: usize, method: Method) -> Result<(), Error> {
        if !has(self.working(self.all()), disk) {
            return Err(Error::NoSuchSlot);
        }
        self.wake_now(bit(disk));
        self.disks
            .get_mut(disk)
            .ok_or(Error::NoSuchSlot)?
            .ledger
            .method = method;
        self.platform.use_method(disk, method);
        self.save_ledgers(bit(disk))?;
        self.flush_disks(bit(disk))
    }

    /// Asks for a disk to spin.
    pub(super) fn call(&mut self, disk: usize, reason: Reason) {
        if has(
            self.spindles.spinning | self.spindles.called | self.state.failed,
            disk,
        ) {
            return;
        }
        if let Some(known) = self.disks.get_mut(disk) {
            let slept_ms = self.platform.now_ms().saturating_sub(known.stopped_ms);
            known.regrets = match reason == "read"
                && slept_ms < WORTHWHILE_SPIN_UPS * self.spindles.spin_up_ms
            {
                true => (known.regrets + 1).min(MAX_REGRETS),
                false => known.regrets.saturating_sub(1),
            };
            known.woke_for = reason;
            self.spindles.called |= bit(disk);
        }
    }

    /// Starts the disks that are called for, and takes in those that have come up.
    pub(super) fn spin_up(&mut self) {
        let now_ms = self.platform.now_ms();
        let settings = self.state.settings;
        for disk in each(self.spindles.starting) {
            let started_ms = self.disks.get(disk).map_or(0, |known| known.started_ms);
            let taken_ms = now_ms.saturating_sub(started_ms);
            if self.platform.is_ready(disk) {
                self.spindles.spinning |= bit(disk);
                self.spindles.spin_up_ms = taken_ms.max(self.spindles.spin_up_ms * 3 / 4);
                self.changed = true;
            } else if taken_ms >= u64::from(settings.wake_timeout_s) * 1000 {
                self.platform
                    .log(format_args!("disk {disk} did not spin up"));
                self.fail(disk);
            }
        }
        self.spindles.called &= !(self.spindles.spinning | self.state.failed);
        self.spindles.starting &= self.spindles.called;
        let room = settings
            .max_spin_ups
            .saturating_sub(self.spindles.starting.count_ones());
        for disk in each(self.spindles.called & !self.spindles.starting).take(room as usize) {
            self.platform.start(disk);
            self.spindles.starting |= bit(disk);
            if let Some(known) = self.disks.get_mut(disk) {
                known.started_ms = now_ms;
            }
        }
        let hosts_spin = self.working(self.awake()) & !self.spindles.spinning == 0;
        if self.spindles.closed && !self.spindles.parked && hosts_spin {
            self.spindles.closed = false;
            self.reroute(self.awake());
        }
    }

    /// Blocks until these disks spin or have failed.
    pub(super) fn wake_now(&mut self, disks: u64) {
        if disks & self.awake() != 0 {
            self.unpark("request");
        }
        each(disks).for_each(|disk| self.call(disk, "request"));
        self.wait_until_spinning(disks);
    }

    /// As [`Self::wake_now`], for disks that have been called.
    pub(super) fn wait_until_spinning(&mut self, disks: u64) {
        self.spin_up();
        while self.spindles.called & disks != 0 {
            self.platform.sleep_ms(WAKE_POLL_MS);
            self.spin_up();
        }
    }

    /// How often each of these disks may still be stopped today.
    pub(super) fn cycles_left(&self, disks: u64) -> u32 {
        let unix_s = self.platform.unix_s();
        let spent = each(disks).filter_map(|disk| self.disks.get(disk));
        let most = spent.map(|known| known.ledger.cycles_today(unix_s)).max();
        self.state
            .settings
            .cycle_budget()
            .saturating_sub(most.unwrap_or(0))
    }

    /// Stops the disks that nothing needs. Every replica must be up to date.
    pub(super) fn stop_idle(&mut self) {
        let needed = if self.spindles.parked {
            0
        } else {
            self.awake()
        };
        let spare = self.spindles.spinning & !needed & !self.hints.up;
        // A waiting read gets its turn before its disk may stop again.
        if spare == 0 || (self.changed && self.course.awaited) {
            return;
        }
        let (now_ms, unix_s) = (self.platform.now_ms(), self.platform.unix_s());
        let idle = those(spare, |disk| {
            let lingers = self
                .disks
                .get(disk)
                .is_some_and(|known| now_ms < known.linger_ms);
            has(self.spindles.waived, disk) || (!lingers && self.cycles_left(bit(disk)) > 0)
        });
        if idle == 0 {
            return;
        }
        // Any held member may have a forwarded read on its way to one of these disks.
        self.quiesce(idle | (self.all() & !self.awake()));
        for (disk, known) in self.disks.iter_mut().enumerate() {
            if has(idle, disk) {
                known.ledger.charge_cycle(unix_s);
                known.stopped_ms = now_ms;
            }
        }
        // A bad sector under either of these costs only what it would have stored.
        let _ = self.save_ledgers(idle);
        let _ = self.save_hot_map_hourly();
        if self.flush_disks(idle).is_ok() && self.state.failed == 0 && !self.is_blocked() {
            each(idle).for_each(|disk| self.platform.stop(disk));
            self.spindles.spinning &= !idle;
            self.spindles.waived &= !idle;
        }
    }

    /// Holds every member, so that the lowest gear's disks can stop too.
    pub(super) fn park(&mut self) {
        let hosts = self.awake();
        self.quiesce(hosts);
        let flushed = self.flush().and_then(|()| self.flush_quiesced(hosts));
        if flushed.is_ok() {
            (self.spindles.parked, self.spindles.closed) = (true, true);
            self.course.reason = "idle";
        }
        self.reroute(hosts);
    }

    pub(super) fn unpark(&mut self, reason: Reason) {
        if core::mem::take(&mut self.spindles.parked) {
            self.course.reason = reason;
            each(self.awake()).for_each(|disk| self.call(disk, reason));
        }
    }

    /// Notices disks that have gone, or that others have woken.
    pub(super) fn inspect_disks(&mut self) {
        for disk in each(self.working(self.all())) {
            let asleep = !has(self.spindles.spinning | self.spindles.called, disk);
            if !self.platform.is_present(disk) {
                self.fail(disk);
            } else if asleep && self.platform.woke_itself(disk) {
                self.call(disk, "outside");
                if let Some(known) = self.disks.get_mut(disk) {
                    known.ledger.outside_wakes = known.ledger.outside_wakes.saturating_add(1);
                }
            }
        }
    }

    pub(super) fn account_time(&mut self, elapsed_ms: u64) {
        for (disk, known) in self.disks.iter_mut().enumerate() {
            let total_ms = if has(self.spindles.spinning, disk) {
                &mut known.ledger.active_ms
            } else if has(self.spindles.starting, disk) {
                &mut known.ledger.waking_ms
            } else {
                &mut known.ledger.standby_ms
            };
            if !has(self.state.failed, disk) {
                *total_ms = total_ms.saturating_add(elapsed_ms);
            }
        }
    }

    /// A flush must follow.
    pub(super) fn save_ledgers(&mut self, disks: u64) -> Result<(), Error> {
        let mut outcome = Ok(());
        for disk in each(self.working(disks)) {
            let known = self.disks.get(disk).ok_or(Error::NoSuchSlot)?;
            known
                .ledger
                .encode(part(&mut self.buffer, SPARE, BLOCK)?, P::crc32c);
            outcome = outcome.and(self.write_from(on_each(bit(disk), LEDGER_OFFSET), SPARE, BLOCK));
        }
        outcome
    }

    /// A disk without a readable ledger starts a new one.
    pub(super) fn load_ledger(&mut self, disk: usize) {
        let read = self.read_into(
            Place {
                disk,
                offset: LEDGER_OFFSET,
            },
            0,
            BLOCK,
        );
        let stored = read
            .ok()
            .and_then(|()| Ledger::decode(&self.buffer, P::crc32c));
        if let Some(known) = self.disks.get_mut(disk) {
            known.ledger = stored.unwrap_or_default();
            known.ledger.age(self.platform.unix_s());
            self.platform.use_method(disk, known.ledger.method);
        }
    }
}
