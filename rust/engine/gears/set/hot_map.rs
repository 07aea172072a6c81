// SPDX-License-Identifier: GPL-2.0

//! The hot zone's map on the disks, and the pins in it.

use super::super::address::DiskOffset;
use super::super::hot_zone::extents;
use super::super::layout::{Place, BLOCK};
use super::super::request::{MemberRange, MAX_WANTED};
use super::super::slots::{each, has, only, Slots};
use super::super::zone::{Extent, Stamp};
use super::locate::Location;
use super::{on_each, part, Error, Platform, Reason, Set, Task, WINDOW};

/// A lookup follows a run of misses to its end, so it is given no more than this.
const RUN_BYTES: u64 = 16 << 20;

/// The extents of those ranges that lie on these members.
fn extents_of(
    members: Slots,
    ranges: impl Iterator<Item = MemberRange> + Clone,
) -> impl Iterator<Item = Extent> + Clone {
    let ranges = ranges.filter(move |range| has(members, range.member));
    ranges.flat_map(|range| {
        extents(range.offset, range.len).map(move |extent| (range.member, extent))
    })
}

impl<P: Platform> Set<P> {
    /// Whether a read of this range in the lowest gear would wake no disk.
    pub fn is_resident(&mut self, range: MemberRange) -> Result<bool, Error> {
        self.check_range(range)?;
        let MemberRange {
            member,
            mut offset,
            len,
        } = range;
        if !self.geometry().is_hot() || !has(self.sleepers(), member) {
            return Ok(true);
        }
        // A member that is awake has its entries filled before it sleeps.
        if has(
            self.awake() | self.upshifting() | self.replicas.unsettled(),
            member,
        ) {
            return Ok(
                extents(offset, len).all(|extent| self.hot.map().find((member, extent)).is_some())
            );
        }
        while offset < range.offset + len {
            match self.locate(member, offset, RUN_BYTES.min(range.offset + len - offset)) {
                (Location::Native(_) | Location::Asleep, _) => return Ok(false),
                (_, run) => offset += run,
            }
        }
        Ok(true)
    }

    /// Checks that a range lies within its member.
    pub fn check_range(&self, range: MemberRange) -> Result<(), Error> {
        let inside = range.member < self.top()
            && range.offset.saturating_add(range.len) <= self.geometry().member_end();
        inside.then_some(()).ok_or(Error::OutOfRange)
    }

    fn check_hot(&self, mut ranges: impl Iterator<Item = MemberRange>) -> Result<(), Error> {
        if !self.geometry().is_hot() {
            return Err(Error::NoHotZone);
        }
        ranges.try_for_each(|range| self.check_range(range))
    }

    /// Takes ranges into the hot zone, as if they had been read a few times. They are copied when their
    /// disks next spin.
    pub fn want(&mut self, ranges: impl Iterator<Item = MemberRange> + Clone) -> Result<(), Error> {
        self.check_hot(ranges.clone())?;
        let wanted = extents_of(self.sleepers(), ranges);
        if wanted.clone().nth(MAX_WANTED).is_some() {
            return Err(Error::Malformed);
        }
        wanted.for_each(|extent| self.hot.map_mut().want(extent));
        Ok(())
    }

    /// The disks that hold the map. They do not change with md's tolerance.
    fn map_copies(&self) -> Slots {
        self.working(self.geometry().mirrors())
    }

    pub(super) fn stamp(&self) -> Stamp {
        (self.state.uuid, self.state.layout_generation)
    }

    fn page_offset(&self, page: usize) -> DiskOffset {
        self.geometry().hot_map_offset() + (page * BLOCK) as u64
    }
}

