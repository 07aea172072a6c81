// SPDX-License-Identifier: GPL-2.0

//! What the driver does around the engine: routes, gates, queues and the direct path.

use crate::disk::Io;
use crate::md::Bio;
use crate::raid::PAGE;
use crate::trace::Op;
use crate::world::{Event, World};
use paraid_engine::common::io::{Action, Command, Progress};
use paraid_engine::gate::{Gate, Ticket};
use paraid_engine::layout::{Place, MAX_DISKS};
use paraid_engine::queue::{self, Queue, Request, QUEUES};
use paraid_engine::slots::{self, Slots};
use std::{cell::RefCell, collections::VecDeque, rc::Rc};

/// How many commands of one of the engine's buffers each disk has yet to end.
pub struct Pending {
    counts: [u32; MAX_DISKS],
    disks: Slots,
}

impl Default for Pending {
    fn default() -> Self {
        Self {
            counts: [0; MAX_DISKS],
            disks: Slots::NONE,
        }
    }
}

impl Pending {
    pub fn progress(&self) -> Progress {
        Progress {
            pending: self.disks,
            failed: Slots::NONE,
        }
    }

    /// Tells whether that was the disk's first or last.
    fn count(&mut self, disk: usize, change: i32) -> bool {
        self.counts[disk] = self.counts[disk].wrapping_add_signed(change);
        let before = self.disks;
        self.disks.set(disk, self.counts[disk] > 0);
        before != self.disks
    }
}

/// Whose I/O a disk is doing.
pub enum Owner {
    Md(Bio, Ticket),
    Engine(Rc<RefCell<Pending>>),
}

impl Request for Bio {
    fn op(&self) -> queue::Op {
        match self.op {
            Op::Read => queue::Op::Read,
            Op::Write | Op::Flush => queue::Op::Write,
        }
    }

    fn range(&self) -> (u64, u64) {
        (self.piece.offset, self.piece.len)
    }

    fn is_durable(&self) -> bool {
        self.durable
    }

    /// The data does not end in zeroes, which the journal would leave out.
    fn copy_out(&self, _skip: usize, into: &mut [u8]) {
        into.last_mut().into_iter().for_each(|byte| *byte = 1);
    }

    fn copy_in(&mut self, _skip: usize, _from: &[u8]) {}
}

pub struct Machine<'a> {
    pub world: World<'a, Owner>,
    queues: Vec<[VecDeque<Bio>; QUEUES]>,
    /// A request has joined a queue, or I/O of the engine's has ended, since the engine's last turn began.
    pub has_news: bool,
    pub arrivals: Slots,
    gates: &'a [Gate],
    hosts: Slots,
}

impl<'a> Machine<'a> {
    pub fn new(world: World<'a, Owner>, gates: &'a [Gate], hosts: Slots) -> Self {
        Self {
            world,
            queues: gates.iter().map(|_| Default::default()).collect(),
            has_news: false,
            arrivals: Slots::NONE,
            gates,
            hosts,
        }
    }

    /// Lets the world run on while `waits` holds, until the deadline at the latest.
    pub fn run_while(&mut self, deadline_ns: u64, waits: impl Fn(&Self) -> bool) {
        while waits(self) {
            match self.world.step(deadline_ns) {
                Event::Deadline => return,
                Event::Done {
                    disk,
                    tag: Owner::Engine(pending),
                } => self.has_news |= pending.borrow_mut().count(disk, -1),
                Event::Done {
                    disk,
                    tag: Owner::Md(bio, ticket),
                } => {
                    let gate = &self.gates[bio.piece.member];
                    gate.completed(&bio, true);
                    gate.release(ticket);
                    let woke_ns = self.world.disks[disk].woke_ns;
                    self.world.md.complete(bio, self.world.now_ns, woke_ns);
                }
                Event::Other => {}
            }
            self.take_outbox();
        }
    }

    fn take_outbox(&mut self) {
        while let Some(bio) = self.world.md.outbox.pop_front() {
            let (disk, offset) = (bio.piece.member, bio.piece.offset);
            if let Some(ticket) = self.gates[disk].admit(&bio) {
                self.forward(bio, Place::native(disk, offset), ticket);
            } else {
                self.queues[disk][Queue::Incoming as usize].push_back(bio);
                self.arrivals.set(disk, true);
                self.has_news = true;
            }
        }
    }

    pub fn pop(&mut self, member: usize, queue: Queue) -> Option<Bio> {
        let bios = &mut self.queues[member][queue as usize];
        let oldest = bios.front_mut()?;
        // A disk's queue would merge the pages again, so only the engine is given them one by one.
        if queue == Queue::Incoming && oldest.paged && oldest.piece.len > PAGE {
            return Some(self.world.md.split(oldest, PAGE));
        }
        bios.pop_front()
    }

    pub fn push(&mut self, member: usize, queue: Queue, bio: Bio) {
        let bios = &mut self.queues[member][queue as usize];
        if !bios
            .back_mut()
            .is_some_and(|last| self.world.md.join(last, &bio))
        {
            bios.push_back(bio);
        }
    }

    pub fn forward(&mut self, bio: Bio, place: Place, ticket: Ticket) {
        if let Some((io, Owner::Md(last, _))) = self.world.disks[place.disk].last_queued() {
            if io.offset + io.len == place.offset.0 && self.world.md.join(last, &bio) {
                io.len += bio.piece.len;
                return self.gates[bio.piece.member].release(ticket);
            }
        }
        self.world
            .send(&bio, place.disk, place.offset.0, Owner::Md(bio, ticket));
    }

    /// Ends a request that the engine served itself, which it can do only while the hosts spin.
    pub fn complete(&mut self, bio: Bio) {
        let hosts = slots::each(self.hosts).map(|disk| self.world.disks[disk].woke_ns);
        let woke_ns = hosts.fold(0, u64::max);
        self.world.md.complete(bio, self.world.now_ns, woke_ns);
        self.take_outbox();
    }

    pub fn submit(&mut self, command: Command, pending: &Rc<RefCell<Pending>>) {
        let op = match command.action {
            Action::Read => Op::Read,
            Action::Flush => Op::Flush,
            _ => Op::Write,
        };
        let (offset, len) = (command.offset, command.len as u64);
        pending.borrow_mut().count(command.disk, 1);
        let (world, owner) = (&mut self.world, Owner::Engine(pending.clone()));
        world.disks[command.disk].submit(world.now_ns, Io { op, offset, len }, owner);
    }
}
