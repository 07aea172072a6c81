// SPDX-License-Identifier: GPL-2.0

//! Sparse disks in memory, as the engine's platform.

use paraid_engine::address::DiskOffset;
use paraid_engine::index::Span;
use paraid_engine::platform::{Platform, Route};
use paraid_engine::{stale, Error};
use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::{fmt, sync::atomic::AtomicU64};

pub const DISK_BYTES: u64 = 24 << 20;
pub const SECTOR: usize = 512;

/// The sectors that are not all zeroes, by disk and offset.
pub type Image = BTreeMap<(usize, u64), [u8; SECTOR]>;

/// Every checksum is zero, so that damage reaches the checks behind it.
pub fn crc(_: &[u8]) -> u32 {
    0
}

pub struct Disks {
    pub image: RefCell<Image>,
    count: usize,
    stale: Vec<Vec<AtomicU64>>,
    now_ms: Cell<u64>,
}

impl Disks {
    pub fn new(image: Image, count: usize) -> Self {
        let map = |_| (0..stale::WORDS).map(|_| AtomicU64::new(0)).collect();
        Self {
            image: image.into(),
            count,
            stale: (0..count).map(map).collect(),
            now_ms: 0.into(),
        }
    }

    fn check(&self, disk: usize, offset: u64, len: usize) -> Result<(), Error> {
        assert!((offset | len as u64).is_multiple_of(SECTOR as u64));
        assert!(offset + len as u64 <= DISK_BYTES, "I/O past a disk's end");
        self.size_bytes(disk).map(drop).ok_or(Error::Io)
    }
}

impl Platform for Disks {
    type Map = BTreeMap<u64, Span>;
    type Buffer = Vec<u8>;

    fn crc32c(bytes: &[u8]) -> u32 {
        crc(bytes)
    }

    fn size_bytes(&self, disk: usize) -> Option<u64> {
        (disk < self.count).then_some(DISK_BYTES)
    }

    fn read(
        &self,
        disk: usize,
        DiskOffset(offset): DiskOffset,
        into: &mut [u8],
    ) -> Result<(), Error> {
        self.check(disk, offset, into.len())?;
        into.fill(0);
        let range = (disk, offset)..(disk, offset + into.len() as u64);
        for (&(_, at), sector) in self.image.borrow().range(range) {
            into[(at - offset) as usize..][..SECTOR].copy_from_slice(sector);
        }
        Ok(())
    }

    fn write(&self, disk: usize, DiskOffset(offset): DiskOffset, from: &[u8]) -> Result<(), Error> {
        self.check(disk, offset, from.len())?;
        let mut image = self.image.borrow_mut();
        for (at, sector) in (offset..).step_by(SECTOR).zip(from.as_chunks().0) {
            if *sector == [0; SECTOR] {
                image.remove(&(disk, at));
            } else {
                image.insert((disk, at), *sector);
            }
        }
        Ok(())
    }

    fn flush(&self, disk: usize) -> Result<(), Error> {
        self.check(disk, 0, 0)
    }

    fn stop(&self, _: usize) {}

    fn start(&self, _: usize) {}

    fn is_ready(&self, disk: usize) -> bool {
        disk < self.count
    }

    fn busy_ms(&self, _: usize) -> u64 {
        0
    }

    fn route(&self, _: usize, _: Route) {}

    fn stale_words(&self, member: usize) -> &[AtomicU64] {
        self.stale.get(member).map_or(&[], Vec::as_slice)
    }

    fn now_ms(&self) -> u64 {
        self.now_ms.get()
    }

    fn sleep_ms(&self, ms: u32) {
        self.now_ms.set(self.now_ms() + u64::from(ms));
    }

    fn log(&self, _: fmt::Arguments<'_>) {}
}
