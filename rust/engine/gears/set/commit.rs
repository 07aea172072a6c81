// SPDX-License-Identifier: GPL-2.0

//! Failures, and the superblock updates that record them.
//!
//! After a failure nothing is acknowledged through the journal until every working disk knows of
//! it. A failed mirror that comes back therefore cannot pass for a whole one.

use super::super::address::DiskOffset;
use super::super::layout::{Place, BLOCK, LEDGER_OFFSET};
use super::super::platform::Notice;
use super::super::schedule::{command, Schedule};
use super::super::settings::Settings;
use super::super::slots::{each, has, only, Slots};
use super::io::all_done;
use super::{part, Error, Platform, Reason, Set, Task};
use crate::engine::common::io::Action;
use core::mem::take;

/// What has been asked of the task that writes superblocks.
#[derive(Default)]
pub(super) struct Commits {
    wanted: Option<Slots>,
    /// These disks have refused something, and must prove that they still work.
    doubtful: Slots,
    begun: u64,
    ended: u64,
}

impl Commits {
    fn has_work(&self) -> bool {
        self.wanted.is_some() || self.doubtful != Slots::NONE
    }

    pub(super) fn is_due(&self) -> bool {
        self.has_work() || self.begun != self.ended
    }

    pub(super) fn has_idle_worker(&self) -> bool {
        self.has_work() && self.begun == self.ended
    }
}

impl<P: Platform> Set<P> {
    pub(super) fn fail(&mut self, disk: usize) {
        if self.is_failed(disk) {
            return;
        }
        self.state.fail(disk);
        self.block(Reason::Failure);
        self.reroute(only(disk));
        self.retry_waiting(Slots::ALL);
        self.agenda.call_maintenance();
        self.agenda.progress();
        self.platform.log(format_args!("disk {disk} has failed"));
        self.platform.notify(Notice::Failure { slot: disk });
    }
}

impl<P: Platform> Task<'_, P> {
    /// Changes the settings, on the disks too.
    pub async fn configure(&mut self, settings: Settings) {
        self.state.configure(settings);
        self.commit(self.awake()).await;
    }

    /// Fails a disk on the administrator's word. Its data is first made whole, if it can be.
    pub async fn retire(&mut self, disk: usize) -> Result<(), Error> {
        if !has(self.all(), disk) {
            return Err(Error::NoSuchSlot);
        }
        if self.state.is_too_many(self.state.failed | only(disk)) {
            return Err(Error::LastCopy);
        }
        self.require_top(Reason::Failure)?;
        if has(self.mirrors(), disk) && self.is_volume_journalled() {
            return Err(Error::VolumeBehind);
        }
        self.fail(disk);
        self.commit(self.all()).await;
        Ok(())
    }

    /// Makes `state` durable on these disks.
    pub(super) async fn commit(&mut self, disks: Slots) {
        self.wake_now(disks).await;
        // For all disks, a second round stores the min_generation that the first one reached.
        for _ in 0..1 + u8::from(disks == self.all()) {
            self.commit_once(disks).await;
        }
    }

    /// One round of that.
    pub(super) async fn commit_once(&mut self, disks: Slots) {
        *self.commits.wanted.get_or_insert_default() |= disks;
        self.await_commits().await;
    }

    /// Fails those of these disks that take no write any more.
    pub(super) async fn probe(&mut self, disks: Slots) {
        if self.working(disks) != Slots::NONE {
            self.commits.doubtful |= disks;
            self.await_commits().await;
        }
    }

    async fn await_commits(&mut self) {
        let round = self.commits.begun + 1;
        self.until(|set| set.commits.ended >= round).await;
    }

    /// The task that writes superblocks. One round serves all who have asked since the last began.
    pub(super) async fn write_commits(&mut self, mut writes: Schedule) {
        loop {
            self.idle_until(|set| set.commits.has_work()).await;
            self.commits.begun += 1;
            let (mut wanted, doubtful) =
                (self.commits.wanted.take(), take(&mut self.commits.doubtful));
            for disk in each(doubtful) {
                if !self.platform.is_present(disk) {
                    self.fail(disk);
                } else if self.rewrite_ledger(disk).await.is_err() && !self.is_failed(disk) {
                    // A disk whose generation ran ahead alone could later win over the others.
                    *wanted.get_or_insert_default() |=
                        only(disk) | (self.awake() & self.power.spinning());
                }
            }
            if let Some(disks) = wanted {
                self.write_round(&mut writes, disks).await;
            }
            self.commits.ended += 1;
        }
    }

    /// A write that harms nothing, and proves that the disk works.
    async fn rewrite_ledger(&mut self, disk: usize) -> Result<(), Error> {
        let ledger = self.set.power.ledger(disk).ok_or(Error::NoSuchSlot)?;
        ledger.encode(part(&mut self.buffer, 0, BLOCK)?, P::crc32c);
        let write = command(
            Action::WriteFua,
            Place {
                disk,
                offset: LEDGER_OFFSET,
            },
            0,
            BLOCK,
        );
        all_done(self.try_all(core::iter::once(write)).await)
    }

    async fn write_round(&mut self, writes: &mut Schedule, disks: Slots) {
        // After an error the round is repeated, to record the disk that failed.
        for attempt in 1.. {
            let losses = self.caches.losses;
            if self.write_superblocks(writes, disks).await.is_ok() {
                break;
            }
            self.begin_attempt(attempt, losses);
        }
        if disks == self.all() {
            self.state.reached_all();
        }
    }

    /// A disk needs only one good copy.
    async fn write_superblocks(
        &mut self,
        writes: &mut Schedule,
        disks: Slots,
    ) -> Result<(), Error> {
        let disks = self.working(disks);
        self.set
            .state
            .next_generation(disks, &mut self.buffer, P::crc32c);
        let (failed, losses, mut refused) = (self.state.failed, self.caches.losses, disks);
        // One copy at a time, so that a power cut can damage at most one.
        for backup in [false, true] {
            for (at, disk) in each(disks).enumerate() {
                let size_bytes = self.platform.size_bytes(disk).unwrap_or(0);
                let [first, last] = self.geometry().superblock_offsets(size_bytes);
                let offset = DiskOffset(if backup { last } else { first });
                writes.push(command(
                    Action::Write,
                    Place { disk, offset },
                    at * BLOCK,
                    BLOCK,
                ));
            }
            refused &= self.run_schedule(writes).await;
            self.try_flush(disks).await;
            if self.caches.losses != losses {
                return Err(Error::Io);
            }
        }
        each(refused).for_each(|disk| self.fail(disk));
        all_done(self.state.failed & !failed)
    }
}
