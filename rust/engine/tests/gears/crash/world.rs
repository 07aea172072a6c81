// SPDX-License-Identifier: GPL-2.0

//! The disks, the requests in flight, and md, which keeps sending more while the engine works.

use crate::array::{Array, Part};
use crate::disk::{Disk, SECTOR};
use crate::oracle::Oracle;
use crate::transfer::InFlight;
use paraid_engine::address::{DiskOffset, MemberOffset};
use paraid_engine::common::io::{Action, Command};
use paraid_engine::gate::Gate;
use paraid_engine::layout::{Place, MAX_DISKS};
use paraid_engine::queue::{Op, Queue, Request, Ticket, QUEUES};
use paraid_engine::slots::{has, only, Slots};
use std::collections::VecDeque;
use std::ops::Range;
use std::{cell::RefCell, rc::Rc};

const MAX_OUTSTANDING: usize = 12;

pub struct Io {
    pub member: usize,
    pub op: Op,
    pub sectors: Range<u64>,
    durable: bool,
    /// It has FUA, and no preflush.
    is_fua_only: bool,
    pub data: Vec<u8>,
    began: u64,
    /// A discard is advice, and may end without this.
    reached_disk: bool,
    /// If the model of md sent it, what it is for. The oracle then does not judge it.
    part: Option<Part>,
}

impl Io {
    pub fn for_array(mut part: Part) -> Self {
        Self {
            member: part.member,
            op: part.op,
            sectors: part.sectors.clone(),
            durable: part.is_durable,
            is_fua_only: part.is_durable && !part.data.is_empty(),
            data: std::mem::take(&mut part.data),
            began: 0,
            reached_disk: false,
            part: Some(part),
        }
    }

    pub fn is_for_array(&self) -> bool {
        self.part.is_some()
    }
}

impl Request for Io {
    fn op(&self) -> Op {
        self.op
    }

    fn range(&self) -> (MemberOffset, u64) {
        (
            MemberOffset(self.sectors.start * SECTOR as u64),
            self.data.len() as u64,
        )
    }

    fn is_durable(&self) -> bool {
        self.durable
    }

    fn has_preflush(&self) -> bool {
        self.durable && !self.is_fua_only
    }

    fn copy_out(&self, skip: usize, into: &mut [u8]) {
        into.copy_from_slice(&self.data[skip..][..into.len()]);
    }

    fn copy_in(&mut self, skip: usize, from: &[u8]) {
        self.data[skip..][..from.len()].copy_from_slice(from);
    }
}

pub enum Cargo {
    /// Without a ticket, the engine cannot wait for it.
    Request(Io, Option<Ticket>),
    Own(Command, Rc<RefCell<InFlight>>),
}

struct Flight {
    cargo: Cargo,
    place: Place,
    /// Set once the disk has acted. The answer comes later still.
    outcome: Option<bool>,
    /// It outlasts many steps of the engine.
    is_slow: bool,
    /// It moves only if a case lets it.
    is_stalled: bool,
}

/// A disk outside the machine, with what it must still hold if it comes back.
#[derive(Clone)]
pub struct Shelved {
    pub slot: usize,
    pub disk: Disk,
    pub oracle: Oracle,
}

/// What the oracle needs of a request that has no answer yet.
struct Outstanding {
    member: usize,
    sectors: Range<u64>,
    reads: bool,
    began: u64,
}

