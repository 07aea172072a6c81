// SPDX-License-Identifier: GPL-2.0

//! Copies stale regions to full replicas, while their disks spin anyway or within `fill_s`.

use super::super::address::MemberOffset;
use super::super::layout::{piece_len, Place, PIECE};
use super::super::meter::SAMPLE_MS;
use super::super::replicas::Fill;
use super::super::schedule::{command, Schedule};
use super::super::slots::{each, has, only, those, Slots};
use super::io::all_done;
use super::{stale_map, Coarse, Error, Platform, Reason, Set, Task, WINDOW};
use crate::engine::common::io::Action;
use core::mem::take;

/// For this long after a failed copy the set says so, and a sync rests.
const STALL_MS: u64 = 60_000;
const MAX_REGIONS: usize = 32;
/// What one copy takes on while users need the disks.
const BUSY_BYTES: usize = 1 << 20;
/// One copy takes at most the rate limit's worth of this long.
const PACE_MS: usize = 250;

/// A member, and an offset in it.
type Spot = (usize, MemberOffset);

/// Background work that the rate limit applies to.
#[derive(Clone, Copy)]
pub(super) enum Paced {
    Copy(Slots),
    ZeroScan(Slots),
    Scrub,
}

impl<P: Platform> Set<P> {
    /// Begins to drain the journal and refresh every replica.
    pub fn sync(&mut self) {
        self.unpark(Reason::Sync);
        self.replicas.set_syncing(true);
        self.replicas.stall_until(0);
        self.replicas.end_sync_pass();
        self.agenda.call_maintenance();
    }

    /// Keeps the disks that the gear leaves out spinning until their replicas are whole.
    pub fn fill(&mut self) {
        self.replicas.set_fill(Fill::Requested);
        self.replicas.stall_until(0);
        self.agenda.call_maintenance();
    }

    /// Has every stale region copied in the background, whenever its disk spins.
    pub(super) fn begin_building(&mut self) {
        self.replicas
            .begin_building(self.guarded(), self.state.geometry.member_bytes());
    }

    /// The members whose disks spin although their gear is not in.
    pub(super) fn woken_sleepers(&self) -> Slots {
        if self.power.holds_all() {
            Slots::NONE
        } else {
            self.power.spinning() & !self.awake()
        }
    }

    /// Those of these members that have something to copy.
    pub(super) fn unfilled(&self, members: Slots) -> Slots {
        match self.geometry().is_hot() {
            true => those(members, |member| self.hot.map().unfilled(member) > 0),
            false => members & self.replicas.sweeping(),
        }
    }

    /// Whether a disk may still be kept spinning for copies alone.
    pub(super) fn may_fill(&self, disk: usize) -> bool {
        self.power
            .may_fill(only(disk), self.settings(), self.now_ms())
            != Slots::NONE
    }

    /// The disks that are kept spinning for copies.
    pub(super) fn filling(&self) -> Slots {
        let woken = self.woken_sleepers();
        let mut allowed = self.power.may_fill(woken, self.settings(), self.now_ms());
        if let Fill::Running(members) = self.replicas.fill() {
            allowed |= members & woken;
        }
        let members = self.unfilled(allowed) | self.hot.scanning(allowed);
        members | (self.replica_hosts(members) & woken) | self.prefetching()
    }

    /// The disks that hold full replicas of these members.
    fn replica_hosts(&self, members: Slots) -> Slots {
        let geometry = self.geometry();
        let gears = geometry.gears().map(|gear| geometry.awake(gear));
        let hosts = gears
            .filter(|&awake| members & !awake != Slots::NONE)
            .last();
        hosts.filter(|_| !geometry.is_hot()).unwrap_or_default()
    }

