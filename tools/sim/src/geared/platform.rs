// SPDX-License-Identifier: GPL-2.0

//! The engine's view of the simulated machine. The world runs on inside each call that blocks.

use super::{contents::Contents, machine::Machine};
use crate::md::Bio;
use crate::trace::Op;
use crate::units::{seconds, MILLISECOND, NEVER};
use crate::world::Shift;
use paraid_engine::address::DiskOffset;
use paraid_engine::index::Span;
use paraid_engine::layout::{Geometry, Place};
use paraid_engine::platform::{Notice, Platform, Route};
use paraid_engine::queue::{Queue, Queues};
use paraid_engine::slots::Slots;
use paraid_engine::{gate::Gate, slots, Error};
use std::cell::{Cell, RefCell};
use std::{collections::BTreeMap, fmt, iter::once, sync::atomic::AtomicU64};

/// How many shifts are listed.
const MAX_SHIFTS: usize = 1000;

pub struct Simulated<'a> {
    pub machine: RefCell<Machine<'a>>,
    pub gates: &'a [Gate],
    pub geometry: Geometry,
    pub contents: RefCell<Contents>,
    /// Until the trace begins, I/O takes no time and no energy.
    pub has_begun: Cell<bool>,
    pub shifts: RefCell<Vec<Shift>>,
    pub has_failed: Cell<bool>,
}

impl Simulated<'_> {
    fn transfer(&self, op: Op, ranges: impl Iterator<Item = (Place, usize)>) {
        if self.has_begun.get() {
            self.machine.borrow_mut().transfer(op, ranges);
        }
    }
}

impl Platform for &Simulated<'_> {
    type Map = BTreeMap<u64, Span>;
    type Buffer = Vec<u8>;

    fn crc32c(_bytes: &[u8]) -> u32 {
        Contents::checksum()
    }

    fn size_bytes(&self, disk: usize) -> Option<u64> {
        Some(match disk < self.geometry.disks() {
            true => self.geometry.disk_bytes(),
            false => self.geometry.journal_offset() + self.geometry.journal_bytes() + (1 << 20),
        })
    }

    fn read(&self, disk: usize, offset: DiskOffset, into: &mut [u8]) -> Result<(), Error> {
        let place = Place { disk, offset };
        self.contents.borrow().read(place, into);
        self.transfer(Op::Read, once((place, into.len())));
        Ok(())
    }

    fn write(&self, disk: usize, offset: DiskOffset, from: &[u8]) -> Result<(), Error> {
        self.write_all(once((Place { disk, offset }, from)));
        Ok(())
    }

    fn write_all<'a>(&self, writes: impl Iterator<Item = (Place, &'a [u8])> + Clone) -> Slots {
        writes
            .clone()
            .for_each(|(place, from)| self.contents.borrow_mut().write(place, from));
        self.transfer(Op::Write, writes.map(|(place, from)| (place, from.len())));
        Slots::NONE
    }

    fn flush(&self, disk: usize) -> Result<(), Error> {
        self.flush_all(slots::only(disk));
        Ok(())
    }

    fn flush_all(&self, disks: Slots) -> Slots {
        self.transfer(
            Op::Flush,
            slots::each(disks).map(|disk| {
                (
                    Place {
                        disk,
                        offset: DiskOffset(0),
                    },
                    0,
                )
            }),
        );
        Slots::NONE
    }

    fn stop(&self, disk: usize) {
        let world = &mut self.machine.borrow_mut().world;
        world.disks[disk].stop(world.now_ns);
    }

    fn start(&self, disk: usize) {
        let world = &mut self.machine.borrow_mut().world;
        world.disks[disk].start(world.now_ns);
    }

    fn is_ready(&self, disk: usize) -> bool {
        self.machine.borrow().world.disks[disk].is_ready()
    }

    fn busy_ms(&self, disk: usize) -> u64 {
        let world = &self.machine.borrow().world;
        world.disks[disk].busy_ns(world.now_ns) / MILLISECOND
    }

    fn waited_ms(&self, disk: usize) -> u64 {
        self.machine.borrow().world.disks[disk].waited_us / 1000
    }

    fn route(&self, member: usize, route: Route) {
        let mut machine = self.machine.borrow_mut();
        machine.members[member].route = route;
        if route == Route::Held {
            machine.run_while(NEVER, |machine| machine.members[member].in_flight > 0);
        }
    }

    fn gate(&self, member: usize) -> Option<&Gate> {
        self.gates.get(member)
    }

    fn stale_words(&self, member: usize) -> &[AtomicU64] {
        self.gates.get(member).map_or(&[], Gate::stale_words)
    }

    fn now_ms(&self) -> u64 {
        self.machine.borrow().world.now_ns / MILLISECOND
    }

    /// The engine sleeps only while it waits for a spin-up.
    fn sleep_ms(&self, ms: u32) {
        let mut machine = self.machine.borrow_mut();
        machine.stalled_ns = machine.world.now_ns + u64::from(ms) * MILLISECOND;
        let deadline_ns = machine.stalled_ns;
        machine.run_while(deadline_ns, |_| true);
    }

    fn log(&self, _message: fmt::Arguments<'_>) {}

    fn notify(&self, notice: Notice) {
        let mut shifts = self.shifts.borrow_mut();
        match notice {
            Notice::Shift { gear } if shifts.len() < MAX_SHIFTS => {
                shifts.push(Shift {
                    at_s: seconds(self.machine.borrow().world.now_ns),
                    gear,
                });
            }
            Notice::Shift { .. } => {}
            Notice::Failure { .. } => self.has_failed.set(true),
        }
    }
}

impl Queues for &Simulated<'_> {
    type Request = Bio;

    fn pop(&mut self, member: usize, queue: Queue) -> Option<Bio> {
        self.machine.borrow_mut().pop(member, queue)
    }

    fn push(&mut self, member: usize, queue: Queue, bio: Bio) {
        self.machine.borrow_mut().push(member, queue, bio);
    }

    fn complete(&mut self, _member: usize, bio: Bio, ok: bool) {
        self.has_failed.set(self.has_failed.get() || !ok);
        self.machine.borrow_mut().complete(bio);
    }

    fn split(&mut self, _member: usize, bio: &mut Bio, len: u64) -> Option<Bio> {
        Some(self.machine.borrow_mut().world.md.split(bio, len))
    }

    fn forward(&mut self, _member: usize, bio: Bio, place: Place) {
        self.machine.borrow_mut().forward(bio, place);
    }
}
