// SPDX-License-Identifier: GPL-2.0

//! Assembly, crash recovery, suspend and the clean stop.

use super::super::codec::{seal, unseal};
use super::super::hint::MAX_LEASES;
use super::super::layout::{Place, BLOCK, STALE_MAP_OFFSET};
use super::super::slots::{bit, each};
use super::super::stale::{StaleMap, WORDS};
use super::power::ASSUMED_SPIN_UP_MS;
use super::replay::{Reach, MAX_REPLAYED};
use super::{on_each, part, Error, Platform, Set, Superblock, Zone};
use crate::heap::table;

const SAVED_MAP_BYTES: usize = WORDS * 8 + BLOCK;

impl<P: Platform> Set<P> {
    /// Prepares a set from the result of `elect`, without I/O. Call [`Set::start`] next.
    pub fn new(platform: P, buffer: P::Buffer, state: Superblock) -> Self {
        Self {
            platform,
            buffer,
            gear: state.geometry.disks(),
            state,
            disks: Default::default(),
            course: Default::default(),
            rise: None,
            spindles: Default::default(),
            journal: Default::default(),
            index: Default::default(),
            replayed: Default::default(),
            copier: Default::default(),
            scrub: Default::default(),
            zone: Default::default(),
            upkeep: Default::default(),
            hints: Default::default(),
            policy: Default::default(),
            samples: Default::default(),
            blocked: false,
            unrecorded_failure: false,
            changed: false,
        }
    }

    /// Replays the journal and opens the members in top gear. Every disk must be spinning.
    pub fn start(&mut self) -> Result<(), Error> {
        self.allocate()?;
        self.spindles.spinning = self.all();
        self.spindles.spin_up_ms = ASSUMED_SPIN_UP_MS;
        self.copier.syncing = !self.state.clean;
        for disk in each(self.working(self.all())) {
            self.load_ledger(disk);
        }
        each(self.sleepers()).for_each(|member| self.recall_stale(member));
        self.load_hot_map()?;
        let tracked = self.reset_intents();
        self.recover()?;
        (self.state.clean, self.state.tracked) = (false, tracked);
        self.begin_epoch();
        self.commit(self.all());
        if self.is_frozen() {
            let tolerance = self.geometry().tolerance();
            return Err(Error::TooManyFailures { tolerance });
        }
        self.start_clocks();
        self.reroute(self.all());
        Ok(())
    }

    /// Makes the native areas whole and durable.
    fn recover(&mut self) -> Result<(), Error> {
        let revivals = self.platform.revivals();
        self.journal.recovering = !self.state.clean && !self.state.drained;
        if self.journal.recovering {
            // An absent disk may have seen this epoch end. Were it to return and win, a replay that
            // was cut short would leave older records over newer ones for good.
            self.commit(self.all());
        }
        let mut position = (self.journal.recovering && !self.is_frozen()).then_some(0);
        while let Some(at) = position {
            position = self.replay(at, self.sleepers(), Reach::Recovery)?;
        }
        let failed = self.platform.flush_all(self.working(self.all()));
        self.state.incomplete |= failed;
        // The commit records them, or finds them too many.
        let _ = self.fail_all(failed);
        // Nothing is released yet, so the next assembly writes again whatever that disk dropped.
        (self.platform.revivals() == revivals)
            .then_some(())
            .ok_or(Error::Io)
    }

    fn allocate(&mut self) -> Result<(), Error> {
        self.disks = table(self.geometry().slots(), Default::default).ok_or(Error::NoMemory)?;
        self.replayed = table(MAX_REPLAYED, Default::default).ok_or(Error::NoMemory)?;
        self.hints.leases = table(MAX_LEASES, || None).ok_or(Error::NoMemory)?;
        self.zone = Zone::new(self.geometry())?;
        self.forget_zeroes();
        Ok(())
    }

    fn start_clocks(&mut self) {
        let now_ms = self.platform.now_ms();
        for disk in each(self.all()) {
            self.take_load(disk);
        }
        (self.course.wanted, self.course.announced) = (self.top(), self.top());
        self.course.reason = "start";
        self.course.shifted_ms = now_ms;
        self.samples.taken_ms = now_ms;
        self.upkeep.cooled_ms = now_ms;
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
        self.course.paused = true;
        self.rise_now("suspend");
        self.abandon_sweep();
        // A disk that refuses has failed, and the next step records that.
        let _ = self.save_ledgers(self.all());
    }

    /// Undoes [`Set::pause`].
    pub fn resume(&mut self) {
        self.course.paused = false;
        self.course.shifted_ms = self.platform.now_ms();
    }

    /// Leaves every disk spinning and every native area whole. No request may follow.
    pub fn stop(&mut self) {
        self.rise_now("stop");
        self.abandon_sweep();
        self.quiesce(self.all());
        if self.is_frozen() {
            return;
        }
        // A disk that fails in any of these is recorded by the commit.
        for member in each(self.working(self.sleepers())) {
            let _ = self.save_stale_map(member);
        }
        let _ = self.save_hot_map();
        let _ = self.save_ledgers(self.all());
        let _ = self.flush_disks(self.all());
        self.state.clean = true;
        self.commit(self.all());
    }

    fn save_stale_map(&mut self, member: usize) -> Result<(), Error> {
        let geometry = self.state.geometry;
        let stale = StaleMap::over(self.platform.stale_words(member), geometry.member_bytes());
        seal(
            part(&mut self.buffer, 0, SAVED_MAP_BYTES)?,
            P::crc32c,
            |out| {
                (0..WORDS).for_each(|at| out.u64(stale.coarse_word(at, geometry.region_bytes())));
            },
        );
        self.write_from(on_each(bit(member), STALE_MAP_OFFSET), 0, SAVED_MAP_BYTES)
    }

    fn load_stale_map(&mut self, member: usize) -> Result<(), Error> {
        self.read_into(
            Place {
                disk: member,
                offset: STALE_MAP_OFFSET,
            },
            0,
            SAVED_MAP_BYTES,
        )?;
        let saved = self.buffer.get(..SAVED_MAP_BYTES).ok_or(Error::NoMemory)?;
        let mut input = unseal(saved, P::crc32c).ok_or(Error::Io)?;
        let (stale, geometry) = (self.stale(member), self.geometry());
        for at in 0..WORDS {
            stale.mark_coarse(
                at,
                input.u64(),
                geometry.region_bytes(),
                geometry.member_bytes(),
            );
        }
        Ok(())
    }
}
