// SPDX-License-Identifier: GPL-2.0

//! Drives the simulator's machine step by step, for single cases. The oracle still judges each read.

use crate::disk::{Disk, PAGE, SECTOR};
use crate::life::{Shape, Simulator};
use crate::machine::Machine;
use crate::oracle::Oracle;
use crate::running::Running;
use crate::world::World;
use paraid_engine::address::MemberOffset;
use paraid_engine::layout::NATIVE_OFFSET;
use paraid_engine::md::Report;
use paraid_engine::queue::Op;
use paraid_engine::request::MemberRange;
use paraid_engine::set::Power;
use paraid_engine::settings::Settings;
use paraid_engine::slots::{only, Slots};
use paraid_engine::Error;
use std::cell::{RefCell, RefMut};
use std::ops::Range;

/// RAID-5 on five disks, with full replicas.
pub fn full() -> Shape {
    Shape::new(&[2, 3, 5], 1, 32)
}

pub fn hot() -> Shape {
    Shape::new(&[2, 3, 4], 1, 32).with_hot_zone()
}

/// A set's disks, between boots.
pub struct Rig {
    simulator: Simulator,
    shape: Shape,
    pub world: RefCell<World>,
}

impl Rig {
    pub fn new(shape: Shape) -> Self {
        fastrand::seed(1);
        Self::with_disks(shape, Simulator::new(None).format(shape))
    }

    pub fn with_disks(shape: Shape, disks: Vec<Disk>) -> Self {
        Self {
            simulator: Simulator::new(None),
            shape,
            world: World::new(disks, shape.geometry.disks()).into(),
        }
    }

    /// Assembles the set and runs it. Then the power fails, and takes all that was not flushed.
    pub fn try_boot(&mut self, forced: bool, run: impl FnOnce(&mut Boot)) -> Result<(), Error> {
        self.try_boot_keeping(0.0, forced, run)
    }

    /// The same, but this share of what was not flushed survives.
    pub fn try_boot_keeping(
        &mut self,
        share: f64,
        forced: bool,
        run: impl FnOnce(&mut Boot),
    ) -> Result<(), Error> {
        let (world, shape) = (&self.world, self.shape);
        let booted = self.simulator.boot(world, shape, forced, |set| {
            run(&mut Boot {
                machine: set.machine,
                set,
            })
        });
        let world = self.world.get_mut();
        world
            .disks
            .iter_mut()
            .for_each(|disk| disk.drop_cache(share));
        world.reboot();
        booted
    }

    pub fn boot(&mut self, run: impl FnOnce(&mut Boot)) {
        self.try_boot(false, run).unwrap();
    }

    pub fn disk(&mut self, slot: usize) -> &mut Disk {
        &mut self.world.get_mut().disks[slot]
    }
}

/// A running set.
pub struct Boot<'a, 'b, 'c> {
    pub set: &'c mut Running<'a, 'b>,
    pub machine: &'a Machine<'a>,
}

