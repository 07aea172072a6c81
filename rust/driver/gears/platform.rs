// SPDX-License-Identifier: GPL-2.0

//! The kernel, as the engine sees it.

use super::{drive::Drive, member::Member, uevents::UeventNotifier};
use crate::engine::gears::address::DiskOffset;
use crate::engine::gears::index::{Span, SpanMap};
use crate::engine::gears::platform::{Notice, Platform, Route};
use crate::engine::gears::slots::{each, only, Slots};
use crate::engine::gears::{gate::Gate, layout::Place, ledger::Method, superblock::Name, Error};
use crate::sys::{self, Batch, Bdev, BioPool};
use core::fmt;
use core::sync::atomic::{AtomicU64, Ordering::SeqCst};
use kernel::{alloc::flags::GFP_NOWAIT, prelude::*, rbtree::RBTree, sync::Arc};

#[derive(Default)]
pub(super) struct Tree(RBTree<u64, Span>);

impl SpanMap for Tree {
    fn insert(&mut self, key: u64, span: Span) -> Result<(), Error> {
        // A failure only forces an upshift, so the I/O path need not enter reclaim.
        self.0
            .try_create_and_insert(key, span, GFP_NOWAIT)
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

pub(super) struct Kernel {
    pub(super) name: Name,
    /// By slot.
    pub(super) members: KVec<Arc<Member>>,
    pub(super) pool: Arc<BioPool>,
    pub(super) uevents: UeventNotifier,
}

impl Kernel {
    pub(super) fn drive(&self, disk: usize) -> Option<&Drive> {
        self.members.get(disk)?.drive.as_deref()
    }

    /// Starts an I/O on a slot's disk. Without a disk, it adds the slot to `missing`.
    fn on<'a>(&'a self, disk: usize, missing: &mut Slots, start: impl FnOnce(&'a Bdev, usize)) {
        match self.drive(disk) {
            Some(drive) => start(drive.bdev(), disk),
            None => *missing |= only(disk),
        }
    }

    /// Runs the I/O that `submit` starts, and gives the slots that failed.
    fn run<'a>(&'a self, submit: impl FnOnce(&Batch<'a, '_>, &mut Slots)) -> Slots {
        let mut missing = Slots::NONE;
        Batch::run(&self.pool, |batch| submit(batch, &mut missing)) | missing
    }
}

fn outcome(failed: Slots) -> Result<(), Error> {
    (failed == Slots::NONE).then_some(()).ok_or(Error::Io)
}

impl Platform for Kernel {
    type Map = Tree;
    type Buffer = KVVec<u8>;

    fn crc32c(bytes: &[u8]) -> u32 {
        sys::crc32c(bytes)
    }

    fn size_bytes(&self, disk: usize) -> Option<u64> {
        Some(self.drive(disk)?.bdev().size_bytes())
    }

    fn read(&self, disk: usize, offset: DiskOffset, into: &mut [u8]) -> Result<(), Error> {
        let bdev = self.drive(disk).ok_or(Error::Io)?.bdev();
        outcome(Batch::run(&self.pool, |batch| {
            batch.read(bdev, offset.0, into, 1)
        }))
    }

    fn write(&self, disk: usize, offset: DiskOffset, from: &[u8]) -> Result<(), Error> {
        outcome(self.write_all(core::iter::once((Place { disk, offset }, from))))
    }

    fn write_all<'a>(&self, writes: impl Iterator<Item = (Place, &'a [u8])> + Clone) -> Slots {
        self.run(|batch, missing| {
            for (place, from) in writes {
                self.on(place.disk, missing, |bdev, tag| {
                    batch.write(bdev, place.offset.0, from, tag)
                });
            }
        })
    }

    fn write_fua(&self, disk: usize, offset: DiskOffset, from: &[u8]) -> Result<(), Error> {
        let bdev = self.drive(disk).ok_or(Error::Io)?.bdev();
        outcome(Batch::run(&self.pool, |batch| {
            batch.write_fua(bdev, offset.0, from, 1)
        }))
    }

    fn flush(&self, disk: usize) -> Result<(), Error> {
        outcome(self.flush_all(only(disk)))
    }

    fn flush_all(&self, disks: Slots) -> Slots {
        self.run(|batch, missing| {
            each(disks).for_each(|disk| self.on(disk, missing, |bdev, tag| batch.flush(bdev, tag)));
        })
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
        self.drive(disk).is_some_and(Drive::is_present)
    }

    fn woke_itself(&self, disk: usize) -> bool {
        self.drive(disk)
            .is_some_and(|drive| drive.spindle.woke_itself.swap(false, SeqCst))
    }

    fn is_stopped(&self, disk: usize) -> bool {
        self.drive(disk).is_some_and(Drive::is_stopped)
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

    fn route(&self, member: usize, route: Route) {
        self.members
            .get(member)
            .inspect(|member| member.set_route(route));
    }

    fn gate(&self, member: usize) -> Option<&Gate> {
        Some(&self.members.get(member)?.io.gate)
    }

    fn stale_words(&self, member: usize) -> &[AtomicU64] {
        self.gate(member).map_or(&[], Gate::stale_words)
    }

    fn now_ms(&self) -> u64 {
        sys::now_ms()
    }

    fn unix_s(&self) -> u64 {
        sys::unix_s()
    }

    fn sleep_ms(&self, ms: u32) {
        sys::sleep_ms(ms);
    }

    fn log(&self, message: fmt::Arguments<'_>) {
        pr_info!("{}: {}\n", self.name.as_str(), message);
    }

    fn notify(&self, notice: Notice) {
        self.uevents.post(notice);
    }
}