    /// Begins or ends what [`Self::fill`] asked for. The gear is in.
    pub(super) fn review_fill(&mut self) {
        let held = self.sleepers() & !self.awake();
        match self.replicas.fill() {
            Fill::Requested if self.geometry().is_hot() => self
                .replicas
                .set_fill(Fill::Running(self.replicas.unsettled())),
            Fill::Requested => {
                self.outdate_partial(held);
                let members = those(held, |member| !self.stale(member).is_empty());
                self.replicas
                    .begin_pass(members, self.state.geometry.member_bytes());
                self.replicas.set_fill(Fill::Running(members));
                let disks = (members | self.replica_hosts(members)) & held;
                if disks != Slots::NONE {
                    self.unpark(Reason::Sync);
                }
                self.request_wake(disks, Reason::Sync);
                self.power.waive(self.power.waived() | disks);
            }
            Fill::Running(members) => {
                let members = members & held & self.power.up();
                if self.unfilled(members) == Slots::NONE {
                    self.replicas.set_fill(Fill::Off);
                }
            }
            Fill::Off => {}
        }
    }

    /// Has all that has only its lowest replica copied again.
    pub(super) fn outdate_partial(&mut self, members: Slots) {
        for member in each(members) {
            let partial = self.coarse(member, Coarse::Partial);
            self.stale(member)
                .mark_all(&partial, self.geometry().member_bytes());
            partial.clear();
        }
    }

    /// Takes stale regions of these members in turn, and gives their number.
    fn take_regions(&mut self, members: Slots, regions: &mut [Spot]) -> usize {
        let (member_end, mut count) = (self.geometry().member_end(), 0);
        let share = regions.len().div_ceil(members.count().max(1) as usize);
        let mut order = each(members & !super::first(self.replicas.turn()))
            .chain(each(members & super::first(self.replicas.turn())));
        while let Some(member) = order.next().filter(|_| count < regions.len()) {
            let stale = stale_map(&self.platform, member);
            for region in regions.iter_mut().skip(count).take(share) {
                let Some(start) = self.replicas.take_region(member, member_end, &stale) else {
                    break;
                };
                (*region, count) = ((member, start), count + 1);
            }
        }
        count
    }

    /// A member's pass has ended. If every disk that it needs spins, it goes on with part of what has
    /// only its lowest replica. Only a part, as reads of that miss until it is copied.
    fn take_up_partial(&mut self, member: usize) {
        let partial = self.coarse(member, Coarse::Partial);
        let can_copy = self.replica_hosts(only(member)) & !self.power.spinning() == Slots::NONE;
        if let Some(start) = partial.first_from(MemberOffset::START).filter(|_| can_copy) {
            let member_bytes = self.geometry().member_bytes();
            partial.unmark(start, 1);
            self.stale(member).mark(
                start,
                partial
                    .region_bytes
                    .min(member_bytes.saturating_sub(start.0)),
            );
            self.replicas.begin_pass(only(member), member_bytes);
        }
    }
}

