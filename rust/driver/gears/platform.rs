// SPDX-License-Identifier: GPL-2.0

//! The kernel, as the engine sees it.

use super::{drive::Drive, member::Member, news::News, queued::Queued, uevents::UeventNotifier};
use crate::engine::common::io::{Command, Disks};
use crate::engine::gears::index::{Span, SpanMap};
use crate::engine::gears::layout::INCOMING_SLOT;
use crate::engine::gears::platform::{Notice, Platform};
use crate::engine::gears::{gate::Gate, ledger::Method, superblock::Name, wakes::Process, Error};
use crate::sys::{self, Bio, BioPool, Transfer};
use core::fmt;
use core::sync::atomic::Ordering::SeqCst;
use kernel::{alloc::flags, prelude::*, rbtree::RBTree, sync::Arc};

#[derive(Default)]
pub(super) struct Tree(RBTree<u64, Span>);

impl SpanMap for Tree {
    fn insert(&mut self, key: u64, span: Span) -> Result<(), Error> {
        // Reclaim may be waiting for this very write, which may therefore use the reserves. A failure
        // wakes the disks, and costs no data.
        self.0
            .try_create_and_insert(key, span, flags::GFP_ATOMIC | flags::__GFP_NOWARN)
            .map(drop)
            .or(Err(Error::NoMemory))
    }

    fn remove(&mut self, key: u64) {
        self.0.remove(&key);
    }

    fn first_from(&mut self, key: u64) -> Option<(u64, Span)> {
        let cursor = self.0.cursor_lower_bound(&key)?;
        let (key, span) = cursor.current();
        Some((*key, *span))
    }
}

/// What the engine uses of a volume. md frees what is sent to it only with the engine's help, so the
/// engine has reserves for all that it can have in flight there, and never waits for memory.
pub(super) struct Attached {
    pub(super) array: Arc<Drive>,
    pub(super) queued: Queued,
}

pub(super) struct Kernel {
    pub(super) name: Name,
    /// By slot. One is absent if its disk was missing at assembly.
    pub(super) drives: KVec<Option<Arc<Drive>>>,
    pub(super) members: KVec<Queued>,
    /// Its slot is the one after those of `drives`.
    pub(super) volume: Option<Attached>,
    /// A device that is being readied to join.
    pub(super) incoming: Option<Arc<Drive>>,
    /// It stays as it was at assembly, as no disk with larger sectors may join.
    pub(super) sector_bytes: u32,
    pub(super) pool: Arc<BioPool>,
    /// For the engine's I/O on the array. It outlasts the volume, as no pool may be freed under the engine's lock.
    pub(super) array_pool: Option<Arc<BioPool>>,
    pub(super) news: Arc<News>,
    pub(super) uevents: UeventNotifier,
}

impl Kernel {
    pub(super) fn drive(&self, disk: usize) -> Option<&Arc<Drive>> {
        match self.drives.get(disk) {
            Some(drive) => drive.as_ref(),
            None if disk == self.drives.len() => Some(&self.volume.as_ref()?.array),
            None => self.incoming.as_ref().filter(|_| disk == INCOMING_SLOT),
        }
    }

    /// Call it when a volume has been attached, or `drives` has changed its length.
    pub(super) fn renumber_volume(&self) {
        if let Some(volume) = &self.volume {
            volume
                .queued
                .member
                .io
                .slot
                .store(self.drives.len(), SeqCst);
        }
    }

    fn volume_in(&self, slot: usize) -> Option<&Attached> {
        self.volume.as_ref().filter(|_| slot == self.drives.len())
    }

    pub(super) fn queued(&mut self, member: usize) -> Option<&mut Queued> {
        match member == self.drives.len() {
            true => Some(&mut self.volume.as_mut()?.queued),
            false => self.members.get_mut(member),
        }
    }

    pub(super) fn member(&self, member: usize) -> Option<&Arc<Member>> {
        let volume = || Some(&self.volume_in(member)?.queued);
        Some(&self.members.get(member).or_else(volume)?.member)
    }
}

