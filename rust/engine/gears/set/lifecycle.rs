// SPDX-License-Identifier: GPL-2.0

//! Assembly, crash recovery, suspend and the clean stop.

use super::super::address::MemberOffset;
use super::super::intent_bursts::IntentBursts;
use super::super::layout::{MAX_DISKS, MAX_FRAME_BYTES};
use super::super::slots::{each, Slots};
use super::super::superblock::VERSION;
use super::super::zone::Zone;
use super::{append::Appends, buffers::Buffers, cache::Caches};
use super::{
    DiskPower, HotZone, Journal, Leases, Membership, Meter, ReadCache, Replicas, ShiftState,
    TailCache, Volume, WakeLog,
};
use super::{Error, Platform, Reason, Set, Superblock, Task};
use crate::engine::common::memory::{pinned, table};

impl<P: Platform> Set<P> {
    /// Prepares a set from the result of `select`, without I/O. Its [`Set::tasks`] and [`Task::start`]
    /// come next.
    pub fn new(platform: P, state: &Superblock) -> Result<Self, Error> {
        let geometry = &state.geometry;
        let frame = platform.transfer(MAX_FRAME_BYTES as usize);
        Ok(Self {
            journal: Journal::new()?,
            recent: TailCache::new(geometry)?,
            reads: ReadCache::new(&platform, geometry)?,
            appends: Appends::new(frame.ok_or(Error::NoMemory)?),
            replicas: Replicas::new()?,
            bursts: IntentBursts::new()?,
            hot: HotZone::new()?,
            power: DiskPower::new(geometry.slots())?,
            shift: ShiftState::new(geometry.disks()),
            volume: Volume::default(),
            wakes: WakeLog::new()?,
            hints: Leases::new()?,
            meter: Meter::new()?,
            policy: pinned(Default::default()).ok_or(Error::NoMemory)?,
            routes: Default::default(),
            io: Default::default(),
            caches: Caches::new()?,
            lost: table(MAX_DISKS, Default::default).ok_or(Error::NoMemory)?,
            scrub: Default::default(),
            agenda: Default::default(),
            commits: Default::default(),
            buffers: Buffers::new(&platform, geometry)?,
            replacement: Default::default(),
            state: Membership::new(state)?,
            platform,
        })
    }

    /// Undoes [`Task::pause`].
    pub fn resume(&mut self) {
        self.shift.resume(self.platform.now_ms());
    }

    fn start_clocks(&mut self) {
        let now_ms = self.now_ms();
        for disk in each(self.all()) {
            self.take_load(disk);
            self.replicas.note_change(disk, now_ms);
        }
        self.shift.resume(now_ms);
        self.meter.start_clock(now_ms);
        self.hot.start_clock(now_ms);
        // The monitor walks a volume's file systems, and may have done so just before the stop.
        if self.state.volume.is_some() {
            self.hot.renew_wanted(now_ms);
        }
    }
}

