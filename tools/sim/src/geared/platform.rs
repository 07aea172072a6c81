// SPDX-License-Identifier: GPL-2.0

//! The engine's view of the simulated machine.

use super::contents::Contents;
use super::machine::{Gates, Machine};
use super::owner::Pending;
use crate::md::Bio;
use crate::units::{seconds, MILLISECOND};
use crate::world::Shift;
use paraid_engine::common::io::{self, Action, Command, Disks, Progress};
use paraid_engine::gate::Gate;
use paraid_engine::index::Span;
use paraid_engine::layout::{Geometry, Place};
use paraid_engine::platform::{Notice, Platform};
use paraid_engine::queue::{Queue, Queues, Ticket};
use paraid_engine::slots::Slots;
use std::cell::{Cell, RefCell};
use std::ops::{Deref, DerefMut};
use std::{collections::BTreeMap, fmt, rc::Rc};

/// How many shifts are listed.
const MAX_SHIFTS: usize = 1000;

pub struct Simulated<'a> {
    pub machine: RefCell<Machine<'a>>,
    pub gates: &'a Gates,
    pub geometry: Geometry,
    pub stripe_bytes: u64,
    pub chunk_bytes: u64,
    pub contents: RefCell<Contents>,
    /// Until the trace begins, I/O takes no time and no energy.
    pub has_begun: Cell<bool>,
    pub shifts: RefCell<Vec<Shift>>,
    pub has_failed: Cell<bool>,
}

pub struct Transfer {
    bytes: Vec<u8>,
    pending: Rc<RefCell<Pending>>,
}

impl io::Transfer for Transfer {
    fn progress(&mut self) -> Progress {
        self.pending.borrow().progress()
    }
}

impl Deref for Transfer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes
    }
}

impl DerefMut for Transfer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.bytes
    }
}

impl Disks for &Simulated<'_> {
    type Transfer = Transfer;

    fn transfer(&self, len: usize) -> Option<Transfer> {
        Some(Transfer {
            bytes: vec![0; len],
            pending: Rc::default(),
        })
    }

    fn submit(&self, transfer: &mut Transfer, commands: impl Iterator<Item = Command>) {
        let mut contents = self.contents.borrow_mut();
        let mut commands = commands.peekable();
        while let Some(mut command) = commands.next() {
            if Some(command.disk) == self.gates.volume_slot {
                // md's stripe cache joins the writes that come together.
                while let Some(next) =
                    commands.next_if(|next| next.offset == command.offset + command.len as u64)
                {
                    command.len += next.len;
                }
                self.machine.borrow_mut().submit(command, &transfer.pending);
                continue;
            }
            let data = &mut transfer.bytes[command.start..][..command.len];
            match command.action {
                Action::Read => contents.read(&command, data),
                Action::Flush => {}
                _ => contents.write(&command, data),
            }
            if self.has_begun.get() {
                self.machine.borrow_mut().submit(command, &transfer.pending);
            }
        }
    }
}

impl Platform for &Simulated<'_> {
    type Map = BTreeMap<u64, Span>;

    fn crc32c(_bytes: &[u8]) -> u32 {
        Contents::checksum()
    }

    fn size_bytes(&self, disk: usize) -> Option<u64> {
        Some(match disk {
            _ if disk < self.geometry.disks() => self.geometry.disk_bytes(),
            // The disks were chosen to hold the trace.
            _ if Some(disk) == self.gates.volume_slot => u64::MAX,
            _ => self.geometry.journal_offset() + self.geometry.journal_bytes() + (1 << 20),
        })
    }

    fn stripe_bytes(&self) -> u64 {
        self.stripe_bytes
    }

    fn chunk_bytes(&self) -> u64 {
        self.chunk_bytes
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

    fn gate(&self, member: usize) -> Option<&Gate> {
        self.gates.get(member)
    }

    fn now_ms(&self) -> u64 {
        self.machine.borrow().world.now_ns / MILLISECOND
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
            Notice::Shift { .. } | Notice::Wake { .. } => {}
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
        Some(self.machine.borrow_mut().split(bio, len))
    }

    fn forward(&mut self, _member: usize, bio: Bio, place: Place, ticket: Ticket) {
        self.machine.borrow_mut().forward(bio, place, ticket);
    }

    fn take_arrivals(&mut self) -> Slots {
        std::mem::take(&mut self.machine.borrow_mut().arrivals)
    }

    fn take_failures(&mut self) -> Slots {
        Slots::NONE
    }
}
