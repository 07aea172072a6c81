// SPDX-License-Identifier: GPL-2.0

//! What the driver does around the engine: routes, gates, queues and the direct path.

use super::owner::{Owner, Pending};
use super::volume::Volume;
use crate::disk::{Disk, Io};
use crate::md::Bio;
use crate::raid::PAGE;
use crate::trace::{self, Op};
use crate::world::{Event, World};
use paraid_engine::address::{DiskOffset, MemberOffset};
use paraid_engine::common::io::{Action, Command};
use paraid_engine::gate::Gate;
use paraid_engine::layout::Place;
use paraid_engine::queue::{self, Queue, Request, Ticket, QUEUES};
use paraid_engine::slots::{self, Slots};
use std::{cell::RefCell, collections::VecDeque, rc::Rc};

impl Request for Bio {
    fn op(&self) -> queue::Op {
        match self.op {
            Op::Read => queue::Op::Read,
            Op::Write | Op::Flush => queue::Op::Write,
        }
    }

    fn range(&self) -> (MemberOffset, u64) {
        (MemberOffset(self.piece.offset), self.piece.len)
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

/// The members' gates, and then the volume's.
pub struct Gates {
    pub all: Vec<Gate>,
    pub members: usize,
    pub volume_slot: Option<usize>,
}

impl Gates {
    pub fn get(&self, slot: usize) -> Option<&Gate> {
        match slot < self.members {
            true => self.all.get(slot),
            false => self.all.last().filter(|_| Some(slot) == self.volume_slot),
        }
    }

    fn of(&self, bio: &Bio) -> &Gate {
        &self.all[bio.piece.member.min(self.members)]
    }
}

pub struct Machine<'a> {
    pub world: World<'a, Owner>,
    /// By slot.
    queues: Vec<[VecDeque<Bio>; QUEUES]>,
    /// A request has joined a queue, or I/O of the engine's has ended, since the engine's last turn began.
    pub has_news: bool,
    pub arrivals: Slots,
    gates: &'a Gates,
    hosts: Slots,
    /// Without a volume, its slot is none that a request has.
    volume: Volume,
    /// When the volume last got a request with none under way, or ended one.
    volume_moved_ns: u64,
}

impl<'a> Machine<'a> {
    pub fn new(mut world: World<'a, Owner>, gates: &'a Gates, hosts: Slots) -> Self {
        world.in_volume = gates.volume_slot.map(|_| 0);
        Self {
            queues: (0..=world.disks.len())
                .map(|_| Default::default())
                .collect(),
            world,
            has_news: false,
            arrivals: Slots::NONE,
            gates,
            hosts,
            volume: Volume::new(gates.volume_slot.unwrap_or(usize::MAX)),
            volume_moved_ns: 0,
        }
    }

    /// How long requests have been waiting with nothing done for them.
    pub fn stalled_ns(&self) -> u64 {
        match self.world.in_volume {
            Some(1..) => self.world.now_ns - self.volume_moved_ns,
            _ => self.world.md.stalled_ns(self.world.now_ns),
        }
    }

    /// Lets the world run on while `waits` holds, until the deadline at the latest.
    pub fn run_while(&mut self, deadline_ns: u64, waits: impl Fn(&Self) -> bool) {
        while waits(self) {
            match self.world.step(deadline_ns) {
                Event::Deadline => return,
                Event::Done { disk, tag } => self.ended(disk, tag, self.world.disks[disk].woke_ns),
                Event::Arrived(request) => {
                    if self.world.in_volume == Some(1) {
                        self.volume_moved_ns = self.world.now_ns;
                    }
                    let bio = self
                        .volume
                        .begin(request, self.woke_ns(slots::first(self.gates.members)));
                    self.admit(bio, self.array_place(&bio));
                }
                Event::Other => {}
            }
            self.take_outbox();
        }
    }

