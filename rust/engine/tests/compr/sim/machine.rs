// SPDX-License-Identifier: GPL-2.0

//! A disk with a volatile cache, and the platform around it.
//!
//! The fault model: a write reaches the cache at some time before it is waited for. A power cut
//! keeps any subset of the sectors that no flush has covered. A host crash keeps the cache, still
//! volatile. A read takes its data when it starts or when it ends.

use fastrand::Rng;
use paraid_engine::compr::cblock::Algorithm;
use paraid_engine::compr::geometry::PAGE;
use paraid_engine::compr::platform::{Codecs, Direction, Extent, Platform, Transfer};
use paraid_engine::compr::{budget::Budget, Error, Result};
use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::{Deref, DerefMut};
use std::sync::{Arc, Mutex, MutexGuard};

pub const SECTOR: usize = 512;

pub type Pages = BTreeMap<u64, Vec<u8>>;

#[derive(Default)]
pub struct Disk {
    pub bytes: u64,
    pub rng: Rng,
    /// By offset. A page that is missing is zeros.
    pub platter: Pages,
    cache: BTreeMap<u64, Vec<Vec<u8>>>,
    in_flight: BTreeMap<u64, Vec<(u64, Vec<u8>)>>,
    next_ticket: u64,
    /// The machine goes down at this many more writes and flushes.
    pub fuse: Option<u32>,
    pub down: bool,
    pub unreadable: BTreeSet<u64>,
    /// Whether a write makes an unreadable page readable, as when a disk remaps it.
    pub writes_mend: bool,
    /// So many reads succeed, and then so many fail.
    pub outage: (u32, u32),
    /// A read of these pages does not end until it is waited for.
    pub stalled: BTreeSet<u64>,
    pub refuses_writes: bool,
    /// Drops each flush for which it is true of the offset that was last written.
    pub drops_flush: Option<Box<dyn Fn(Option<u64>) -> bool + Send>>,
    last_written: Option<u64>,
    pub now_ms: u64,
    pub read_bytes: u64,
    pub writes: Vec<Extent>,
    pub flushes: u64,
}

impl Disk {
    pub fn written_bytes(&self) -> u64 {
        self.writes.iter().map(|extent| extent.len as u64).sum()
    }

    /// Brings the machine back up.
    pub fn reboot(&mut self, power_was_cut: bool) {
        for (offset, page) in std::mem::take(&mut self.in_flight).into_values().flatten() {
            if self.rng.u8(..4) > 0 {
                self.cache.entry(offset).or_default().push(page);
            }
        }
        if power_was_cut {
            // Losing little is as telling as losing much.
            let odds = [2, 8, 64][self.rng.usize(..3)];
            for (offset, versions) in std::mem::take(&mut self.cache) {
                let page = self.platter.entry(offset).or_insert_with(|| vec![0; PAGE]);
                for version in versions {
                    let kept = if self.rng.u8(..odds) == 0 {
                        self.rng.u8(..)
                    } else {
                        0xff
                    };
                    for sector in (0..PAGE / SECTOR).filter(|sector| kept >> sector & 1 == 1) {
                        let range = sector * SECTOR..(sector + 1) * SECTOR;
                        page[range.clone()].copy_from_slice(&version[range]);
                    }
                }
            }
        }
        (self.down, self.fuse, self.last_written) = (false, None, None);
    }

    /// What an idle disk does unasked.
    pub fn write_out(&mut self) {
        while let Some((&ticket, _)) = self.in_flight.first_key_value() {
            self.land(ticket);
        }
        self.empty_cache();
    }

    fn empty_cache(&mut self) {
        for (offset, mut versions) in std::mem::take(&mut self.cache) {
            self.platter.insert(offset, versions.pop().unwrap());
        }
    }

    fn is_stalled(&self, extents: &[Extent]) -> bool {
        offsets(extents).any(|offset| self.stalled.contains(&offset))
    }

    fn burn_fuse(&mut self) -> Result {
        self.down |= self.fuse == Some(0);
        self.fuse = self.fuse.map(|left| left.saturating_sub(1));
        match self.down || self.refuses_writes {
            true => Err(Error::Io),
            false => Ok(()),
        }
    }

    fn land(&mut self, ticket: u64) {
        for (offset, page) in self.in_flight.remove(&ticket).unwrap_or_default() {
            if self.writes_mend {
                self.unreadable.remove(&offset);
            }
            self.cache.entry(offset).or_default().push(page);
        }
    }

    fn read(&mut self, extents: &[Extent], into: &mut [u8]) -> Result {
        match &mut self.outage {
            (0, 0) => {}
            (0, failing) => {
                *failing -= 1;
                return Err(Error::Io);
            }
            (sound, _) => *sound -= 1,
        }
        for (offset, page) in offsets(extents).zip(into.chunks_mut(PAGE)) {
            if self.down || self.unreadable.contains(&offset) {
                return Err(Error::Io);
            }
            let cached = self.cache.get(&offset).and_then(|versions| versions.last());
            match cached.or(self.platter.get(&offset)) {
                Some(found) => page.copy_from_slice(found),
                None => page.fill(0),
            }
            self.read_bytes += PAGE as u64;
        }
        Ok(())
    }
}

fn offsets(extents: &[Extent]) -> impl Iterator<Item = u64> + '_ {
    (extents.iter()).flat_map(|it| (it.offset..it.offset + it.len as u64).step_by(PAGE))
}

#[derive(Clone)]
pub struct Machine(Arc<Mutex<Disk>>);

impl Machine {
    pub fn new(bytes: u64, seed: u64) -> Self {
        Self(Arc::new(Mutex::new(Disk {
            bytes,
            rng: Rng::with_seed(seed),
            ..Disk::default()
        })))
    }

