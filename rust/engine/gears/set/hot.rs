// SPDX-License-Identifier: GPL-2.0

//! Fills the hot zone, and scans for zeroes, while a sleeper's disk spins for a miss.
//!
//! A disk whose member is off the direct route does not change, so a copy of it cannot race with a
//! write. A sync also copies from direct members. Their writes mark the stale map, and what that marks
//! is dropped from the zone before the member leaves the direct route.

use super::super::address::MemberOffset;
use super::super::hot_zone::{Admission, Hit};
use super::super::layout::Place;
use super::super::schedule::{command, Schedule};
use super::super::slots::{each, has, Slots};
use super::super::zone::{extent_start, Extent, EXTENT};
use super::fill::Paced;
use super::io::all_done;
use super::locate::Location;
use super::{part, stale_map, Error, Platform, Route, Set, Task, WINDOW};
use crate::engine::common::io::Action;

const MAX_FILLS: usize = 128;

impl<P: Platform> Set<P> {
    pub(super) fn locate_hot(
        &self,
        member: usize,
        offset: MemberOffset,
        len: u64,
    ) -> (Location, u64) {
        // A disk that is being drained changes under its replicas.
        if has(
            (self.upshifting() & self.power.spinning()) | self.opened(),
            member,
        ) {
            return (self.own_disk(member, offset), len);
        }
        let (hit, run) = self.hot.look_up(member, offset, len, self.geometry());
        let location = match hit {
            Hit::Zeroes => Location::Zeroes,
            Hit::Replica(place) if has(self.power.ready(), place.disk) => Location::Replica(place),
            Hit::Replica(_) | Hit::Miss => self.own_disk(member, offset),
        };
        (location, run)
    }

    /// Nothing enters while a member settles, or that might never end.
    fn admission(&self, member: usize) -> Admission {
        if self.hints.holds_top_for_md() || has(self.replicas.unsettled(), member) {
            Admission::None
        } else if has(self.woken_sleepers(), member) && !self.may_fill(member) {
            Admission::Sampled
        } else {
            Admission::All
        }
    }

    /// Counts a request towards its extents' popularity.
    pub(super) fn note_use(&mut self, member: usize, offset: MemberOffset, len: u64, reads: bool) {
        if self.geometry().is_hot() && len > 0 {
            let (admission, now_ms) = (self.admission(member), self.now_ms());
            self.hot
                .note_use(member, offset..offset + len, reads, admission, now_ms);
        }
    }

    pub(super) fn read_ahead(&mut self, member: usize, offset: MemberOffset, len: u64) {
        let admission = self.admission(member);
        if admission == Admission::All
            || (admission == Admission::Sampled && !self.hot.map().is_full())
        {
            self.hot.read_ahead(member, offset, len);
        }
    }

    /// How much parity a stripe has, if a volume shows the array's shape.
    fn parity_bytes(&self) -> u64 {
        let parities = match self.state.level {
            4 | 5 => 1,
            6 => 2,
            _ => 0,
        };
        self.platform.chunk_bytes() * parities
    }

    /// Takes in the direct requests since the last call, and lets old popularity fade.
    pub(super) fn read_access_logs(&mut self, now_ms: u64) {
        if !self.geometry().is_hot() {
            return;
        }
        self.hot.set_parity_bytes(self.parity_bytes());
        for member in each(self.sleepers() & self.awake()) {
            let gate = self.platform.gate(member);
            for at in gate.map_or(0..0, |gate| gate.take_accesses()) {
                let access = self.platform.gate(member).and_then(|gate| gate.access(at));
                if let Some((offset, len, reads)) = access {
                    // Disks that were stopped under such reads would only have to start again.
                    let is_cold = self.hot.map().find((member, offset / EXTENT)).is_none();
                    if reads && is_cold && self.volume.route() == Route::Direct {
                        self.linger(self.sleepers());
                    }
                    self.note_use(member, offset, len, reads);
                }
            }
        }
        self.hot.cool(now_ms, self.settings().warm_age_s);
    }
}

