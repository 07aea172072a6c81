// SPDX-License-Identifier: GPL-2.0

//! Starts and stops disks, and stores their ledgers.

use super::super::layout::{Place, BLOCK, LEDGER_OFFSET};
use super::super::ledger::{Ledger, Method};
use super::super::slots::{each, has, only, Slots};
use super::{on_each, part, Error, Platform, Reason, Set, SPARE};

pub(super) const WAKE_POLL_MS: u32 = 50;

impl<P: Platform> Set<P> {
    /// Chooses how a disk is stopped, and stores that on it.
    pub fn choose_method(&mut self, disk: usize, method: Method) -> Result<(), Error> {
        if !has(self.working(self.all()), disk) {
            return Err(Error::NoSuchSlot);
        }
        self.wake_now(only(disk));
        self.power.ledger_mut(disk).ok_or(Error::NoSuchSlot)?.method = method;
        self.platform.use_method(disk, method);
        self.save_ledgers(only(disk))?;
        self.flush_disks(only(disk))
    }

    pub(super) fn request_wake(&mut self, disks: Slots, reason: Reason) {
        for disk in each(self.working(disks)) {
            self.power
                .request_wake(disk, reason, self.platform.now_ms());
        }
    }

    /// Starts the disks that are wanted, and takes in those that have come up.
    pub(super) fn spin_up(&mut self) {
        let (now_ms, settings) = (self.platform.now_ms(), self.state.settings);
        for disk in each(self.power.starting()) {
            let taken_ms = self.power.starting_for_ms(disk, now_ms);
            if self.platform.is_ready(disk) {
                self.power.became_ready(disk, now_ms);
                self.changed = true;
            } else if taken_ms >= u64::from(settings.wake_timeout_s) * 1000 {
                self.platform
                    .log(format_args!("disk {disk} did not spin up"));
                self.fail(disk);
            }
        }
        let due = self
            .power
            .take_due_starts(self.state.failed, &settings, now_ms);
        each(due).for_each(|disk| self.platform.start(disk));
        if self.power.finish_unparking(self.working(self.awake())) {
            self.reroute(self.awake());
        }
    }

    /// Blocks until these disks spin or have failed.
    pub(super) fn wake_now(&mut self, disks: Slots) {
        if disks & self.awake() != Slots::NONE {
            self.unpark(Reason::Request);
        }
        self.request_wake(disks, Reason::Request);
        self.wait_until_spinning(disks);
    }

    /// As [`Self::wake_now`], for disks whose wake has been requested.
    pub(super) fn wait_until_spinning(&mut self, disks: Slots) {
        self.spin_up();
        while self.power.wake_pending() & disks != Slots::NONE {
            self.platform.sleep_ms(WAKE_POLL_MS);
            self.spin_up();
        }
    }

    /// How often each of these disks may still be stopped today.
    pub(super) fn cycles_left(&self, disks: Slots) -> u32 {
        let unix_s = self.platform.unix_s();
        self.power.cycles_left(disks, self.settings(), unix_s)
    }

    /// Stops the disks that nothing needs. Every replica must be up to date.
    pub(super) fn stop_idle(&mut self) {
        let needed = if self.power.is_parked() {
            Slots::NONE
        } else {
            self.awake()
        };
        let spare = self.power.spinning() & !needed & !self.hints.disks_up();
        // A waiting read gets its turn before its disk may stop again.
        if spare == Slots::NONE || (self.changed && self.has_waiters) {
            return;
        }
        let (now_ms, unix_s) = (self.platform.now_ms(), self.platform.unix_s());
        let idle = self.power.may_stop(spare, self.settings(), now_ms, unix_s);
        if idle == Slots::NONE {
            return;
        }
        // Any held member may have a forwarded read on its way to one of these disks.
        self.quiesce(idle | (self.all() & !self.awake()));
        self.power.charge_cycle(idle, now_ms, unix_s);
        // A bad sector under either of these costs only what it would have stored.
        let _ = self.save_ledgers(idle);
        let _ = self.save_hot_map_hourly();
        if self.flush_disks(idle).is_ok() && self.state.failed == Slots::NONE && !self.is_blocked()
        {
            each(idle).for_each(|disk| self.platform.stop(disk));
            self.power.stopped(idle);
        }
    }

    /// Holds every member, so that the lowest gear's disks can stop too.
    pub(super) fn park(&mut self) {
        let hosts = self.awake();
        self.quiesce(hosts);
        let flushed = self.flush().and_then(|()| self.flush_quiesced(hosts));
        if flushed.is_ok() {
            self.power.park();
            self.shift.set_reason(Reason::Idle);
        }
        self.reroute(hosts);
    }

    pub(super) fn unpark(&mut self, reason: Reason) {
        if self.power.unpark() {
            self.shift.set_reason(reason);
            self.request_wake(self.awake(), reason);
        }
    }

    /// Notices disks that have gone, or that others have woken.
    pub(super) fn inspect_disks(&mut self) {
        for disk in each(self.working(self.all())) {
            let asleep = !has(self.power.spinning() | self.power.wake_pending(), disk);
            if !self.platform.is_present(disk) {
                self.fail(disk);
            } else if asleep && self.platform.woke_itself(disk) {
                self.request_wake(only(disk), Reason::Outside);
                if let Some(ledger) = self.power.ledger_mut(disk) {
                    ledger.outside_wakes = ledger.outside_wakes.saturating_add(1);
                }
            }
        }
    }

    /// A flush must follow.
    pub(super) fn save_ledgers(&mut self, disks: Slots) -> Result<(), Error> {
        let mut outcome = Ok(());
        for disk in each(self.working(disks)) {
            let ledger = self.power.ledger(disk).ok_or(Error::NoSuchSlot)?;
            ledger.encode(part(&mut self.buffer, SPARE, BLOCK)?, P::crc32c);
            outcome =
                outcome.and(self.write_from(on_each(only(disk), LEDGER_OFFSET), SPARE, BLOCK));
        }
        outcome
    }

    /// A disk without a readable ledger starts a new one.
    pub(super) fn load_ledger(&mut self, disk: usize) {
        let offset = LEDGER_OFFSET;
        let read = self.read_into(Place { disk, offset }, 0, BLOCK);
        let stored = read
            .ok()
            .and_then(|()| Ledger::decode(&self.buffer, P::crc32c));
        if let Some(ledger) = self.power.ledger_mut(disk) {
            *ledger = stored.unwrap_or_default();
            ledger.age(self.platform.unix_s());
            self.platform.use_method(disk, ledger.method);
        }
    }
}
