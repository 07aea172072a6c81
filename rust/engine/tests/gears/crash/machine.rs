// SPDX-License-Identifier: GPL-2.0

//! The world, as the engine sees it.

use crate::world::{Io, World};
use paraid_engine::address::DiskOffset;
use paraid_engine::gate::Gate;
use paraid_engine::index::{Span, SpanMap};
use paraid_engine::layout::{Geometry, Place};
use paraid_engine::platform::{Platform, Route};
use paraid_engine::queue::{Queue, Queues};
use paraid_engine::slots::{each, Slots};
use paraid_engine::Error;
use std::cell::{RefCell, RefMut};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::AtomicU64;

/// A safeguard of the engine's that the machine undoes, to show that the oracle would notice.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Sabotage {
    Flush,
    SecondCopy,
    Ordering,
    WriteIntent,
}

/// One boot.
pub struct Machine<'a> {
    pub world: &'a RefCell<World>,
    pub gates: Vec<Gate>,
    pub geometry: Geometry,
    pub sabotage: Option<Sabotage>,
    pub verbose: bool,
    /// Each kind of message that the engine has logged, without its numbers.
    pub marks: &'a RefCell<BTreeSet<String>>,
}

impl Machine<'_> {
    fn stirred(&self) -> RefMut<'_, World> {
        let mut world = self.world.borrow_mut();
        world.stir(&self.gates);
        world
    }

    /// Notes that a branch was reached.
    pub fn mark(&self, message: String) {
        if self.verbose {
            println!("{message}");
        }
        let words = message.replace(|letter: char| letter.is_ascii_digit(), "");
        self.marks.borrow_mut().insert(words);
    }

    fn drops_write(&self, disk: usize, offset: u64) -> bool {
        let journal = self.geometry.journal_offset();
        let in_journal = (journal..journal + self.geometry.journal_bytes()).contains(&offset);
        match self.sabotage {
            Some(Sabotage::SecondCopy) => {
                in_journal && each(self.geometry.mirrors()).nth(1) == Some(disk)
            }
            Some(Sabotage::WriteIntent) => offset == 8 << 10,
            _ => false,
        }
    }
}

#[derive(Default)]
pub struct Map(BTreeMap<u64, Span>);

impl SpanMap for Map {
    fn insert(&mut self, key: u64, span: Span) -> Result<(), Error> {
        if fastrand::u32(..400) == 0 {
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

impl<'a> Platform for &'a Machine<'a> {
    type Map = Map;
    type Buffer = &'a mut [u8];

    fn crc32c(bytes: &[u8]) -> u32 {
        crc32c::crc32c(bytes)
    }

    fn size_bytes(&self, disk: usize) -> Option<u64> {
        Some(self.world.borrow().disks[disk].size_bytes)
    }

    fn read(&self, disk: usize, offset: DiskOffset, into: &mut [u8]) -> Result<(), Error> {
        let ok = self
            .stirred()
            .reach(disk)
            .is_some_and(|disk| disk.read(offset.0, into));
        drop(self.stirred());
        ok.then_some(()).ok_or(Error::Io)
    }

    fn write(&self, slot: usize, offset: DiskOffset, from: &[u8]) -> Result<(), Error> {
        let mut world = self.stirred();
        let kept = if self.drops_write(slot, offset.0) {
            &[]
        } else {
            from
        };
        world
            .write(slot, offset.0, kept)
            .then_some(())
            .ok_or(Error::Io)
    }

    fn write_fua(&self, slot: usize, offset: DiskOffset, from: &[u8]) -> Result<(), Error> {
        self.write(slot, offset, from)?;
        self.world.borrow_mut().disks[slot].write_back(offset.0, from.len());
        Ok(())
    }

    fn write_all<'b>(&self, writes: impl Iterator<Item = (Place, &'b [u8])> + Clone) -> Slots {
        let mut writes: Vec<_> = writes.collect();
        fastrand::shuffle(&mut writes);
        let failed = writes
            .iter()
            .filter(|(place, from)| self.write(place.disk, place.offset, from).is_err());
        failed.map(|(place, _)| place.disk).collect::<Slots>()
    }

    fn flush(&self, slot: usize) -> Result<(), Error> {
        let mut world = self.stirred();
        let only_journal =
            world.routes.contains(&Route::Held) && world.routes.contains(&Route::Direct);
        let disk = world.reach(slot).ok_or(Error::Io)?;
        let is_skipped = self.sabotage == Some(Sabotage::Flush) && only_journal;
        (is_skipped || disk.flush()).then_some(()).ok_or(Error::Io)
    }

    fn stop(&self, disk: usize) {
        let disk = &mut self.world.borrow_mut().disks[disk];
        (disk.ready_ms, disk.woken_by_others) = (u64::MAX, fastrand::u8(..20) == 0);
    }

    fn start(&self, disk: usize) {
        let mut world = self.world.borrow_mut();
        let delay_ms = if fastrand::u8(..20) == 0 {
            2500
        } else {
            fastrand::u64(..300)
        };
        world.disks[disk].stopped_by_others = false;
        world.disks[disk].ready_ms = if world.disks[disk].seized {
            u64::MAX
        } else {
            world.now_ms + delay_ms
        };
    }

    fn is_ready(&self, disk: usize) -> bool {
        let world = self.world.borrow();
        !world.has_power() || world.disks[disk].ready_ms <= world.now_ms
    }

    fn woke_itself(&self, disk: usize) -> bool {
        std::mem::take(&mut self.world.borrow_mut().disks[disk].woken_by_others)
    }

    fn is_stopped(&self, disk: usize) -> bool {
        let world = self.world.borrow();
        world.has_power() && world.disks[disk].stopped_by_others && !world.disks[disk].dead
    }

    /// Only some deaths are seen without I/O.
    fn is_present(&self, disk: usize) -> bool {
        !self.world.borrow().disks[disk].dead || disk % 2 == 1
    }

    fn busy_ms(&self, _: usize) -> u64 {
        0
    }

    fn route(&self, member: usize, route: Route) {
        let mut world = self.world.borrow_mut();
        world.routes[member] = route;
        if route == Route::Held && self.sabotage != Some(Sabotage::Ordering) {
            world.land(member, &self.gates);
        }
    }

    fn gate(&self, member: usize) -> Option<&Gate> {
        self.gates.get(member)
    }

    fn stale_words(&self, member: usize) -> &[AtomicU64] {
        self.gates[member].stale_words()
    }

    fn now_ms(&self) -> u64 {
        self.world.borrow().now_ms
    }

    fn sleep_ms(&self, ms: u32) {
        self.stirred().now_ms += u64::from(ms);
    }

    fn log(&self, message: std::fmt::Arguments<'_>) {
        if self.world.borrow().has_power() {
            self.mark(message.to_string());
        }
    }
}

impl Queues for &Machine<'_> {
    type Request = Io;

    fn pop(&mut self, member: usize, queue: Queue) -> Option<Io> {
        self.world.borrow_mut().queues[member][queue as usize].pop_front()
    }

    fn push(&mut self, member: usize, queue: Queue, io: Io) {
        self.world.borrow_mut().queues[member][queue as usize].push_back(io);
    }

    fn split(&mut self, _: usize, io: &mut Io, len: u64) -> Option<Io> {
        fastrand::bool().then(|| self.world.borrow_mut().split(io, len))
    }

    fn complete(&mut self, _: usize, io: Io, ok: bool) {
        self.world.borrow_mut().answer(io, ok);
    }

    fn forward(&mut self, _: usize, io: Io, place: Place) {
        self.world.borrow_mut().forward(io, place, &self.gates);
    }
}