impl<P: Platform> Task<'_, P> {
    /// Does some work if the rate limit allows. Says in how many milliseconds to call again.
    pub(super) async fn paced(&mut self, work: Paced) -> u32 {
        let began_ms = self.now_ms();
        if let Some(delay_ms) = self.replicas.delay_ms(began_ms) {
            return delay_ms.min(SAMPLE_MS.into()) as u32;
        }
        let by_rate = self.settings().sync_kib_per_s as usize * PACE_MS;
        let by_users = if self.should_yield() {
            BUSY_BYTES
        } else {
            usize::MAX
        };
        let bytes = self.window_bytes().min(by_rate).min(by_users);
        let len = match work {
            Paced::Copy(members) if self.geometry().is_hot() => self.fill_hot(members, bytes).await,
            Paced::Copy(members) => self.copy_stale(members, bytes).await,
            Paced::ZeroScan(members) => self.scan_for_zeroes(members).await,
            Paced::Scrub => self.advance_scrub().await,
        };
        // The busier users keep the disks, the longer they have them to themselves.
        let load_percent = self.policy.averages().load_percent(self.all()).min(100);
        let least_ms = match self.should_yield() {
            true => (self.now_ms() - began_ms) * (100 + load_percent) / 100,
            false => 0,
        };
        let set = &mut *self.set;
        set.replicas
            .charge(len, began_ms, least_ms, &set.state.settings);
        0
    }

    /// One step of what [`Set::sync`] began, in top gear.
    pub(super) async fn advance_sync(&mut self) -> u32 {
        let (members, member_bytes) = (self.guarded(), self.geometry().member_bytes());
        if self.geometry().is_hot() {
            if let Some(wait_ms) = self.sync_hot().await {
                return wait_ms;
            }
        } else if self.replicas.begin_sync_pass() {
            self.outdate_partial(members);
            self.replicas.begin_pass(members, member_bytes);
        }
        if self.unfilled(members) != Slots::NONE {
            return self.paced(Paced::Copy(self.unfilled(members))).await;
        }
        self.checkpoint(members).await;
        self.replicas.set_syncing(false);
        0
    }

    pub(super) fn stall(&mut self) {
        let until_ms = self.now_ms() + STALL_MS;
        self.replicas.stall_until(until_ms);
        self.replicas.end_sync_pass();
    }

    /// Copies about `bytes` of what is stale, and gives how much that was.
    async fn copy_stale(&mut self, members: Slots, bytes: usize) -> usize {
        let region_bytes = each(members)
            .map(|member| self.stale(member).region_bytes)
            .max()
            .unwrap_or(1);
        let most = self
            .replicas
            .regions_at_once(MAX_REGIONS.min((bytes as u64 / region_bytes) as usize));
        let mut regions = [Spot::default(); MAX_REGIONS];
        let count = self.take_regions(members, regions.get_mut(..most).unwrap_or(&mut []));
        let (regions, losses) = (regions.get(..count).unwrap_or(&[]), self.caches.losses);
        let mut schedule = take(&mut self.buffers.schedule);
        let outcome = self
            .copy_regions(&mut schedule, regions, region_bytes)
            .await;
        self.buffers.schedule = schedule;
        if outcome.is_err() || self.caches.losses != losses {
            regions
                .iter()
                .for_each(|&(member, start)| self.stale(member).mark(start, 1));
        }
        self.replicas.end_copy();
        match regions {
            _ if outcome.is_ok() => {}
            &[(member, start)] => {
                self.platform.log(format_args!(
                    "cannot copy member {member} at byte {}: let md repair it with a check",
                    start.0
                ));
                self.stall();
            }
            _ => self.copy_singly(regions),
        }
        if !self.replicas.is_stalled(self.now_ms()) {
            each(members & !self.replicas.sweeping())
                .for_each(|member| self.take_up_partial(member));
        }
        count * region_bytes as usize
    }

    /// Goes back over some regions, to find which of them failed.
    fn copy_singly(&mut self, regions: &[Spot]) {
        let member_bytes = self.geometry().member_bytes();
        for &(member, start) in regions.iter().rev() {
            self.replicas.seek(member, start);
            self.replicas.begin_pass(only(member), member_bytes);
        }
        self.replicas.copy_singly(regions.len());
    }

    /// A region may be larger than the window.
    async fn copy_regions(
        &mut self,
        schedule: &mut Schedule,
        regions: &[Spot],
        region_bytes: u64,
    ) -> Result<(), Error> {
        let geometry = self.state.geometry;
        let mut pieces = regions.iter().flat_map(|&(member, start)| {
            let end = geometry.member_end().min(start + region_bytes);
            start
                .steps(end, PIECE)
                .map(move |offset| (member, offset, piece_len(offset, end - offset)))
        });
        let starts = (WINDOW..WINDOW + self.window_bytes()).step_by(PIECE);
        while pieces.clone().next().is_some() {
            for (start, (member, offset, len)) in starts.clone().zip(pieces.clone()) {
                schedule.push(command(
                    Action::Read,
                    Place::native(member, offset),
                    start,
                    len,
                ));
            }
            all_done(self.run_schedule(schedule).await)?;
            for (start, (member, offset, len)) in starts.clone().zip(pieces.by_ref()) {
                self.coarse(member, Coarse::Copied).mark(offset, 1);
                for place in geometry.replicas(member, offset) {
                    // A disk of the gear may be restarting, and is waited for.
                    match has(self.power.spinning() | self.awake(), place.disk) {
                        true => schedule.push(command(Action::Write, place, start, len)),
                        false => self.coarse(member, Coarse::Partial).mark(offset, 1),
                    }
                }
            }
            let refused = self.run_schedule(schedule).await;
            self.probe(refused).await;
            all_done(refused)?;
        }
        Ok(())
    }
}
