// SPDX-License-Identifier: GPL-2.0

//! The kernel, as the engine sees it.

use super::{drive::Drive, member::Member};
use crate::engine::index::{Span, SpanMap};
use crate::engine::platform::{Platform, Route};
use crate::engine::{superblock::Name, Error};
use crate::sys;
use core::{fmt, sync::atomic::AtomicU64};
use kernel::{alloc::flags::GFP_NOWAIT, prelude::*, rbtree::RBTree, sync::Arc};

pub(super) type Members = Arc<KVec<Arc<Member>>>;

#[derive(Default)]
pub(super) struct Tree(RBTree<u64, Span>);

impl SpanMap for Tree {
    fn insert(&mut self, key: u64, span: Span) -> Result<(), Error> {
        // Failure costs only an up-shift, so the I/O path need not enter reclaim.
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
    pub(super) members: Members,
}

impl Kernel {
    fn drive(&self, disk: usize) -> Option<&Drive> {
        self.members.get(disk)?.drive.as_ref()
    }

    fn io(&self, disk: usize, io: impl FnOnce(&sys::Bdev) -> Result) -> Result<(), Error> {
        io(&self.drive(disk).ok_or(Error::Io)?.bdev).or(Err(Error::Io))
    }
}

impl Platform for Kernel {
    type Map = Tree;
    type Buffer = KVec<u8>;

    fn crc32c(bytes: &[u8]) -> u32 {
        sys::crc32c(bytes)
    }

    fn size_bytes(&self, disk: usize) -> Option<u64> {
        Some(self.drive(disk)?.bdev.size_bytes())
    }

    fn read(&self, disk: usize, offset: u64, into: &mut [u8]) -> Result<(), Error> {
        self.io(disk, |bdev| bdev.read(offset, into))
    }

    fn write(&self, disk: usize, offset: u64, from: &[u8]) -> Result<(), Error> {
        self.io(disk, |bdev| bdev.write(offset, from))
    }

    fn flush(&self, disk: usize) -> Result<(), Error> {
        self.io(disk, sys::Bdev::flush)
    }

    fn stop(&self, disk: usize) {
        let power = self.drive(disk).and_then(Drive::power);
        if power.is_some_and(|power| power.stop().is_err()) {
            self.log(format_args!(
                "disk {disk} refused to stop, and is left idle"
            ));
        }
    }

    fn start(&self, disk: usize) {
        if let Some(drive) = self.drive(disk) {
            drive.start();
        }
    }

    fn is_ready(&self, disk: usize) -> bool {
        self.drive(disk).is_some_and(Drive::is_ready)
    }

    fn busy_ms(&self, disk: usize) -> u64 {
        self.drive(disk).map_or(0, |drive| drive.bdev.busy_ms())
    }

    fn route(&self, member: usize, route: Route) {
        if let Some(member) = self.members.get(member) {
            member.set_route(route);
        }
    }

    fn stale_words(&self, member: usize) -> &[AtomicU64] {
        self.members
            .get(member)
            .map_or(&[], |member| &member.traffic.stale)
    }

    fn now_ms(&self) -> u64 {
        sys::now_ms()
    }

    fn sleep_ms(&self, ms: u32) {
        sys::sleep_ms(ms);
    }

    fn log(&self, message: fmt::Arguments<'_>) {
        pr_info!("{}: {}\n", self.name.as_str(), message);
    }
}