pub struct World {
    pub disks: Vec<Disk>,
    /// The disk in `INCOMING_SLOT`.
    pub incoming: Disk,
    pub oracles: Vec<Oracle>,
    pub array: Option<Array<Cargo>>,
    /// The array has no volume, and its users go to it directly.
    pub is_bare: bool,
    /// For each disk, when it says whether it is stopped, and what it says.
    pub answers: Vec<(u64, bool)>,
    /// These disks act on nothing until then.
    pub hung: (Slots, u64),
    pub hides_requests: bool,
    /// Something else starts a stopped disk now and then.
    pub has_outsiders: bool,
    pub queues: Vec<[VecDeque<Io>; QUEUES]>,
    pub arrivals: Slots,
    pub failures: Slots,
    flights: Vec<Flight>,
    outstanding: Vec<Outstanding>,
    /// The slots to which something has been done that excuses an error.
    pub faulty: Slots,
    /// More faults have come than the set tolerates, so any member may fail or list a range as lost.
    /// None may give wrong data.
    pub overwhelmed: bool,
    pub allows_excess: bool,
    pub shelf: Vec<Shelved>,
    /// The failed slots that hold another disk than the one that md last wrote to.
    pub restored: Slots,
    /// Direct reads that failed on a disk without a fault, in bytes.
    pub refused_reads: Vec<(usize, Range<u64>)>,
    /// The members whose disks have refused a write.
    refused_writes: Slots,
    /// How many requests have failed.
    pub errors: u32,
    pub stalls_next: bool,
    /// The engine's own flushes never end.
    pub stalls_flushes: bool,
    /// What the next write holds, if that is not to be random.
    pub next_value: Option<u8>,
    pub own_commands: u64,
    /// How many of md's requests have gone to a disk.
    pub forwarded: u64,
    /// Every disk says that it is always busy.
    pub is_crowded: bool,
    /// Many requests are large, so that the journal fills and wraps between two power cuts.
    pub is_bulky: bool,
    /// How long a disk takes to say whether it is stopped, at least.
    pub answer_ms: u64,
    pub ios_until_cut: u32,
    pub now_ms: u64,
    /// Requests are made within this many MiB, or not at all if it is 0.
    pub span_mib: u64,
    last_end: Vec<u64>,
    clock: u64,
}

impl World {
    pub fn new(disks: Vec<Disk>, members: usize) -> Self {
        Self {
            answers: vec![(0, false); MAX_DISKS],
            hung: (Slots::NONE, 0),
            hides_requests: false,
            has_outsiders: false,
            disks,
            incoming: Disk::default(),
            array: None,
            is_bare: false,
            oracles: vec![Oracle::default(); members],
            queues: (0..MAX_DISKS).map(|_| Default::default()).collect(),
            arrivals: Slots::NONE,
            failures: Slots::NONE,
            flights: Vec::new(),
            outstanding: Vec::new(),
            faulty: Slots::NONE,
            overwhelmed: false,
            allows_excess: false,
            shelf: Vec::new(),
            restored: Slots::NONE,
            refused_reads: Vec::new(),
            refused_writes: Slots::NONE,
            errors: 0,
            stalls_next: false,
            stalls_flushes: false,
            next_value: None,
            own_commands: 0,
            forwarded: 0,
            is_crowded: false,
            is_bulky: false,
            answer_ms: 0,
            ios_until_cut: u32::MAX,
            now_ms: 0,
            span_mib: 0,
            last_end: vec![0; MAX_DISKS],
            clock: 0,
        }
    }

    pub fn has_power(&self) -> bool {
        self.ios_until_cut > 0
    }

    pub fn is_idle(&self) -> bool {
        self.outstanding.len()
            == self
                .flights
                .iter()
                .filter(|flight| flight.is_stalled)
                .count()
    }

    pub fn has_flights_on(&self, disk: usize) -> bool {
        self.flights.iter().any(|flight| flight.place.disk == disk)
    }

    pub fn outstanding(&self) -> usize {
        self.outstanding.len()
    }

    pub fn reboot(&mut self) {
        self.disks.iter_mut().for_each(Disk::lose_power);
        self.incoming.lose_power();
        self.oracles.iter_mut().for_each(Oracle::crashed);
        self.queues.iter_mut().flatten().for_each(VecDeque::clear);
        self.flights.clear();
        if let Some(array) = &mut self.array {
            array.crash();
            array.is_broken = false;
        }
        self.refused_reads.clear();
        self.outstanding.clear();
        self.hung.1 = 0;
        (self.ios_until_cut, self.span_mib) = (u32::MAX, 0);
    }

    /// A copy of a slot's disk.
    pub fn shelve(&self, slot: usize) -> Shelved {
        Shelved {
            slot,
            disk: self.disks[slot].clone(),
            oracle: self.oracles.get(slot).cloned().unwrap_or_default(),
        }
    }