impl<P: Platform> Task<'_, P> {
    /// Keeps ranges in the hot zone, all of them or none. Their disks wake to fill it.
    pub async fn pin(
        &mut self,
        ranges: impl Iterator<Item = MemberRange> + Clone,
    ) -> Result<(), Error> {
        self.check_hot(ranges.clone())?;
        let wanted = extents_of(self.sleepers(), ranges);
        self.hot.map_mut().pin_all(wanted.clone())?;
        let members = wanted.map(|(member, _)| member).collect::<Slots>();
        self.unpark(Reason::Pin);
        for member in each(members) {
            if self.hot.map().unfilled(member) > 0 {
                self.request_wake(only(member), Reason::Pin);
            }
        }
        self.replicas.keep_filling(members);
        self.save_hot_map().await
    }

    /// Lets ranges leave the hot zone again.
    pub async fn unpin(
        &mut self,
        ranges: impl Iterator<Item = MemberRange> + Clone,
    ) -> Result<(), Error> {
        self.check_hot(ranges.clone())?;
        ranges.for_each(|range| {
            self.hot
                .map_mut()
                .unpin(range.member, extents(range.offset, range.len))
        });
        self.save_hot_map().await
    }

    /// Undoes every pin.
    pub async fn unpin_all(&mut self) -> Result<(), Error> {
        self.check_hot(core::iter::empty())?;
        for entries in self.hot.turns() {
            entries.for_each(|at| self.hot.map_mut().set_pinned(at, false));
            self.give_way().await;
        }
        self.save_hot_map().await
    }

    /// Makes room for what is about to be wanted in place of what was.
    pub async fn unwant(&mut self) -> Result<(), Error> {
        self.check_hot(core::iter::empty())?;
        for entries in self.hot.turns() {
            entries.for_each(|at| self.hot.map_mut().unwant(at));
            self.give_way().await;
        }
        let now_ms = self.now_ms();
        self.hot.renew_wanted(now_ms);
        Ok(())
    }

    pub(super) async fn save_hot_map_hourly(&mut self) -> Result<(), Error> {
        if self.hot.is_save_due(self.platform.now_ms()) && !self.power.holds_all() {
            self.save_hot_map().await?;
        }
        Ok(())
    }

    pub(super) async fn save_hot_map(&mut self) -> Result<(), Error> {
        if !self.geometry().is_hot() {
            return Ok(());
        }
        self.wake_now(self.map_copies()).await;
        self.sweep_doubted().await;
        let (now_ms, pages_per_io) = (self.now_ms(), self.window_bytes() / BLOCK);
        self.hot.saved(now_ms);
        let (stamp, mut page, mut outcome) = (self.stamp(), 0, Ok(()));
        while page < self.hot.map().pages() {
            let mut run = 0;
            while run < pages_per_io && self.hot.map_mut().take_dirty_page(page + run) {
                let block = part(&mut self.buffer, WINDOW + run * BLOCK, BLOCK)?;
                self.set
                    .hot
                    .map()
                    .encode_page(page + run, block, &stamp, P::crc32c);
                run += 1;
            }
            if run > 0 {
                let places = on_each(self.map_copies(), self.page_offset(page));
                if self.write_from(places, WINDOW, run * BLOCK).await.is_err() {
                    // The other pages are still needed, and the next save must not pass for whole.
                    (page..page + run).for_each(|page| self.hot.map_mut().dirty_page(page));
                    outcome = Err(Error::Io);
                }
            }
            page += run.max(1);
        }
        self.flush_disks(self.map_copies()).await.and(outcome)
    }

    /// Takes each run of pages from the first mirror that can read it.
    pub(super) async fn load_hot_map(&mut self) -> Result<(), Error> {
        let (stamp, pages_per_io) = (self.stamp(), self.window_bytes() / BLOCK);
        let is_outdated = !self.state.clean && !self.state.zone_kept;
        for first in (0..self.hot.map().pages()).step_by(pages_per_io) {
            let run = pages_per_io.min(self.hot.map().pages() - first);
            let offset = self.page_offset(first);
            let mut read = false;
            for disk in each(self.map_copies()) {
                read = read
                    || self
                        .read_into(Place { disk, offset }, WINDOW, run * BLOCK)
                        .await
                        .is_ok();
            }
            for page in first..first + run {
                let block = part(&mut self.buffer, WINDOW + (page - first) * BLOCK, BLOCK)?;
                let loaded = read
                    && self.set.hot.map_mut().decode_page(
                        page,
                        block,
                        (&stamp, P::crc32c),
                        is_outdated,
                    );
                // The mirrors may differ, and the next clean stop must leave them alike.
                if !loaded || !self.state.clean {
                    self.hot.map_mut().dirty_page(page);
                }
            }
        }
        Ok(())
    }
}
