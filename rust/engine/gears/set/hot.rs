// SPDX-License-Identifier: GPL-2.0

//! Fills the hot zone, and scans for zeroes, while a sleeper's disk spins for a miss.
//!
//! The zone is filled only from disks whose members are off the direct route. Such a disk does not
//! change, so a copy cannot race with a write.

use super::super::hot_zone::Hit;
use super::super::layout::Place;
use super::super::slots::{each, has, Slots};
use super::super::zone::EXTENT;
use super::locate::Location;
use super::{part, stale_maps, Error, Platform, Set};

impl<P: Platform> Set<P> {
    pub(super) fn locate_hot(&self, member: usize, offset: u64, len: u64) -> (Location, u64) {
        // A disk that is being drained changes under its replicas.
        if has(self.upshifting() & self.power.spinning(), member) {
            return (self.own_disk(member, offset), len);
        }
        let (hit, run) = self.hot.look_up(member, offset, len, self.geometry());
        let location = match hit {
            Hit::Zeroes => Location::Zeroes,
            Hit::Replica(place) => Location::Replica(place),
            Hit::Miss => self.own_disk(member, offset),
        };
        (location, run)
    }

    /// Whether a member's use may add entries. Not while it settles, or that might never end.
    fn admits(&self, member: usize) -> bool {
        !self.hints.holds_top_for_md() && !has(self.replicas.unsettled(), member)
    }

    /// Counts a request towards its extents' popularity.
    pub(super) fn note_use(&mut self, member: usize, offset: u64, len: u64, reads: bool) {
        if self.geometry().is_hot() && len > 0 {
            let counts = self.admits(member);
            self.hot
                .note_use(member, offset..offset + len, reads, counts);
        }
    }

    /// A read went to a sleeper's own disk: keep that spinning for a while, and read ahead.
    pub(super) fn missed(&mut self, member: usize, offset: u64, len: u64) {
        if !self.geometry().is_hot() || has(self.replicas.unsettled() | self.upshifting(), member) {
            return;
        }
        self.power
            .linger(member, &self.state.settings, self.platform.now_ms());
        let start = self.stale(member).region_start(offset);
        self.hot.begin_zero_scan(member, start);
        if self.admits(member) {
            self.hot.read_ahead(member, offset, len);
        }
    }

    /// Takes in the direct requests since the last call, and lets old popularity fade.
    pub(super) fn read_access_logs(&mut self, now_ms: u64) {
        if !self.geometry().is_hot() {
            return;
        }
        for member in each(self.sleepers() & self.awake()) {
            let gate = self.platform.gate(member);
            for at in gate.map_or(0..0, |gate| gate.take_accesses()) {
                let access = self.platform.gate(member).and_then(|gate| gate.access(at));
                if let Some((offset, len, reads)) = access {
                    self.note_use(member, offset, len, reads);
                }
            }
        }
        self.hot.cool(now_ms);
    }

    /// Forgets what these members' disks have overwritten. None may have a write in flight.
    pub(super) fn outdate_hot(&mut self, members: Slots) {
        if self.geometry().is_hot() {
            self.read_access_logs(self.platform.now_ms());
            let stale = stale_maps(&self.platform, &self.state.geometry);
            self.hot.invalidate_stale(members, stale);
        }
    }

    /// The members whose disks spin although their gear is not in.
    fn woken_sleepers(&self) -> Slots {
        if self.power.holds_all() {
            Slots::NONE
        } else {
            self.power.spinning() & !self.awake()
        }
    }

    pub(super) fn hot_work_is_due(&self) -> bool {
        let members = self.woken_sleepers();
        self.hot.unfilled_bytes(members) > 0 || self.hot.next_zero_scan(members).is_some()
    }

    /// Gives the bytes read. Zeroes come first, as they cost no room to remember.
    pub(super) fn advance_hot_work(&mut self) -> Result<usize, Error> {
        let members = self.woken_sleepers();
        let Some((member, start, len)) = self.hot.next_zero_scan(members) else {
            return Ok(self.fill_hot(members)?.unwrap_or(0));
        };
        let is_read = self.read_own(Place::native(member, start), 0, len).is_ok();
        let bytes = part(&mut self.buffer, 0, len)?.iter();
        let blank = is_read && bytes.fold(0, |bits, byte| bits | byte) == 0;
        self.hot.scanned(member, start, len, blank);
        Ok(len)
    }

    /// Fills an entry of these members. Gives the bytes copied, or `None` when all are fresh.
    pub(super) fn fill_hot(&mut self, members: Slots) -> Result<Option<usize>, Error> {
        if self.hot.unfilled_bytes(members) == 0 {
            return Ok(None);
        }
        let Some((at, (member, extent))) = self.hot.map_mut().next_unfilled(members) else {
            return Ok(None);
        };
        let len = EXTENT as usize;
        if self
            .read_own(Place::native(member, extent * EXTENT), 0, len)
            .is_err()
        {
            // The next read of it goes to the bad sector, and md repairs that.
            self.hot.map_mut().evict(at);
            return Ok(Some(0));
        }
        // A forwarded read may still want what this place held before.
        self.quiesce(self.all() & !self.awake());
        let place = self.hot.map().place(at, self.geometry());
        self.write_own(core::iter::once(place), 0, len)?;
        self.hot.map_mut().set_fresh(at, true);
        Ok(Some(len))
    }
}