    /// Gives the disk that was in its slot.
    pub fn swap_in(&mut self, new: Shelved) -> Shelved {
        let old = self.shelve(new.slot);
        self.disks[new.slot] = new.disk;
        if let Some(oracle) = self.oracles.get_mut(new.slot) {
            *oracle = new.oracle;
        }
        old
    }

    /// A write of the engine's own.
    fn write(&mut self, slot: usize, offset: u64, from: &[u8]) -> bool {
        let written = self.reach(slot).map(|disk| disk.write(offset, from));
        if written == Some(false) {
            self.refused_writes.set(slot, true);
        }
        written == Some(true)
    }

    /// The disk, if it can do one more I/O.
    fn reach(&mut self, slot: usize) -> Option<&mut Disk> {
        self.ios_until_cut = self.ios_until_cut.saturating_sub(1);
        let disk = self.disks.get_mut(slot).unwrap_or(&mut self.incoming);
        if disk.dead || disk.stopped_by_others || self.ios_until_cut == 0 {
            return None;
        }
        assert!(
            disk.ready_ms <= self.now_ms,
            "I/O reached sleeping disk {slot}"
        );
        Some(disk)
    }

    fn tick(&mut self) -> u64 {
        self.clock += 1;
        self.clock
    }

    fn can_move(&self, flight: &Flight) -> bool {
        let is_hung = has(self.hung.0, flight.place.disk) && self.now_ms < self.hung.1;
        !flight.is_stalled && !is_hung
    }

    /// Lets some of what is concurrent with the engine happen. Tells whether any I/O has moved.
    pub fn stir(&mut self, gates: &[Gate]) -> bool {
        if self.span_mib > 0 && self.outstanding.len() < MAX_OUTSTANDING && fastrand::u8(..4) == 0 {
            self.invent(gates);
        }
        let mut has_moved = self.run_array(gates);
        for _ in 0..fastrand::usize(..=2 * self.flights.len()) {
            let Some(at) = fastrand::choice(0..self.flights.len()) else {
                break;
            };
            let flight = &self.flights[at];
            if self.can_move(flight) && (!flight.is_slow || fastrand::u8(..20) == 0) {
                self.advance(at, gates);
                has_moved = true;
            }
        }
        has_moved
    }

    /// Tells whether I/O is in flight that time should not pass over, and often moves some. While md
    /// keeps sending, that is only the engine's own.
    pub fn hurry(&mut self, gates: &[Gate]) -> bool {
        let is_awaited = |flight: &Flight| {
            !matches!(&flight.cargo, Cargo::Request(io, _) if !io.is_for_array())
                || self.span_mib == 0
        };
        let own = self
            .flights
            .iter()
            .position(|flight| is_awaited(flight) && self.can_move(flight));
        if let Some(at) = own.filter(|_| fastrand::u8(..4) == 0) {
            self.advance(at, gates);
        }
        own.is_some()
    }

    fn invent(&mut self, gates: &[Gate]) {
        let member = self
            .volume_slot()
            .unwrap_or_else(|| fastrand::usize(..self.oracles.len()));
        // Requests crowd around extent boundaries, so that they overlap and split, or follow
        // each other, so that they share a record.
        let spot = [1, 2, self.span_mib / 2, self.span_mib - 2][fastrand::usize(..4)];
        let follows = fastrand::u8(..4) == 0 && self.last_end[member] < (self.span_mib - 1) * 2048;
        let first = if follows {
            self.last_end[member]
        } else {
            spot * 2048 - fastrand::u64(..24)
        };
        let count = if fastrand::u8(..if self.is_bulky { 3 } else { 200 }) == 0 {
            fastrand::u64(500..1100)
        } else {
            fastrand::u64(1..16)
        };
        self.last_end[member] = first + count;
        let (op, sectors, durable) = match fastrand::u8(..21) {
            0..8 => (Op::Read, first..first + count, false),
            8..15 => (Op::Write, first..first + count, false),
            15 | 18 => (Op::Write, first..first + count, true),
            16 => (Op::WriteZeroes, first..first + count, false),
            17 => (Op::Discard, first..first + count, false),
            _ => (Op::Write, 0..0, true),
        };
        // Data that is zeroes is not stored, and may be joined to data that is.
        self.next_value = (fastrand::u8(..10) == 0).then_some(0);
        self.submit(member, op, sectors, durable, gates);
    }

