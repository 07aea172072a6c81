// SPDX-License-Identifier: GPL-2.0

//! Flushes, and what follows when a disk fails one or restarts, and so may have lost its cache.
//!
//! The set makes its own writes again. It cannot do that for md's, so md gets the error of a failed
//! flush, and a restart fails the member.

use super::super::layout::MAX_DISKS;
use super::super::slots::{each, has, only, those, Slots};
use super::io::all_done;
use super::{Error, Platform, Reason, Set, Task};
use crate::engine::common::io::Command;
use crate::engine::common::memory::{table, Table};

/// A disk that loses its cache this often under one piece of work has failed.
pub(super) const ATTEMPTS: u32 = 4;

#[derive(Default)]
pub(super) struct Caches {
    /// The disks that may have a write of our own in their caches.
    unflushed: Slots,
    /// Those of them that have one which no flush in flight covers.
    uncovered: Slots,
    /// The disks that have failed a flush. Our writes to them carry FUA, which also shows the bad
    /// sector that a drive fails a flush for.
    pub(super) write_through: Slots,
    /// A disk has one flush of ours at a time, as one that succeeds would hide one that failed.
    flushing: Slots,
    /// The disks of the task that has waited longest to flush.
    next_flush: Option<Slots>,
    /// Rises whenever a disk may have lost such a write. Work that spans a rise must be done again.
    pub(super) losses: u64,
    /// Rises with each restart.
    pub(super) restarts: u64,
    /// For each disk, the values that those two had when it last raised them.
    raised: Table<(u64, u64)>,
    /// The disks that a task is asking about, or restarting.
    restarting: Slots,
    /// The members that are held after a restart, until the failed requests that it explains are served.
    pub(super) restarted: Slots,
}

impl Caches {
    pub(super) fn new() -> Result<Self, Error> {
        let raised = table(MAX_DISKS, || (0, 0)).ok_or(Error::NoMemory)?;
        Ok(Self {
            raised,
            ..Self::default()
        })
    }

    /// Call it when a write begins, and again when it ends.
    pub(super) fn wrote(&mut self, disks: Slots) {
        self.unflushed |= disks;
        self.uncovered |= disks;
    }

    pub(super) fn unflushed(&self) -> Slots {
        self.unflushed
    }

    pub(super) fn is_restarting(&self, disk: usize) -> bool {
        has(self.restarting, disk)
    }

    /// Whether a disk has raised `losses` since that had this value.
    pub(super) fn has_lost_since(&self, disk: usize, losses: u64) -> bool {
        self.raised
            .get(disk)
            .is_some_and(|raised| raised.0 > losses)
    }

    /// Takes these disks' flush locks, if they are free and no task that has waited longer can have its own.
    fn lock_flushes(&mut self, disks: Slots, is_next: &mut bool) -> bool {
        let is_free = |disks| self.flushing & disks == Slots::NONE;
        let next = self.next_flush.filter(|_| !*is_next);
        let defers = next.is_some_and(|next| next & disks != Slots::NONE && is_free(next));
        if defers || !is_free(disks) {
            *is_next |= self.next_flush.is_none();
            self.next_flush.get_or_insert(disks);
            return false;
        }
        self.next_flush = next;
        self.flushing |= disks;
        true
    }
}

impl<P: Platform> Set<P> {
    /// Whether a disk's cache may hold a write that md was told had completed.
    pub(super) fn has_unflushed_requests(&self, disk: usize) -> bool {
        self.gates(only(disk))
            .any(|gate| gate.cache.has_unflushed())
    }

    /// A disk has failed a flush, and may have dropped any part of its cache. md goes on with such a
    /// disk, so the set does too.
    fn distrust_cache(&mut self, disk: usize) {
        if !has(self.caches.write_through | self.state.failed, disk) {
            self.platform
                .log(format_args!("disk {disk} has refused a flush"));
        }
        self.caches.write_through |= only(disk);
        self.doubt_cache(disk);
    }

    /// The part of that which cannot wait until the disk has said why it failed.
    pub(super) fn doubt_cache(&mut self, disk: usize) {
        // Its replicas may have been copied from what it dropped.
        self.outdate_recent_replicas(only(disk));
        self.redo_own_writes(disk);
    }

    /// A flush of ours has failed. One of md's must not succeed next, and hide that.
    pub(super) fn owe_flush_error(&self, disk: usize) {
        let at_stake = self
            .gates(only(disk))
            .filter(|gate| gate.cache.has_unflushed());
        at_stake.for_each(|gate| _ = gate.owe_flush_error(true));
    }