impl<P: Platform> Task<'_, P> {
    /// Replays the journal and opens the members in top gear. Every disk must be spinning. After a
    /// selection by force, members open with whatever the journal still gives.
    pub async fn start(&mut self, forced: bool) -> Result<(), Error> {
        // Each disk has been held only to its own superblock, which need not be the one selected.
        for disk in each(self.working(self.all())) {
            if let Some(size_bytes) = self.platform.size_bytes(disk) {
                self.geometry().check_size(disk, size_bytes)?;
            }
        }
        let zone = Zone::new(self.geometry())?;
        self.restart_hot_zone(zone);
        for disk in each(self.working(self.all())) {
            self.load_ledger(disk).await;
        }
        for member in each(self.sleepers()) {
            self.recall_stale(member).await;
        }
        self.load_hot_map().await?;
        let was_whole = self.state.clean || self.state.blank;
        // The write-intent maps count for nothing after a clean stop.
        let is_tracked = self.state.tracked && !self.state.clean;
        self.state.set_tracked(is_tracked);
        self.state.set_clean(false);
        self.state.set_zone_kept(false);
        // A disk of the first release may have seen this epoch end. Were it to return and win, a replay
        // that was cut short would leave older records over newer ones for good. And that release
        // must not take these disks' maps for its own.
        if self.working(self.state.journalled) != Slots::NONE || self.state.version < VERSION {
            self.commit(self.all()).await;
        }
        self.reset_tracking().await;
        if is_tracked && !self.state.tracked {
            self.commit(self.all()).await;
        }
        let recovered = self.recover(self.all(), forced).await;
        self.salvage_lost().await;
        let is_unusable = |set: &Set<P>| match forced {
            true => set.working(set.geometry().members()) == Slots::NONE,
            false => set.state.is_too_many(set.state.failed),
        };
        if !is_unusable(self) {
            self.commit(self.all()).await;
        }
        if is_unusable(self) {
            let tolerance = self.state.tolerance();
            return recovered.and(Err(Error::TooManyFailures { tolerance }));
        }
        self.checkpoint(self.all()).await;
        if !was_whole || each(self.guarded()).any(|member| !self.stale(member).is_empty()) {
            self.begin_building();
        }
        self.start_clocks();
        self.agenda.is_running = true;
        self.reroute(Slots::ALL);
        Ok(())
    }

    /// Where nothing says what is stale, everything is.
    async fn recall_stale(&mut self, member: usize) {
        let is_recalled = match (self.state.blank, self.state.clean, self.state.tracked) {
            _ if self.is_failed(member) => false,
            (true, ..) => true,
            (_, true, _) => self.load_checkpoint(member).await.is_ok(),
            _ if self.state.zone_kept && self.geometry().is_hot() => true,
            (_, _, true) => {
                self.load_checkpoint(member).await.is_ok() && self.load_intent(member).await.is_ok()
            }
            _ => false,
        };
        match is_recalled {
            // A module that knows no list of zeroes leaves it as it was, but drops this bit.
            true if self.state.zone_kept => self.load_zeroes(member).await,
            true => {}
            false => self
                .stale(member)
                .mark(MemberOffset::START, self.geometry().member_bytes()),
        }
    }

    /// Before the system sleeps or goes down: leaves every disk spinning and every native area
    /// whole, and does no more background work. Requests are still served.
    pub async fn pause(&mut self) {
        self.shift.pause();
        self.upshift_now(Reason::Suspend).await;
        // A disk that refuses a flush has failed, and the next step records that.
        let _ = self.save_ledgers(self.all()).await;
        let _ = self.flush_journal().await;
        let _ = self.flush_disks(self.all()).await;
        self.checkpoint(self.all()).await;
    }

    /// Leaves every disk spinning and every native area whole. No request may follow, and no volume may run.
    pub async fn stop(&mut self) {
        self.shift.pause();
        self.cancel_copy();
        self.upshift_now(Reason::Stop).await;
        self.pause_members(self.all()).await;
        if self.state.has_unrecorded_failure() {
            // Or the disk could come back without the copies that the checkpoints count on.
            self.commit(self.all()).await;
        }
        let losses = self.caches.losses;
        // A checkpoint must not say that a copy was made before that is durable.
        let mut saved = self.flush_paused(self.all()).await;
        let sleepers = self.sleepers();
        self.outdate_hot(sleepers).await;
        saved = saved.and(self.save_hot_map().await);
        saved = saved.and(self.store_zeroes(sleepers).await);
        if saved.is_ok() {
            for member in each(self.working(sleepers)) {
                saved = saved.and(self.store_final_checkpoint(member).await);
            }
        }
        // A disk that fails in any of these is recorded by the commit.
        let _ = self.save_ledgers(self.all()).await;
        saved = saved.and(self.flush_paused(self.all()).await);
        // Otherwise the next assembly might take an older map for this one.
        let is_clean = saved.is_ok() && self.caches.losses == losses;
        self.state.set_clean(is_clean);
        let is_hot = self.geometry().is_hot();
        self.state.set_zone_kept(is_clean && is_hot);
        self.commit(self.all()).await;
        self.agenda.is_running = false;
    }
}
