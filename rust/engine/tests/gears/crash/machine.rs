// SPDX-License-Identifier: GPL-2.0

//! The world, as the engine sees it.

use crate::disk::SECTOR;
use crate::transfer::Transfer;
use crate::world::{Io, World};
use paraid_engine::common::io::{Action, Command, Disks};
use paraid_engine::gate::Gate;
use paraid_engine::index::{Span, SpanMap};
use paraid_engine::layout::{Geometry, Place, INCOMING_SLOT};
use paraid_engine::platform::Platform;
use paraid_engine::queue::{Queue, Queues, Ticket};
use paraid_engine::slots::{each, Slots};
use paraid_engine::Error;
use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};

/// A safeguard of the engine's that the machine undoes, to show that the oracle would notice.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Sabotage {
    Flush,
    SecondCopy,
    Ordering,
    WriteIntent,
    ArrayFlush,
}

/// One boot.
pub struct Machine<'a> {
    pub world: &'a RefCell<World>,
    pub gates: Vec<Gate>,
    /// As it was at the boot.
    pub geometry: Geometry,
    /// How many of the gates are members' now.
    pub members: Cell<usize>,
    pub volume_slot: Option<usize>,
    pub sabotage: Option<Sabotage>,
    pub verbose: bool,
    /// Each kind of message that the engine has logged, without its numbers.
    pub marks: &'a RefCell<BTreeSet<String>>,
}

impl Machine<'_> {
    /// Lets the world go on. The engine's own I/O ends the wait, and takes next to no time.
    pub fn wait_ms(&self, ms: u32) {
        let world = &mut *self.world.borrow_mut();
        let is_interrupted = world.stir(&self.gates) | (ms > 0 && world.hurry(&self.gates));
        world.now_ms += u64::from(if is_interrupted {
            ms.min(fastrand::u32(..2))
        } else {
            ms
        });
    }

    /// Notes that a branch was reached.
    pub fn mark(&self, message: String) {
        if self.verbose {
            println!("{message}");
        }
        let words = message.replace(|letter: char| letter.is_ascii_digit(), "");
        self.marks.borrow_mut().insert(words);
    }

    fn is_in_journal(&self, offset: u64) -> bool {
        let journal = self.geometry.journal_offset();
        (journal..journal + self.geometry.journal_bytes()).contains(&offset)
    }

    fn is_dropped(&self, command: &Command) -> bool {
        let writes = matches!(command.action, Action::Write | Action::WriteFua);
        match self.sabotage {
            Some(Sabotage::SecondCopy) => {
                let is_second = each(self.geometry.mirrors()).nth(1) == Some(command.disk);
                writes && is_second && self.is_in_journal(command.offset)
            }
            Some(Sabotage::ArrayFlush) => {
                command.action == Action::Flush && command.disk == self.geometry.volume_slot()
            }
            Some(Sabotage::WriteIntent) => writes && command.offset == 8 << 10,
            Some(Sabotage::Flush) => {
                let has_route = |open| {
                    self.gates[..self.geometry.disks()]
                        .iter()
                        .any(|gate| gate.is_open() == open)
                };
                command.action == Action::Flush && has_route(true) && has_route(false)
            }
            _ => false,
        }
    }
}

#[derive(Default)]
pub struct Map(BTreeMap<u64, Span>);

impl SpanMap for Map {
    fn insert(&mut self, key: u64, span: Span) -> Result<(), Error> {
        if fastrand::u32(..1500) == 0 {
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

impl Disks for &Machine<'_> {
    type Transfer = Transfer;

    fn transfer(&self, len: usize) -> Option<Transfer> {
        Some(Transfer::new(len))
    }

    fn submit(&self, transfer: &mut Transfer, commands: impl Iterator<Item = Command>) {
        let shared = transfer.start();
        for command in commands.filter(|command| !self.is_dropped(command)) {
            if command.action == Action::Write && command.offset == self.geometry.journal_offset() {
                let header = &shared.borrow().bytes[command.start..];
                if header.starts_with(b"PARAIDJF") && header[32..40] != [0; 8] {
                    self.mark("a frame in the second lap".into());
                }
            }
            self.world.borrow_mut().send_own(command, shared.clone());
        }
    }
}

impl Platform for &Machine<'_> {
    type Map = Map;

    fn crc32c(bytes: &[u8]) -> u32 {
        crc32c::crc32c(bytes)
    }

    fn size_bytes(&self, disk: usize) -> Option<u64> {
        let world = self.world.borrow();
        match world.disks.get(disk) {
            Some(disk) => Some(disk.size_bytes),
            None if disk == INCOMING_SLOT => Some(world.incoming.size_bytes),
            None => Some(world.array.as_ref()?.sectors * SECTOR as u64),
        }
    }

    fn stripe_bytes(&self) -> u64 {
        self.world.borrow_mut().array().stripe_bytes()
    }

    fn stop(&self, disk: usize) {
        let world = &mut *self.world.borrow_mut();
        assert!(
            !world.has_flights_on(disk),
            "disk {disk} was stopped under a request"
        );
        let disk = &mut world.disks[disk];
        (disk.ready_ms, disk.woken_by_others) =
            (u64::MAX, world.has_outsiders && fastrand::u8(..20) == 0);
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

    fn ask_if_stopped(&self, disk: usize) {
        let world = &mut *self.world.borrow_mut();
        let is_stopped =
            world.has_power() && world.disks[disk].stopped_by_others && !world.disks[disk].dead;
        world.answers[disk] = (
            world.now_ms + world.answer_ms + fastrand::u64(..3),
            is_stopped,
        );
    }

    fn is_stopped(&self, disk: usize) -> Option<bool> {
        let world = self.world.borrow();
        let (due_ms, is_stopped) = world.answers[disk];
        (due_ms <= world.now_ms).then_some(is_stopped)
    }

    /// Only some deaths are seen without I/O.
    fn is_present(&self, disk: usize) -> bool {
        !self.world.borrow().disks[disk].dead || disk % 2 == 1
    }

    fn busy_ms(&self, _: usize) -> u64 {
        let world = self.world.borrow();
        world.now_ms * u64::from(world.is_crowded)
    }

    fn gate(&self, member: usize) -> Option<&Gate> {
        let is_member = member < self.members.get();
        self.gates
            .get(member)
            .filter(|_| is_member || Some(member) == self.volume_slot)
    }

    fn now_ms(&self) -> u64 {
        self.world.borrow().now_ms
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
        (fastrand::bool() && !io.is_for_array()).then(|| self.world.borrow_mut().split(io, len))
    }

    fn complete(&mut self, member: usize, io: Io, ok: bool) {
        self.world
            .borrow_mut()
            .answer(io, ok, self.gates[member].is_open());
    }

    fn take_arrivals(&mut self) -> Slots {
        std::mem::take(&mut self.world.borrow_mut().arrivals)
    }

    fn take_failures(&mut self) -> Slots {
        std::mem::take(&mut self.world.borrow_mut().failures)
    }

    fn forward(&mut self, _: usize, io: Io, place: Place, ticket: Ticket) {
        self.world
            .borrow_mut()
            .forward(io, place, ticket, &self.gates);
    }
}