impl<P: Platform> Task<'_, P> {
    /// Forgets what these members' disks have overwritten. They are paused.
    pub(super) async fn outdate_hot(&mut self, members: Slots) {
        if !self.geometry().is_hot() {
            return;
        }
        let now_ms = self.now_ms();
        self.read_access_logs(now_ms);
        if self
            .hot
            .are_few(each(members).map(|member| self.stale(member).bytes()).sum())
        {
            for member in each(members) {
                let mut next = Some(MemberOffset::START);
                while let Some(offset) = next {
                    let set = &mut *self.set;
                    next = set.hot.invalidate_marked(
                        member,
                        &stale_map(&set.platform, member),
                        offset,
                    );
                    self.give_way().await;
                }
            }
        } else {
            for entries in self.hot.turns() {
                let set = &mut *self.set;
                set.hot.invalidate_entries(entries, members, |member| {
                    stale_map(&set.platform, member)
                });
                self.give_way().await;
            }
        }
        let set = &mut *self.set;
        each(members).for_each(|member| {
            set.hot
                .forget_stale_zeroes(member, &stale_map(&set.platform, member))
        });
    }

    /// One step of a sync, in top gear. Gives `None` at its end.
    pub(super) async fn sync_hot(&mut self) -> Option<u32> {
        let sleepers = self.sleepers();
        if self.replicas.begin_sync_pass() {
            self.pause_members(sleepers).await;
            if self.flush_paused(sleepers).await.is_ok() {
                self.outdate_hot(sleepers).await;
            }
            self.resume_members(sleepers);
            self.replicas.sync_bytes = self.hot.unfilled_bytes(sleepers);
        }
        let unfilled = self.unfilled(sleepers);
        (unfilled != Slots::NONE && self.replicas.sync_bytes > 0).then_some(())?;
        Some(self.paced(Paced::Copy(unfilled)).await)
    }

    /// Makes the map itself say what a lost cache has cost.
    pub(super) async fn sweep_doubted(&mut self) {
        while self.hot.sweep_doubted() {
            self.give_way().await;
        }
    }

    /// Gives the bytes read.
    pub(super) async fn scan_for_zeroes(&mut self, members: Slots) -> usize {
        let Some((member, start, len)) = self.hot.next_zero_scan(members) else {
            return 0;
        };
        let is_read = self
            .read_into(Place::native(member, start), WINDOW, len)
            .await
            .is_ok();
        let bytes = part(&mut self.buffer, WINDOW, len).ok().filter(|_| is_read);
        let blank = bytes.is_some_and(|bytes| bytes.iter().all(|&byte| byte == 0));
        self.hot.scanned(member, start, len, blank);
        len
    }

    /// Fills about `bytes` of these members' entries, and gives how much that was.
    pub(super) async fn fill_hot(&mut self, members: Slots, bytes: usize) -> usize {
        self.stop_keeping_zone().await;
        let most = self
            .replicas
            .regions_at_once(MAX_FILLS.min(bytes / EXTENT as usize));
        let mut fills = [(0, (0, 0)); MAX_FILLS];
        // Each disk gets a share, so that they work at once.
        let (share, mut count) = (most.div_ceil(members.count().max(1) as usize), 0);
        for member in each(members) {
            let room = fills
                .get_mut(count..most.min(count + share))
                .unwrap_or(&mut []);
            count += self.hot.map_mut().take_unfilled(member, room);
        }
        let (fills, losses) = (fills.get(..count).unwrap_or(&[]), self.caches.losses);
        let mut schedule = core::mem::take(&mut self.buffers.schedule);
        let outcome = self.copy_extents(&mut schedule, fills).await;
        self.buffers.schedule = schedule;
        for &(at, extent) in fills {
            // A request may have given the entry to another extent meanwhile.
            let is_current =
                self.hot.map().extent(at) == Some(extent) && self.caches.losses == losses;
            match outcome {
                Ok(()) if is_current => self.hot.map_mut().set_fresh(at, true),
                // The next read of it goes to its own disk, where md repairs a bad sector.
                Err(_) if is_current && count == 1 => self.hot.map_mut().evict(at),
                _ => self.hot.map_mut().put_back(at, extent.0),
            }
        }
        if outcome.is_err() && count > 1 {
            self.replicas.copy_singly(count);
        }
        if outcome.is_ok() || count == 1 {
            let left_bytes = self.replicas.sync_bytes;
            self.replicas.sync_bytes = left_bytes.saturating_sub(count as u64 * EXTENT);
        }
        count * EXTENT as usize
    }

    async fn copy_extents(
        &mut self,
        schedule: &mut Schedule,
        fills: &[(usize, Extent)],
    ) -> Result<(), Error> {
        let len = EXTENT as usize;
        let starts = (WINDOW..).step_by(len);
        for (start, &(_, (member, extent))) in starts.clone().zip(fills) {
            schedule.push(command(
                Action::Read,
                Place::native(member, extent_start(extent)),
                start,
                len,
            ));
        }
        all_done(self.run_schedule(schedule).await)?;
        // A read may still want what these places held before.
        self.barrier(self.geometry().host_slots()).await;
        for (start, &(at, _)) in starts.zip(fills) {
            schedule.push(command(
                Action::Write,
                self.hot.map().place(at, self.geometry()),
                start,
                len,
            ));
        }
        let refused = self.run_schedule(schedule).await;
        self.probe(refused).await;
        all_done(refused)
    }
}