    pub fn submit(
        &mut self,
        member: usize,
        op: Op,
        sectors: Range<u64>,
        durable: bool,
        gates: &[Gate],
    ) {
        let reads = op == Op::Read;
        // Writes may overlap each other, but the oracle cannot judge a read that overlaps one.
        let clashes = |other: &Outstanding| {
            other.member == member
                && other.reads != reads
                && other.sectors.start < sectors.end
                && sectors.start < other.sectors.end
        };
        if self.outstanding.iter().any(clashes) {
            return;
        }
        let (value, began) = (
            if matches!(op, Op::WriteZeroes | Op::Discard) {
                0
            } else {
                self.next_value.take().unwrap_or_else(|| fastrand::u8(1..))
            },
            self.tick(),
        );
        if !reads {
            self.oracles[member].began_write(sectors.clone(), value, began);
        }
        self.outstanding.push(Outstanding {
            member,
            sectors: sectors.clone(),
            reads,
            began,
        });
        let data = vec![value; (sectors.end - sectors.start) as usize * SECTOR];
        let io = Io {
            member,
            op,
            sectors,
            durable,
            is_fua_only: durable && !data.is_empty() && self.span_mib > 0 && fastrand::bool(),
            data,
            began,
            reached_disk: false,
            part: None,
        };
        self.admit(io, gates);
    }

    pub fn admit(&mut self, io: Io, gates: &[Gate]) {
        let (member, place) = (io.member, Place::native(io.member, io.range().0));
        if self.is_bare && Some(member) == self.volume_slot() {
            return self.send_to_array(Cargo::Request(io, None));
        }
        match gates[member].admit(&io) {
            Some(ticket) => self.forward(io, place, ticket, gates),
            None => {
                self.arrivals |= only(member);
                self.queues[member][Queue::Incoming as usize].push_back(io)
            }
        }
    }

    pub fn split(&mut self, io: &mut Io, len: u64) -> Io {
        let sectors = io.sectors.start..io.sectors.start + len / SECTOR as u64;
        let (member, began) = (io.member, self.tick());
        io.sectors.start = sectors.end;
        self.outstanding.push(Outstanding {
            member,
            sectors: sectors.clone(),
            reads: true,
            began,
        });
        Io {
            sectors,
            began,
            data: io.data.drain(..len as usize).collect(),
            part: None,
            ..*io
        }
    }

    pub fn forward(&mut self, io: Io, place: Place, ticket: Ticket, gates: &[Gate]) {
        let mut ticket = Some(ticket);
        self.forwarded += 1;
        if let Some(ticket) = ticket.take_if(|_| self.hides_requests) {
            gates[io.member].release(ticket);
        }
        let is_stalled = std::mem::take(&mut self.stalls_next);
        self.send(Cargo::Request(io, ticket), place, is_stalled);
    }

    pub fn send_own(&mut self, command: Command, shared: Rc<RefCell<InFlight>>) {
        shared.borrow_mut().pending.push(command.disk);
        let (disk, offset) = (command.disk, DiskOffset(command.offset));
        let is_stalled = self.stalls_flushes && command.action == Action::Flush;
        self.own_commands += 1;
        self.send(
            Cargo::Own(command, shared),
            Place { disk, offset },
            is_stalled,
        );
    }

    fn send(&mut self, cargo: Cargo, place: Place, is_stalled: bool) {
        if Some(place.disk) == self.volume_slot() {
            return self.send_to_array(cargo);
        }
        let is_slow = fastrand::u8(..8) == 0;
        self.flights.push(Flight {
            cargo,
            place,
            outcome: None,
            is_slow,
            is_stalled,
        });
    }

    /// md has done something. The answer comes later.
    pub fn land_from_array(&mut self, cargo: Cargo, ok: bool) {
        self.flights.push(Flight {
            cargo,
            place: Place {
                disk: self.disks.len(),
                offset: DiskOffset(0),
            },
            outcome: Some(ok),
            is_slow: fastrand::u8(..8) == 0,
            is_stalled: false,
        });
    }

