// SPDX-License-Identifier: GPL-2.0

//! What the driver does around the engine: routes, gates, queues and the direct path.

use crate::disk::Io;
use crate::md::Bio;
use crate::raid::PAGE;
use crate::trace::Op;
use crate::world::{Event, World};
use paraid_engine::layout::Place;
use paraid_engine::queue::{self, Queue, Request, QUEUES};
use paraid_engine::slots::Slots;
use paraid_engine::{gate::Gate, platform::Route, slots};
use std::collections::VecDeque;

/// Whose I/O a disk is doing.
pub enum Owner {
    Md(Bio),
    Engine,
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

    fn copy_out(&self, _skip: usize, _into: &mut [u8]) {}

    fn copy_in(&mut self, _skip: usize, _from: &[u8]) {}
}

pub struct Member {
    pub route: Route,
    queues: [VecDeque<Bio>; QUEUES],
    /// Its direct and forwarded requests.
    pub in_flight: usize,
}

pub struct Machine<'a> {
    pub world: World<'a, Owner>,
    pub members: Vec<Member>,
    /// A request has joined a queue since the engine's last turn began.
    pub has_news: bool,
    gates: &'a [Gate],
    hosts: Slots,
    engine_ios: usize,
    /// The end of the latest spin-up that kept the engine itself waiting.
    pub stalled_ns: u64,
}

impl<'a> Machine<'a> {
    pub fn new(world: World<'a, Owner>, gates: &'a [Gate], hosts: Slots) -> Self {
        let member = |_| Member {
            route: Route::Held,
            queues: Default::default(),
            in_flight: 0,
        };
        Self {
            world,
            members: gates.iter().map(member).collect(),
            has_news: false,
            gates,
            hosts,
            engine_ios: 0,
            stalled_ns: 0,
        }
    }

    /// Lets the world run on while `waits` holds, until the deadline at the latest.
    pub fn run_while(&mut self, deadline_ns: u64, waits: impl Fn(&Self) -> bool) {
        while waits(self) {
            match self.world.step(deadline_ns) {
                Event::Deadline => return,
                Event::Done {
                    tag: Owner::Engine, ..
                } => self.engine_ios -= 1,
                Event::Done {
                    disk,
                    tag: Owner::Md(bio),
                } => {
                    let member = bio.piece.member;
                    self.members[member].in_flight -= 1;
                    self.gates[member].completed(bio.op(), bio.piece.offset, bio.piece.len);
                    let woke_ns = self.world.disks[disk].woke_ns.max(self.stalled_ns);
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
            let member = &mut self.members[disk];
            if member.route == Route::Direct
                && self.gates[disk].admits(bio.op(), offset, bio.piece.len)
            {
                self.forward(bio, Place::native(disk, offset));
            } else {
                member.queues[Queue::Incoming as usize].push_back(bio);
                self.has_news = true;
            }
        }
    }

    pub fn pop(&mut self, member: usize, queue: Queue) -> Option<Bio> {
        let bios = &mut self.members[member].queues[queue as usize];
        let oldest = bios.front_mut()?;
        // A disk's queue would merge the pages again, so only the engine is given them one by one.
        if queue == Queue::Incoming && oldest.paged && oldest.piece.len > PAGE {
            return Some(self.world.md.split(oldest, PAGE));
        }
        bios.pop_front()
    }

    pub fn push(&mut self, member: usize, queue: Queue, bio: Bio) {
        let bios = &mut self.members[member].queues[queue as usize];
        if !bios
            .back_mut()
            .is_some_and(|last| self.world.md.join(last, &bio))
        {
            bios.push_back(bio);
        }
    }

    pub fn forward(&mut self, bio: Bio, place: Place) {
        if let Some((io, Owner::Md(last))) = self.world.disks[place.disk].last_queued() {
            if io.offset + io.len == place.offset.0 && self.world.md.join(last, &bio) {
                io.len += bio.piece.len;
                return;
            }
        }
        self.members[bio.piece.member].in_flight += 1;
        self.world
            .send(&bio, place.disk, place.offset.0, Owner::Md(bio));
    }

    /// Ends a request that the engine served itself, which it can do only while the hosts spin.
    pub fn complete(&mut self, bio: Bio) {
        let hosts = slots::each(self.hosts).map(|disk| self.world.disks[disk].woke_ns);
        let woke_ns = hosts.fold(self.stalled_ns, u64::max);
        self.world.md.complete(bio, self.world.now_ns, woke_ns);
        self.take_outbox();
    }

    /// Does the engine's own I/O, all at once, and waits for it.
    pub fn transfer(&mut self, op: Op, ranges: impl Iterator<Item = (Place, usize)>) {
        for (Place { disk, offset }, len) in ranges {
            self.engine_ios += 1;
            self.world.disks[disk].submit(
                self.world.now_ns,
                Io {
                    op,
                    offset: offset.0,
                    len: len as u64,
                },
                Owner::Engine,
            );
        }
        self.run_while(u64::MAX, |machine| machine.engine_ios > 0);
    }
}