impl Disks for Kernel {
    type Transfer = Transfer;

    fn transfer(&self, len: usize) -> Option<Transfer> {
        Transfer::new(len, self.pool.clone(), self.news.event.clone()).ok()
    }

    fn submit(&self, transfer: &mut Transfer, commands: impl Iterator<Item = Command>) {
        // The commands of one start are all for the array, or none is.
        let mut commands = commands.peekable();
        let volume = commands.peek().and_then(|first| self.volume_in(first.disk));
        transfer.use_pool(volume.and(self.array_pool.as_ref()).unwrap_or(&self.pool));
        let outbox = |disk| Some(&self.drive(disk)?.spindle.outbox);
        transfer.start_through(commands, |disk| Some(self.drive(disk)?.bdev()), outbox);
    }
}

impl Platform for Kernel {
    type Map = Tree;

    fn crc32c(bytes: &[u8]) -> u32 {
        sys::crc32c(bytes)
    }

    fn size_bytes(&self, disk: usize) -> Option<u64> {
        Some(self.drive(disk)?.bdev().size_bytes())
    }

    fn sector_bytes(&self) -> usize {
        self.sector_bytes as usize
    }

    fn stop(&self, disk: usize) {
        self.drive(disk)
            .inspect(|drive| drive.spindle.request_stop());
    }

    fn start(&self, disk: usize) {
        self.drive(disk)
            .inspect(|drive| drive.spindle.request_start());
    }

    fn slow(&self, disk: usize) {
        self.drive(disk)
            .inspect(|drive| drive.spindle.request_slow());
    }

    fn use_method(&self, disk: usize, method: Method) {
        self.drive(disk)
            .inspect(|drive| drive.spindle.method.store(method as usize, SeqCst));
    }

    fn is_ready(&self, disk: usize) -> bool {
        self.drive(disk)
            .is_some_and(|drive| drive.spindle.is_settled())
    }

    fn is_present(&self, disk: usize) -> bool {
        self.drive(disk).is_some_and(|drive| drive.is_present())
    }

    fn woke_itself(&self, disk: usize) -> bool {
        self.drive(disk)
            .is_some_and(|drive| drive.spindle.woke_itself.swap(false, SeqCst))
    }

    fn ask_if_stopped(&self, disk: usize) {
        self.drive(disk)
            .inspect(|drive| drive.spindle.request_test());
    }

    fn is_stopped(&self, disk: usize) -> Option<bool> {
        let present = self.drive(disk).filter(|drive| drive.is_present());
        present.map_or(Some(false), |drive| drive.spindle.test_result())
    }

    fn has_write_cache(&self, disk: usize) -> bool {
        self.drive(disk)
            .is_none_or(|drive| drive.bdev().has_write_cache())
    }

    fn busy_ms(&self, disk: usize) -> u64 {
        self.drive(disk).map_or(0, |drive| drive.bdev().busy_ms())
    }

    fn waited_ms(&self, disk: usize) -> u64 {
        self.drive(disk).map_or(0, |drive| drive.bdev().waited_ms())
    }

    fn gate(&self, member: usize) -> Option<&Gate> {
        Some(&self.member(member)?.io.gate)
    }

    fn stripe_bytes(&self) -> u64 {
        self.drive(self.drives.len())
            .map_or(0, |array| array.bdev().optimal_io_bytes().into())
    }

    fn chunk_bytes(&self) -> u64 {
        self.drive(self.drives.len())
            .map_or(0, |array| array.bdev().minimum_io_bytes().into())
    }

    fn sender(&self, read: &Bio) -> Option<Process> {
        self.news.senders.of(read)
    }

    fn now_ms(&self) -> u64 {
        sys::now_ms()
    }

    fn unix_s(&self) -> u64 {
        sys::unix_s()
    }

    fn log(&self, message: fmt::Arguments<'_>) {
        pr_info!("{}: {}\n", self.name.as_str(), message);
    }

    fn notify(&self, notice: Notice) {
        self.uevents.post(notice);
    }
}