    /// Ends a member's requests in flight, stalled or not.
    pub fn land(&mut self, member: usize, gates: &[Gate]) {
        let is_own =
            |flight: &Flight| matches!(&flight.cargo, Cargo::Request(io, _) if io.member == member);
        while let Some(at) = self.flights.iter().position(is_own) {
            self.advance(at, gates);
        }
    }

    fn advance(&mut self, at: usize, gates: &[Gate]) {
        let mut flight = self.flights.swap_remove(at);
        let Some(ok) = flight.outcome else {
            flight.outcome = Some(match &mut flight.cargo {
                Cargo::Request(io, _) => self.carry_out(io, flight.place),
                Cargo::Own(command, shared) => self.obey(command, &mut shared.borrow_mut().bytes),
            });
            return self.flights.push(flight);
        };
        match flight.cargo {
            Cargo::Request(io, None) if self.is_bare => self.answer(io, ok, false),
            Cargo::Request(io, ticket) => {
                let gate = &gates[io.member];
                gate.completed(&io, ok);
                match ok {
                    true => self.answer(io, true, false),
                    false => {
                        self.failures |= only(io.member);
                        self.queues[io.member][Queue::Retry as usize].push_back(io)
                    }
                }
                ticket.into_iter().for_each(|ticket| gate.release(ticket));
            }
            Cargo::Own(Command { disk, .. }, shared) => {
                let shared = &mut *shared.borrow_mut();
                let at = shared.pending.iter().position(|&other| other == disk);
                shared.pending.swap_remove(at.unwrap());
                shared.failed |= if ok { Slots::NONE } else { only(disk) };
            }
        }
    }

    fn carry_out(&mut self, io: &mut Io, place: Place) -> bool {
        self.reach(place.disk).is_some_and(|disk| {
            if io.op == Op::Read {
                return disk.read(place.offset.0, &mut io.data);
            }
            if io.op == Op::Discard && !disk.can_write(place.offset.0, io.data.len()) {
                return false;
            }
            io.reached_disk = true;
            let is_written = disk.write(place.offset.0, &io.data);
            if is_written && io.is_fua_only {
                disk.write_back(place.offset.0, io.data.len());
            }
            is_written && (!io.has_preflush() || disk.flush())
        })
    }

    fn obey(&mut self, command: &Command, buffer: &mut [u8]) -> bool {
        let &Command {
            action,
            disk,
            offset,
            start,
            len,
        } = command;
        let data = &mut buffer[start..start + len];
        match action {
            Action::Read => self.reach(disk).is_some_and(|disk| disk.read(offset, data)),
            Action::Flush => self.reach(disk).is_some_and(Disk::flush),
            Action::WriteFua => {
                let is_written = self.write(disk, offset, data);
                if is_written {
                    self.disks
                        .get_mut(disk)
                        .unwrap_or(&mut self.incoming)
                        .write_back(offset, len);
                }
                is_written
            }
            _ => self.write(disk, offset, data),
        }
    }

    pub fn answer(&mut self, mut io: Io, ok: bool, is_direct: bool) {
        if let Some(part) = io.part.take() {
            return self.answer_array(io, part, ok);
        }
        self.outstanding.retain(|other| other.began != io.began);
        let (ended, powered) = (self.tick(), self.has_power());
        let oracle = &mut self.oracles[io.member];
        if !powered {
            return;
        }
        if !ok {
            self.errors += 1;
            let is_faulty = has(self.faulty, io.member);
            let may_lose = self.overwhelmed || has(self.refused_writes, io.member);
            assert!(
                is_faulty || self.overwhelmed || (may_lose && io.op == Op::Read),
                "member {} failed though its disk works",
                io.member
            );
            if !is_faulty && io.op == Op::Read && is_direct {
                let (offset, len) = io.range();
                self.refused_reads
                    .push((io.member, offset.0..offset.0 + len));
            }
            return;
        }
        if io.op == Op::Discard && !io.reached_disk {
            return oracle.dropped_write(io.sectors, io.began);
        }
        if io.op == Op::Read {
            return oracle.check(io.sectors, &io.data);
        }
        let has_preflush = io.has_preflush();
        oracle.ended_write(io.sectors, io.began, ended, io.durable);
        if has_preflush {
            oracle.flushed(io.began);
        }
    }
}