    pub fn disk(&self) -> MutexGuard<'_, Disk> {
        self.0.try_lock().unwrap()
    }
}

enum Started {
    Read(Vec<Extent>),
    Write(u64),
    Done(Result),
}

pub struct Buffer {
    machine: Machine,
    bytes: Vec<u8>,
    started: Option<Started>,
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        assert!(self.started.is_none(), "a buffer was used in flight");
        &self.bytes
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        assert!(self.started.is_none(), "a buffer was reused in flight");
        &mut self.bytes
    }
}

impl Transfer for Buffer {
    fn start(&mut self, direction: Direction, extents: &[Extent]) {
        assert!(extents.iter().map(|it| it.len).sum::<usize>() <= self.len());
        let mut disk = self.machine.disk();
        for extent in extents {
            assert!(extent.offset % PAGE as u64 == 0 && extent.len % PAGE == 0);
            assert!(extent.offset + extent.len as u64 <= disk.bytes);
        }
        self.started = Some(match direction {
            _ if extents.is_empty() => return,
            Direction::Read if disk.is_stalled(extents) || disk.rng.bool() => {
                Started::Read(extents.to_vec())
            }
            Direction::Read => Started::Done(disk.read(extents, &mut self.bytes)),
            Direction::Write if disk.burn_fuse().is_err() => Started::Done(Err(Error::Io)),
            Direction::Write => {
                let pages = self.bytes.chunks(PAGE).map(<[u8]>::to_vec);
                let ticket = disk.next_ticket;
                disk.next_ticket += 1;
                disk.in_flight
                    .insert(ticket, offsets(extents).zip(pages).collect());
                disk.writes.extend(extents);
                disk.last_written = extents.last().map(|extent| extent.offset);
                Started::Write(ticket)
            }
        });
    }

    fn is_busy(&self) -> bool {
        let mut disk = self.machine.disk();
        match self.started {
            Some(Started::Write(ticket)) => {
                if disk.rng.u8(..4) == 0 && !disk.down {
                    disk.land(ticket);
                }
                disk.in_flight.contains_key(&ticket) && !disk.down
            }
            Some(Started::Read(ref extents)) => disk.is_stalled(extents) || disk.rng.u8(..4) > 0,
            _ => false,
        }
    }

    fn wait(&mut self) -> Result {
        let mut disk = self.machine.disk();
        match self.started.take() {
            None => Ok(()),
            Some(Started::Done(outcome)) => outcome,
            Some(Started::Read(extents)) => disk.read(&extents, &mut self.bytes),
            Some(Started::Write(_)) if disk.down => Err(Error::Io),
            Some(Started::Write(ticket)) => {
                disk.land(ticket);
                Ok(())
            }
        }
    }
}

/// Drops the zeros that end each sector.
pub struct Trimmer;

impl Codecs for Trimmer {
    fn compress(&mut self, _: Algorithm, from: &[u8], into: &mut [u8]) -> Option<usize> {
        let mut at = 0;
        for sector in from.chunks(SECTOR) {
            let len = sector
                .iter()
                .rposition(|&byte| byte != 0)
                .map_or(0, |last| last + 1);
            let room = into.get_mut(at..at + 2 + len)?;
            room[..2].copy_from_slice(&(len as u16).to_le_bytes());
            room[2..].copy_from_slice(&sector[..len]);
            at += 2 + len;
        }
        Some(at)
    }

    fn decompress(&mut self, _: Algorithm, mut from: &[u8], into: &mut [u8]) -> Option<usize> {
        for sector in into.chunks_mut(SECTOR) {
            let (len, rest) = from.split_first_chunk()?;
            let kept;
            (kept, from) = rest.split_at_checked(u16::from_le_bytes(*len).into())?;
            sector.fill(0);
            sector.get_mut(..kept.len())?.copy_from_slice(kept);
        }
        Some(into.len())
    }
}

thread_local! {
    /// What the engine has asked for on this thread.
    pub static ALLOCATED: Cell<usize> = const { Cell::new(0) };
    /// Any one allocation above this fails.
    pub static LARGEST: Cell<usize> = const { Cell::new(usize::MAX) };
}

fn count(bytes: usize) -> bool {
    ALLOCATED.set(ALLOCATED.get() + bytes);
    bytes <= LARGEST.get()
}

impl Platform for Machine {
    type Transfer = Buffer;
    type Codecs = Trimmer;

    const BUDGET: Budget = Budget(count);
    const TURNS_AFTER_TRANSFERS: bool = true;

    fn crc32c(bytes: &[u8]) -> u32 {
        crate::checksum(bytes)
    }

    fn size_bytes(&self) -> u64 {
        self.disk().bytes
    }

    fn transfer(&self, len: usize) -> Result<Buffer> {
        Ok(Buffer {
            machine: self.clone(),
            bytes: count(len).then(|| vec![0; len]).ok_or(Error::NoMemory)?,
            started: None,
        })
    }

    fn flush(&self) -> Result {
        let mut disk = self.disk();
        disk.burn_fuse()?;
        disk.flushes += 1;
        if !(disk.drops_flush.as_ref()).is_some_and(|drops| drops(disk.last_written)) {
            disk.empty_cache();
        }
        Ok(())
    }

    fn each<T: Send>(&mut self, items: &mut [T], work: impl Fn(&mut T, &mut Trimmer) + Sync) {
        items
            .iter_mut()
            .rev()
            .for_each(|item| work(item, &mut Trimmer));
    }

    fn random(&self) -> u64 {
        self.disk().rng.u64(..)
    }

    fn now_ms(&self) -> u64 {
        self.disk().now_ms
    }

    fn log(&self, _: std::fmt::Arguments<'_>) {}
}