    fn woke_ns(&self, disks: Slots) -> u64 {
        slots::each(disks)
            .map(|disk| self.world.disks[disk].woke_ns)
            .fold(0, u64::max)
    }

    fn array_place(&self, bio: &Bio) -> Place {
        Place {
            disk: self.volume.slot,
            offset: DiskOffset(bio.piece.offset),
        }
    }

    fn ended(&mut self, disk: usize, owner: Owner, woke_ns: u64) {
        match owner {
            Owner::Engine(pending) => self.has_news |= pending.borrow_mut().count(disk, -1),
            Owner::Request(bio, ticket) => {
                let gate = self.gates.of(&bio);
                gate.completed(&bio, true);
                gate.release(ticket);
                self.answer(bio, woke_ns);
            }
        }
    }

    fn answer(&mut self, bio: Bio, woke_ns: u64) {
        let world = &mut self.world;
        if bio.piece.member != self.volume.slot {
            world.md.complete(bio, world.now_ns, woke_ns);
        } else if self
            .volume
            .complete(bio, world.now_ns, woke_ns, &mut world.md)
        {
            world.in_volume = world.in_volume.map(|count| count - 1);
            self.volume_moved_ns = world.now_ns;
        }
    }

    fn admit(&mut self, bio: Bio, place: Place) {
        if let Some(ticket) = self.gates.of(&bio).admit(&bio) {
            self.send(bio, place, ticket);
        } else {
            self.queues[bio.piece.member][Queue::Incoming as usize].push_back(bio);
            self.arrivals.set(bio.piece.member, true);
            self.has_news = true;
        }
    }

    /// Passes on all that md has to send or to tell, and all that it has room for.
    fn take_outbox(&mut self) {
        loop {
            if let Some(bio) = self.world.md.outbox.pop_front() {
                self.admit(bio, Place::native(bio.piece.member, bio.range().0));
            } else if let Some((client, waited_for_spin_up)) = self.world.md.ended.pop_front() {
                let owner = self.volume.ended_on_array(client);
                self.ended(
                    self.volume.slot,
                    owner,
                    if waited_for_spin_up { u64::MAX } else { 0 },
                );
            } else if !self.volume.feed(&mut self.world.md) {
                return;
            }
        }
    }

    pub fn split(&mut self, bio: &mut Bio, len: u64) -> Bio {
        match bio.piece.member == self.volume.slot {
            true => self.volume.split(bio, len),
            false => self.world.md.split(bio, len),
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
        self.send(bio, place, ticket);
        self.take_outbox();
    }

    fn send(&mut self, bio: Bio, place: Place, ticket: Ticket) {
        if let Some((io, Owner::Request(last, _))) = self
            .world
            .disks
            .get_mut(place.disk)
            .and_then(Disk::last_queued)
            && io.offset + io.len == place.offset.0
            && self.world.md.join(last, &bio)
        {
            io.len += bio.piece.len;
            return self.gates.of(&bio).release(ticket);
        }
        let io = Io {
            op: bio.op,
            offset: place.offset.0,
            len: bio.piece.len,
        };
        self.start(place.disk, io, Owner::Request(bio, ticket));
    }

    fn start(&mut self, disk: usize, Io { op, offset, len }: Io, owner: Owner) {
        let at_ns = self.world.now_ns;
        match disk == self.volume.slot {
            true => self.volume.send_to_array(
                trace::Request {
                    at_ns,
                    op,
                    offset,
                    len,
                },
                owner,
            ),
            false => self.world.disks[disk].submit(at_ns, Io { op, offset, len }, owner),
        }
    }

    /// Ends a request that the engine served itself, which it can do only while the hosts spin.
    pub fn complete(&mut self, bio: Bio) {
        self.answer(bio, self.woke_ns(self.hosts));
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
        self.start(
            command.disk,
            Io { op, offset, len },
            Owner::Engine(pending.clone()),
        );
        self.take_outbox();
    }
}
