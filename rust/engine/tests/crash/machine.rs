// SPDX-License-Identifier: GPL-2.0

//! Model disks with volatile caches, behind a power supply that can be cut at any I/O.

use paraid_engine::index::{Span, SpanMap};
use paraid_engine::platform::{Platform, Route};
use paraid_engine::{stale, Error};
use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;

pub const SECTOR: usize = 512;
pub const DISK_BYTES: u64 = 24 << 20;

#[derive(Default)]
pub struct Disk {
    platter: Vec<u8>,
    cache: Vec<(usize, Vec<u8>)>,
    ready_ms: u64,
    pub dead: bool,
}

impl Disk {
    fn destage(&mut self, mut survives: impl FnMut() -> bool) {
        for (offset, data) in self.cache.drain(..) {
            for (from, to) in data
                .chunks(SECTOR)
                .zip(self.platter[offset..].chunks_mut(SECTOR))
            {
                if survives() {
                    to.copy_from_slice(from);
                }
            }
        }
    }
}

pub struct Machine {
    pub disks: Vec<RefCell<Disk>>,
    pub ios_until_cut: Cell<u32>,
    now_ms: Cell<u64>,
    stale: Vec<Vec<AtomicU64>>,
}

impl Machine {
    pub fn new(disks: usize) -> Self {
        let blank = |_| {
            RefCell::new(Disk {
                platter: vec![0; DISK_BYTES as usize],
                ..Disk::default()
            })
        };
        Self {
            disks: (0..disks).map(blank).collect(),
            ios_until_cut: Cell::new(u32::MAX),
            now_ms: Cell::new(0),
            stale: Vec::new(),
        }
    }

    pub fn has_power(&self) -> bool {
        self.ios_until_cut.get() > 0
    }

    /// Keeps a random subset of the unflushed sectors, and forgets what was in memory.
    pub fn reboot(&mut self) {
        for disk in &mut self.disks {
            let share = [0.0, 0.5, 0.98, 1.0][fastrand::usize(..4)];
            disk.get_mut().destage(|| fastrand::f64() < share);
            disk.get_mut().ready_ms = 0;
        }
        self.stale = self
            .disks
            .iter()
            .map(|_| (0..stale::WORDS).map(|_| AtomicU64::new(0)).collect())
            .collect();
        self.ios_until_cut.set(u32::MAX);
    }

    fn io(&self, slot: usize, io: impl FnOnce(&mut Disk)) -> Result<(), Error> {
        self.ios_until_cut
            .set(self.ios_until_cut.get().saturating_sub(1));
        let mut disk = self.disks[slot].borrow_mut();
        if disk.dead || !self.has_power() {
            return Err(Error::Io);
        }
        assert!(
            disk.ready_ms <= self.now_ms.get(),
            "I/O reached sleeping disk {slot}"
        );
        io(&mut disk);
        Ok(())
    }
}

#[derive(Default)]
pub struct Map(BTreeMap<u64, Span>);

impl SpanMap for Map {
    fn insert(&mut self, key: u64, span: Span) -> Result<(), Error> {
        if fastrand::u32(..200) == 0 {
            return Err(Error::NoMemory);
        }
        self.0.insert(key, span);
        Ok(())
    }

    fn remove(&mut self, key: u64) {
        self.0.remove(&key);
    }

    fn first_from(&mut self, key: u64) -> Option<(u64, Span)> {
        self.0.range(key..).next().map(|(key, span)| (*key, *span))
    }
}

impl Platform for &Machine {
    type Map = Map;
    type Buffer = Vec<u8>;

    fn crc32c(bytes: &[u8]) -> u32 {
        crc32c::crc32c(bytes)
    }

    fn size_bytes(&self, _: usize) -> Option<u64> {
        Some(DISK_BYTES)
    }

    fn read(&self, disk: usize, offset: u64, into: &mut [u8]) -> Result<(), Error> {
        let (start, end) = (offset as usize, offset as usize + into.len());
        self.io(disk, |disk| {
            into.copy_from_slice(&disk.platter[start..end]);
            for (at, data) in &disk.cache {
                let (from, to) = (start.max(*at), end.min(at + data.len()));
                if from < to {
                    into[from - start..to - start].copy_from_slice(&data[from - at..to - at]);
                }
            }
        })
    }

    fn write(&self, disk: usize, offset: u64, from: &[u8]) -> Result<(), Error> {
        self.io(disk, |disk| {
            disk.cache.push((offset as usize, from.to_vec()))
        })
    }

    fn flush(&self, disk: usize) -> Result<(), Error> {
        self.io(disk, |disk| disk.destage(|| true))
    }

    fn stop(&self, disk: usize) {
        self.disks[disk].borrow_mut().ready_ms = u64::MAX;
    }

    fn start(&self, disk: usize) {
        self.disks[disk].borrow_mut().ready_ms = self.now_ms.get() + fastrand::u64(..2000);
    }

    fn is_ready(&self, disk: usize) -> bool {
        let disk = self.disks[disk].borrow();
        !disk.dead && disk.ready_ms <= self.now_ms.get()
    }

    fn busy_ms(&self, _: usize) -> u64 {
        0
    }

    fn route(&self, _: usize, _: Route) {}

    fn stale_words(&self, member: usize) -> &[AtomicU64] {
        &self.stale[member]
    }

    fn now_ms(&self) -> u64 {
        self.now_ms.get()
    }

    fn sleep_ms(&self, ms: u32) {
        self.now_ms.set(self.now_ms.get() + u64::from(ms));
    }

    fn log(&self, _: std::fmt::Arguments<'_>) {}
}