    /// The same, for a flush that was not ours. One of ours may have succeeded since, and proves nothing.
    pub(super) fn distrust_flushed_cache(&mut self, disk: usize) {
        self.caches.unflushed |= only(disk) & !self.caches.write_through;
        self.distrust_cache(disk);
    }

    /// Call it before each further attempt at work that must be done again after a loss, with the
    /// count of losses when the last one began. It fails the disks that keep the work from ever ending.
    pub(super) fn begin_attempt(&mut self, attempt: u32, losses: u64) {
        let lossy = those(self.all(), |disk| self.caches.has_lost_since(disk, losses));
        if attempt >= ATTEMPTS {
            each(lossy).for_each(|disk| self.fail(disk));
        }
    }

    /// Sees to it that our own writes that a disk has not flushed are made again.
    fn redo_own_writes(&mut self, disk: usize) {
        let had_any = has(self.working(self.caches.unflushed), disk);
        self.caches.unflushed &= !only(disk);
        if had_any {
            self.platform.log(format_args!(
                "disk {disk} may have lost copies: making them again"
            ));
            self.caches.losses += 1;
            if let Some(raised) = self.caches.raised.get_mut(disk) {
                raised.0 = self.caches.losses;
            }
            // The drain takes each record from a mirror that still has it.
            self.block(Reason::Restart);
            self.outdate_recent_replicas(self.all());
            self.hot.invalidate_all();
        }
    }

    /// For another disk in the slot.
    pub(super) fn trust_cache(&mut self, disk: usize) {
        self.caches.write_through &= !only(disk);
        self.caches.unflushed &= !only(disk);
        if let Some(gate) = self.platform.gate(disk) {
            gate.cache.reset();
            gate.owe_flush_error(false);
        }
    }
}

