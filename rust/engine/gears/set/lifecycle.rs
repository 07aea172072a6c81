// SPDX-License-Identifier: GPL-2.0

//! Assembly, crash recovery, suspend and the clean stop.

use super::super::slots::{each, Slots};
use super::super::zone::Zone;
use super::replay::MAX_REPLAYED;
use super::{DiskPower, HotZone, Journal, Leases, Membership, Meter, ShiftState};
use super::{Error, Platform, Reason, Set, Superblock};
use crate::engine::common::memory::table;

impl<P: Platform> Set<P> {
    /// Prepares a set from the result of `select`, without I/O. Call [`Set::start`] next.
    pub fn new(platform: P, buffer: P::Buffer, state: Superblock) -> Self {
        Self {
            platform,
            buffer,
            shift: ShiftState::new(state.geometry.disks()),
            state: Membership::new(state),
            journal: Default::default(),
            replicas: Default::default(),
            hot: Default::default(),
            power: Default::default(),
            hints: Default::default(),
            meter: Default::default(),
            policy: Default::default(),
            caches: Default::default(),
            lost: Default::default(),
            scrub: Default::default(),
            replayed: Default::default(),
            has_waiters: false,
            changed: false,
        }
    }

    /// Replays the journal and opens the members in top gear. Every disk must be spinning.
    pub fn start(&mut self) -> Result<(), Error> {
        self.start_with(false)
    }

    /// As [`Set::start`], after an selection by force. Members open with whatever the journal still gives.
    pub fn start_forced(&mut self) -> Result<(), Error> {
        self.start_with(true)
    }

    fn start_with(&mut self, forced: bool) -> Result<(), Error> {
        self.allocate()?;
        self.replicas.set_syncing(!self.state.clean);
        for disk in each(self.working(self.all())) {
            self.load_ledger(disk);
        }
        each(self.sleepers()).for_each(|member| self.recall_stale(member));
        self.load_hot_map()?;
        // The write-intent maps are about to change, and count for nothing after a clean stop.
        self.state
            .set_tracked(self.state.tracked && !self.state.clean);
        self.state.set_clean(false);
        self.reset_intents();
        if self.working(self.state.journalled) != Slots::NONE {
            // A disk of the first release may have seen this epoch end. Were it to return and win, a
            // replay that was cut short would leave older records over newer ones for good.
            self.commit(self.all());
        }
        let recovered = self.recover(self.all(), forced);
        self.salvage_lost();
        let is_unusable = |set: &Self| match forced {
            true => set.working(set.geometry().members()) == Slots::NONE,
            false => set.state.is_too_many(set.state.failed),
        };
        if !is_unusable(self) {
            self.commit(self.all());
        }
        if is_unusable(self) {
            let tolerance = self.state.tolerance();
            return recovered.and(Err(Error::TooManyFailures { tolerance }));
        }
        self.start_clocks();
        self.reroute(self.all());
        Ok(())
    }

    fn allocate(&mut self) -> Result<(), Error> {
        let slots = self.geometry().slots();
        self.journal = Journal::new()?;
        self.hot = HotZone::new(self.geometry())?;
        self.power = DiskPower::new(slots)?;
        self.hints = Leases::new()?;
        self.meter = Meter::new(slots)?;
        self.lost = table(slots, Default::default).ok_or(Error::NoMemory)?;
        self.replayed = table(MAX_REPLAYED, Default::default).ok_or(Error::NoMemory)?;
        self.restart_hot_zone(Zone::new(self.geometry())?);
        Ok(())
    }

    fn start_clocks(&mut self) {
        let now_ms = self.platform.now_ms();
        for disk in each(self.all()) {
            self.take_load(disk);
        }
        self.shift.resume(now_ms);
        self.meter.start_clock(now_ms);
        self.hot.start_clock(now_ms);
    }

    /// Where nothing says what is stale, everything is.
    fn recall_stale(&mut self, member: usize) {
        let recalled = match (self.state.clean, self.state.tracked) {
            _ if self.is_failed(member) => Err(Error::Io),
            (true, _) => self.load_stale_map(member),
            (false, true) => self.load_intent(member),
            (false, false) => Err(Error::Io),
        };
        if recalled.is_err() {
            self.stale(member).mark(0, self.geometry().member_bytes());
        }
    }

    /// Before the system sleeps or goes down: leaves every disk spinning and every native area
    /// whole, and does no more background work. Requests are still served.
    pub fn pause(&mut self) {
        self.shift.pause();
        self.upshift_now(Reason::Suspend);
        self.abandon_sweep();
        // A disk that refuses a flush has failed, and the next step records that.
        let _ = self.save_ledgers(self.all());
        let _ = self.flush_disks(self.all());
    }

    /// Undoes [`Set::pause`].
    pub fn resume(&mut self) {
        self.shift.resume(self.platform.now_ms());
    }

    /// Leaves every disk spinning and every native area whole. No request may follow.
    pub fn stop(&mut self) {
        self.upshift_now(Reason::Stop);
        self.abandon_sweep();
        self.quiesce(self.all());
        let losses = self.caches.losses;
        let mut saved = self.save_hot_map();
        for member in each(self.working(self.sleepers())) {
            saved = saved.and(self.save_stale_map(member));
        }
        // A disk that fails in any of these is recorded by the commit.
        let _ = self.save_ledgers(self.all());
        saved = saved.and(self.flush_quiesced(self.all()));
        // Otherwise the next assembly might take an older map for this one.
        self.state
            .set_clean(saved.is_ok() && self.caches.losses == losses);
        self.commit(self.all());
    }
}