impl Boot<'_, '_, '_> {
    pub fn disk(&self, slot: usize) -> RefMut<'_, Disk> {
        RefMut::map(self.machine.world.borrow_mut(), |world| {
            &mut world.disks[slot]
        })
    }

    pub fn run_until(&mut self, is_done: impl Fn(&Running) -> bool) {
        self.set.run_until(is_done);
    }

    pub fn configure(&mut self, settings: Settings) {
        self.set
            .control(async |task| task.configure(settings).await);
    }

    pub fn follow_md(&mut self, report: Report) {
        self.set.control(async |task| task.follow_md(report).await);
    }

    pub fn shift(&mut self, gear: usize) {
        self.set.hold(Some(gear)).unwrap();
        self.run_until(|set| set.status().gear == gear && !set.status().shifting);
    }

    /// Lets the set deal with what has happened, and gives its failed slots.
    pub fn settle_in_top_gear(&mut self) -> Slots {
        self.shift(self.set.geometry().disks());
        self.set.run_for_ms(15_000);
        self.set.status().state.failed
    }

    pub fn submit(&mut self, member: usize, op: Op, bytes: Range<u64>, durable: bool) {
        let sectors = bytes.start / SECTOR as u64..bytes.end / SECTOR as u64;
        let world = &mut *self.machine.world.borrow_mut();
        world.submit(member, op, sectors, durable, &self.machine.gates);
    }

    /// Sends a request that stays in flight until it is landed.
    pub fn stall(&mut self, member: usize, op: Op, bytes: Range<u64>) {
        self.machine.world.borrow_mut().stalls_next = true;
        self.submit(member, op, bytes, false);
        self.set.finish_requests();
    }

    /// Ends a member's requests in flight.
    pub fn land(&mut self, member: usize) {
        self.machine
            .world
            .borrow_mut()
            .land(member, &self.machine.gates);
    }

    /// Tells whether a request succeeded. Errors are for the case to judge.
    pub fn request(&mut self, member: usize, op: Op, bytes: Range<u64>, durable: bool) -> bool {
        let errors = {
            let world = &mut *self.machine.world.borrow_mut();
            world.faulty |= only(member);
            world.errors
        };
        self.submit(member, op, bytes, durable);
        self.set.finish_requests();
        self.machine.world.borrow().errors == errors
    }

    pub fn read(&mut self, member: usize, block: u64) -> bool {
        self.request(member, Op::Read, bytes_of(block), false)
    }

    pub fn write(&mut self, member: usize, block: u64) -> bool {
        self.request(member, Op::Write, bytes_of(block), false)
    }

    pub fn write_durably(&mut self, member: usize, block: u64) -> bool {
        self.request(member, Op::Write, bytes_of(block), true)
    }

    pub fn flush(&mut self, member: usize) -> bool {
        self.request(member, Op::Write, 0..0, true)
    }

    /// A disk loses power for a moment, and all that it has not flushed.
    pub fn cut_power_of(&mut self, slot: usize) {
        self.disk(slot).drop_cache(0.0);
        self.disk(slot).stopped_by_others = true;
    }

    /// The page of a mirror that holds this block of the journal.
    pub fn journal_page(&self, block: usize) -> usize {
        self.set.geometry().journal_offset() as usize / PAGE + block
    }
}

pub fn bytes_of(block: u64) -> Range<u64> {
    block * PAGE as u64..(block + 1) * PAGE as u64
}

/// The page of its own disk that holds a member's block.
pub fn native_page(block: u64) -> usize {
    NATIVE_OFFSET as usize / PAGE + block as usize
}

impl Boot<'_, '_, '_> {
    pub fn power(&self, disk: usize) -> Power {
        self.set.engine().disk_status(disk).unwrap().power
    }

    /// Shifts to gear 2, where a woken disk would otherwise take its writes itself.
    pub fn journal_every_write(&mut self) {
        self.configure(Settings {
            on_demand_sync: 0,
            ..Settings::default()
        });
        self.shift(2);
    }

    pub fn is_resident(&mut self, member: usize, offset: u64) -> bool {
        let range = MemberRange {
            member,
            offset: MemberOffset(offset),
            len: 4096,
        };
        self.set.engine().is_resident(range).unwrap()
    }

    /// Zeroes would be known without a replica.
    pub fn fill_with_unknown_data(&mut self, member: usize) {
        let data = vec![1; self.set.geometry().member_bytes() as usize];
        let mut world = self.machine.world.borrow_mut();
        world.disks[member].write(NATIVE_OFFSET, &data);
        world.oracles[member] = Oracle::unknown();
    }

    pub fn asleep(&self) -> Slots {
        (0..self.set.geometry().disks())
            .filter(|&disk| self.power(disk) == Power::Standby)
            .collect()
    }

    pub fn hang(&self, disks: Slots) {
        self.machine.world.borrow_mut().hung = (disks, u64::MAX);
    }

    pub fn unanswered(&mut self) -> usize {
        self.set.run_for_ms(2000);
        self.machine.world.borrow().outstanding()
    }

    /// Sends one request, and tells whether it is answered while those before it still are not.
    pub fn passes(&mut self, member: usize, op: Op, block: u64, durable: bool) -> bool {
        let before = self.unanswered();
        self.submit(member, op, bytes_of(block), durable);
        self.unanswered() == before
    }

    pub fn fill_for(&mut self, fill_s: u32) {
        self.configure(Settings {
            fill_s,
            linger_s: 5,
            ..Settings::default()
        });
    }
}