impl<P: Platform> Task<'_, P> {
    /// Makes our own writes durable. Fails if a disk has failed, or has lost one of them.
    pub(super) async fn flush_disks(&mut self, disks: Slots) -> Result<(), Error> {
        self.flush_and_probe(disks).await.map(drop)
    }

    /// Flushes md's writes to a member too, whose other requests may be in flight.
    pub(super) async fn flush_member(&mut self, member: usize) -> Result<(), Error> {
        all_done(self.flush_and_probe(only(member)).await?)
    }

    /// The same, for paused members. It also fails if one has a failed flush that is yet to be served.
    pub(super) async fn flush_paused(&mut self, disks: Slots) -> Result<(), Error> {
        self.flush_disks(disks).await?;
        all_done(those(self.working(disks), |disk| {
            self.has_unflushed_requests(disk)
        }))
    }

    async fn flush_and_probe(&mut self, disks: Slots) -> Result<Slots, Error> {
        let (disks, losses) = (self.working(disks), self.caches.losses);
        let refused = self.try_flush(disks).await;
        self.probe(refused).await;
        let has_lost = each(disks).any(|disk| self.caches.has_lost_since(disk, losses));
        (self.working(disks) == disks && !has_lost)
            .then_some(refused)
            .ok_or(Error::Io)
    }

    async fn lock_flushes(&mut self, disks: Slots) {
        let mut is_next = false;
        self.until(|set| set.caches.lock_flushes(disks, &mut is_next))
            .await;
    }

    /// Gives the disks that refused, and did not need a restart.
    pub(super) async fn try_flush(&mut self, disks: Slots) -> Slots {
        let disks = self.working(disks);
        self.lock_flushes(disks).await;
        let held = self.send_flushes(disks).await;
        // A restart leaves the cache empty.
        let refused = held & !self.restart(held).await;
        each(refused).for_each(|disk| self.distrust_cache(disk));
        self.pass_flush_error_on(held, refused).await;
        refused
    }

    /// As if [`Self::try_flush`] had been refused.
    pub(super) async fn note_refused_flush(&mut self, disk: usize) {
        self.owe_flush_error(disk);
        self.distrust_flushed_cache(disk);
        self.lock_flushes(only(disk)).await;
        self.pass_flush_error_on(only(disk), only(disk)).await;
    }

    /// md will meet an error that lasts. One that does not was meant for md too. It gives up the
    /// flush locks that are `held`.
    async fn pass_flush_error_on(&mut self, held: Slots, refused: Slots) {
        let at_stake = those(self.working(refused), |disk| {
            self.has_unflushed_requests(disk)
        });
        self.caches.flushing &= !held | at_stake;
        let lasting = self.send_flushes(at_stake).await;
        self.gates(lasting)
            .for_each(|gate| _ = gate.owe_flush_error(false));
        self.caches.flushing &= !lasting;
    }

    /// The caller has the disks' flush locks. It keeps those of the disks that this gives, which refused.
    async fn send_flushes(&mut self, disks: Slots) -> Slots {
        if disks == Slots::NONE {
            return disks;
        }
        self.wait_until_spinning(disks, Reason::Request).await;
        let sent = self.working(disks);
        self.gates(sent)
            .for_each(|gate| gate.cache.flush_sent(true));
        let covered = those(sent, |disk| !self.io.is_writing(disk));
        self.caches.uncovered &= !covered;
        let ended = |set: &mut Set<P>, disk, ok: bool| {
            if !ok {
                set.owe_flush_error(disk);
                set.doubt_cache(disk);
            }
            set.gates(only(disk))
                .for_each(|gate| gate.cache.flush_ended(ok));
            if ok {
                set.caches.unflushed &= !only(disk) | set.caches.uncovered;
                set.caches.flushing &= !only(disk);
            }
        };
        self.transfer(each(disks).map(Command::flush), ended).await
    }

    /// Waits for md's flushes to these disks, and deals with any that failed. Call it after a flush
    /// of our own, before giving up the means to make our writes again.
    pub(super) async fn await_md_flushes(&mut self, disks: Slots) {
        let flushing = |set: &Set<P>, disks| {
            those(set.working(disks), |disk| {
                set.gates(only(disk)).any(|gate| gate.cache.is_flushing())
            })
        };
        let busy = flushing(self, disks);
        if busy == Slots::NONE {
            return;
        }
        self.pause_members(busy).await;
        self.lock_flushes(busy).await;
        let failed = flushing(self, busy & !self.caches.restarted);
        each(failed).for_each(|disk| self.distrust_flushed_cache(disk));
        self.caches.flushing &= !busy;
        self.resume_members(busy);
    }

    /// After these disks failed the task's last I/O: starts those that say that they are stopped, and
    /// gives those that work again. Whatever stopped one may have cut its power.
    pub(super) async fn restart(&mut self, disks: Slots) -> Slots {
        let mut restarted = Slots::NONE;
        for disk in each(disks) {
            self.until(|set| !set.caches.is_restarting(disk)).await;
            // Another task may have met the same error first.
            let is_done = self
                .caches
                .raised
                .get(disk)
                .is_some_and(|raised| raised.1 > self.restarts);
            if !is_done && !self.is_failed(disk) {
                self.caches.restarting |= only(disk);
                restarted.set(disk, self.restart_if_stopped(disk).await);
                self.caches.restarting &= !only(disk);
                self.call_member(disk);
            }
            restarted |= if is_done { only(disk) } else { Slots::NONE };
        }
        self.working(restarted)
    }

    async fn restart_if_stopped(&mut self, disk: usize) -> bool {
        self.platform.ask_if_stopped(disk);
        self.poll_until(|set| set.platform.is_stopped(disk).is_some())
            .await;
        if self.platform.is_stopped(disk) != Some(true) {
            return false;
        }
        self.platform
            .log(format_args!("disk {disk} was found stopped"));
        // No request may reach it, and read what it has lost, once it spins again.
        self.power.found(disk, false);
        self.power.fence(only(disk));
        let member = only(disk) & self.geometry().members();
        self.caches.restarted |= member;
        self.reroute(only(disk));
        self.poll_until(|set| !set.io.is_using(disk) && !set.has_requests_on(disk))
            .await;
        if !self.platform.has_write_cache(disk) {
            self.caches.unflushed &= !only(disk);
        } else if self.has_unflushed_requests(disk) {
            // md was told that they had completed, and nothing else holds them.
            self.platform
                .log(format_args!("disk {disk} may have lost unflushed writes"));
            self.fail(disk);
        }
        self.redo_own_writes(disk);
        let caches = &mut self.caches;
        caches.restarts += 1;
        if let Some(raised) = caches.raised.get_mut(disk) {
            raised.1 = caches.restarts;
        }
        self.power.unfence(only(disk));
        self.wait_until_spinning(only(disk), Reason::Restart).await;
        true
    }
}
