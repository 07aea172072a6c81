// SPDX-License-Identifier: GPL-2.0

//! Lets the hot zone and the known zeroes outlast a restart.
//!
//! While every sleeper sleeps, neither their disks nor the zone change. The superblocks then say that
//! the stored map holds, after a crash too, and stop saying so before either does.

use super::super::layout::{Place, ZEROES_BYTES, ZEROES_OFFSET};
use super::super::slots::{each, only, Slots};
use super::{on_each, part, Error, Platform, Set, Task, SPARE};

impl<P: Platform> Set<P> {
    pub(super) fn should_keep_zone(&self) -> bool {
        let sleepers = self.sleepers();
        self.hot.may_be_kept(sleepers)
            && (self.power.up() | self.awake()) & sleepers == Slots::NONE
            && self.state.failed == Slots::NONE
            && !self.is_blocked()
    }
}

impl<P: Platform> Task<'_, P> {
    pub(super) async fn keep_zone(&mut self) {
        let (hosts, losses) = (self.awake(), self.caches.losses);
        self.hot.tried_keeping();
        let is_stored = self.flush_disks(hosts).await.is_ok() && self.save_hot_map().await.is_ok();
        if is_stored && self.caches.losses == losses {
            self.hot.set_kept(true);
            self.state.set_zone_kept(true);
            self.commit_once(hosts).await;
        }
    }

    /// It must come before a write to the zone or to a sleeper's disk.
    pub(super) async fn stop_keeping_zone(&mut self) {
        if self.hot.is_kept() {
            self.state.set_zone_kept(false);
            // A host that fails now could come back with the newest superblock, unless these know more.
            self.commit_once(self.power.spinning()).await;
            self.hot.set_kept(false);
            self.retry_waiting(Slots::ALL);
        }
    }

    /// Stores on each of these disks where it has zeroes. None may take a write meanwhile. A flush must follow.
    pub(super) async fn store_zeroes(&mut self, members: Slots) -> Result<(), Error> {
        if !self.geometry().is_hot() {
            return Ok(());
        }
        for member in each(self.working(members & self.sleepers())) {
            let (stamp, buffer) = (self.stamp(), part(&mut self.buffer, SPARE, ZEROES_BYTES)?);
            let len = self
                .set
                .hot
                .encode_zeroes(member, buffer, &stamp, P::crc32c);
            self.write_from(on_each(only(member), ZEROES_OFFSET), SPARE, len)
                .await?;
        }
        Ok(())
    }

    pub(super) async fn load_zeroes(&mut self, disk: usize) {
        let place = Place {
            disk,
            offset: ZEROES_OFFSET,
        };
        if self.geometry().is_hot() && self.read_into(place, SPARE, ZEROES_BYTES).await.is_ok() {
            let stored = self.buffer.get(SPARE..SPARE + ZEROES_BYTES).unwrap_or(&[]);
            self.set
                .hot
                .decode_zeroes(disk, stored, &self.set.stamp(), P::crc32c);
        }
    }
}
