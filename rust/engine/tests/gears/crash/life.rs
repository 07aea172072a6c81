// SPDX-License-Identifier: GPL-2.0

//! One set's life: boots, an administrator, faults, and at the end a reading of all that was written.

use crate::admin::{administer, configure, put_in, replace};
use crate::disk::Disk;
use crate::faults::{harm, may_harm, pull_cable};
use crate::machine::{Machine, Sabotage};
use crate::oracle::{Oracle, NEVER};
use crate::running::Running;
use crate::world::{Shelved, World};
use paraid_engine::common::task::Lock;
use paraid_engine::gate::Gate;
use paraid_engine::layout::{Geometry, BLOCK};
use paraid_engine::queue::Op;
use paraid_engine::request::Consent;
use paraid_engine::selection::{read_superblock, select, select_with};
use paraid_engine::set::{Route, Set};
use paraid_engine::slots::{each, first, has, only, those, Slots};
use paraid_engine::superblock::{Name, Superblock};
use paraid_engine::Error;
use std::cell::RefCell;
use std::collections::BTreeSet;

const BOOTS: u32 = 8;

/// A kind of set.
#[derive(Clone, Copy)]
pub struct Shape {
    pub geometry: Geometry,
    /// A stale map of one word, whose regions have several pieces as those of large disks do.
    pub is_coarse: bool,
}

impl Shape {
    pub fn new(gears: &[usize], tolerance: usize, disk_mib: u64) -> Self {
        let geometry = Geometry::plan(gears[gears.len() - 1], gears, tolerance, disk_mib << 20);
        Self {
            geometry: geometry.unwrap(),
            is_coarse: false,
        }
    }

    pub fn with_hot_zone(mut self) -> Self {
        self.geometry = self.geometry.with_hot_zone(200).unwrap();
        self
    }

    pub fn with_ssds(mut self) -> Self {
        self.geometry = self.geometry.with_replica_devices(2, 8 << 20).unwrap();
        self
    }

    pub fn coarse(mut self) -> Self {
        self.is_coarse = true;
        self
    }
}

/// Runs lives, and counts what they reached.
pub struct Simulator {
    /// Sets whose replicas are built, each stopped cleanly.
    formatted: Vec<(Shape, Vec<Disk>)>,
    sabotage: Option<Sabotage>,
    pub marks: RefCell<BTreeSet<String>>,
    pub cuts: u64,
    pub verbose: bool,
}

pub fn superblock(disk: &Disk) -> Result<Superblock, Error> {
    read_superblock(
        disk.size_bytes,
        &mut [0; BLOCK],
        crc32c::crc32c,
        |at, into| {
            (!disk.dead && disk.read(at, into))
                .then_some(())
                .ok_or(Error::Io)
        },
    )
}

impl Simulator {
    pub fn new(sabotage: Option<Sabotage>) -> Self {
        Self {
            formatted: Vec::new(),
            sabotage,
            marks: RefCell::default(),
            cuts: 0,
            verbose: false,
        }
    }

    /// The disks of a new set.
    pub fn format(&mut self, shape: Shape) -> Vec<Disk> {
        let geometry = shape.geometry;
        let formatted = |slot| {
            let (mut disk, mut block) = (Disk::blank(geometry.disk_bytes()), [0; BLOCK]);
            let new = Superblock::new([7; 16], Name::new("sim").unwrap(), 5, geometry, slot);
            Superblock { blank: true, ..new }.encode(&mut block, crc32c::crc32c);
            disk.write(0, &block);
            disk
        };
        let disks = (0..geometry.slots()).map(formatted).collect();
        let world = RefCell::new(World::new(disks, geometry.disks()));
        let sabotage = self.sabotage.take();
        let booted = self.boot(&world, shape, false, |set| set.stop());
        booted.unwrap();
        self.sabotage = sabotage;
        world.into_inner().disks
    }

    /// Assembles the set from the disks that answer, and runs it if it starts.
    pub fn boot(
        &mut self,
        world: &RefCell<World>,
        shape: Shape,
        forced: bool,
        run: impl FnOnce(&mut Running),
    ) -> Result<(), Error> {
        let mut found: Vec<_> = world.borrow().disks.iter().flat_map(superblock).collect();
        fastrand::shuffle(&mut found);
        let consent = if forced {
            Consent::Force
        } else {
            Consent::Degraded
        };
        let state = select_with(&found, consent)?;
        let (geometry, doubtful) = (state.geometry, state.journalled | state.unknown_loss);
        if self.verbose {
            let (failed, faulty) = (state.failed, world.borrow().faulty);
            println!("boot: {geometry:?}, failed {failed:?}, faulty {faulty:?}, forced {forced}");
            for disk in &found {
                println!(
                    "  slot {}: generation {}, min_generation {}, epoch {}, failed {:?}, journalled {:?}",
                    disk.slot,
                    disk.generation,
                    disk.min_generation,
                    disk.epoch,
                    disk.failed,
                    disk.journalled
                );
            }
        }
        let gate = |_| match shape.is_coarse {
            true => Gate::with_stale_words(&geometry, 1).unwrap(),
            false => Gate::new(&geometry).unwrap(),
        };
        // There is a gate for one more member, and the volume's comes after those of all the slots.
        let volume_slot = world.borrow().volume_slot();
        let gates = (0..volume_slot.unwrap_or(geometry.disks() + 1)).map(gate);
        let machine = Machine {
            world,
            gates: gates
                .chain(volume_slot.map(|_| Gate::for_volume().unwrap()))
                .collect(),
            members: geometry.disks().into(),
            volume_slot,
            geometry,
            sabotage: self.sabotage,
            verbose: self.verbose,
            marks: &self.marks,
        };
        world.borrow_mut().hides_requests = self.sabotage == Some(Sabotage::Ordering);
        let lock = &Lock::new(Set::new(&machine, &state)?);
        let mut set = Running {
            lock,
            tasks: &mut Set::tasks(lock)?,
            machine: &machine,
        };
        let started = set.control(async |task| task.start(forced).await);
        if forced {
            let has_told = started.is_ok() && world.borrow().has_power();
            let unknown = if has_told {
                set.status().state.unknown_loss
            } else {
                doubtful
            };
            each(unknown).for_each(|member| world.borrow_mut().oracles[member] = Oracle::unknown());
            if set.status().state.damaged != Slots::NONE {
                machine.mark("forced, with ranges lost".into());
            }
        }
        started?;
        run(&mut set);
        Ok(())
    }

    pub fn choose_set(&mut self, seed: u64) -> (Shape, Vec<Disk>) {
        if self.formatted.is_empty() {
            for shape in [
                Shape::new(&[2, 3, 5], 1, 32),
                Shape::new(&[2, 4], 1, 96).coarse(),
                Shape::new(&[3, 4, 5], 2, 32),
                Shape::new(&[1, 2, 3], 0, 32),
                Shape::new(&[2, 3, 4], 1, 32).with_hot_zone(),
                Shape::new(&[2, 3], 1, 48).with_hot_zone().coarse(),
                Shape::new(&[2, 3], 1, 32).with_ssds(),
            ] {
                let disks = self.format(shape);
                self.formatted.push((shape, disks));
            }
        }
        fastrand::seed(seed);
        self.formatted[fastrand::usize(..self.formatted.len())].clone()
    }

    pub fn live(&mut self, seed: u64) {
        let (shape, disks) = self.choose_set(seed);
        let geometry = shape.geometry;
        let world = RefCell::new(World::new(disks, geometry.disks()));
        world.borrow_mut().has_outsiders = true;
        world.borrow_mut().is_crowded = fastrand::u8(..6) == 0;
        world.borrow_mut().is_bulky = fastrand::u8(..40) == 0;
        world.borrow_mut().allows_excess = fastrand::u8(..4) == 0;
        let (mut forced, mut image) = (false, None);
        for _ in 0..BOOTS {
            let patience = [100, 600, 1000, 3000][fastrand::usize(..4)];
            let earlier = world.borrow().shelve(fastrand::usize(..geometry.slots()));
            world.borrow_mut().ios_until_cut = fastrand::u32(1..patience);
            let (mut pulled, mut is_superseded) = (Slots::NONE, false);
            let booted = self.boot(&world, shape, forced, |set| {
                let failed = set.status().state.failed;
                is_superseded = world.borrow().has_power() && failed == Slots::NONE;
                pulled = operate(set, geometry)
            });
            let world = &mut *world.borrow_mut();
            let is_refused = booted.is_err() && world.has_power();
            assert!(!is_refused || world.overwhelmed, "assembly: {booted:?}");
            self.cuts += u64::from(!world.has_power());
            world.reboot();
            forced = is_refused && fastrand::bool();
            // The cable is mended, or is not. Some disks that died come back, with what they last held.
            let mended = if fastrand::u8(..3) > 0 {
                pulled
            } else {
                Slots::NONE
            };
            for (slot, disk) in world.disks.iter_mut().enumerate() {
                disk.dead &= !has(mended, slot) && (forced || fastrand::u8(..3) > 0);
                disk.seized = false;
            }
            if pulled == Slots::NONE && fastrand::u8(..6) == 0 {
                harm(world, &geometry);
            }
            if is_superseded && image.is_none() {
                image = Some(earlier);
            }
            if fastrand::u8(..12) == 0 {
                self.restore(world, &geometry, &mut image);
            }
        }
        self.audit(&world, shape);
    }

    /// Puts an old image on a disk, which must then count as failed.
    fn restore(&self, world: &mut World, geometry: &Geometry, image: &mut Option<Shelved>) {
        let is_calm = world.faulty == Slots::NONE && !world.overwhelmed && geometry.tolerance() > 0;
        let Some(image) = image.take_if(|_| is_calm) else {
            return;
        };
        let slot = image.slot;
        may_harm(world, geometry, slot);
        world.swap_in(image);
        world.restored |= only(slot);
        let found: Vec<_> = world.disks.iter().flat_map(superblock).collect();
        assert_eq!(
            select(&found, true).unwrap().failed,
            only(slot),
            "an old image counts"
        );
        self.marks.borrow_mut().insert("an old image".into());
    }

    /// Every disk comes back, in any order, and must hold all that it ever promised.
    fn audit(&mut self, world: &RefCell<World>, shape: Shape) {
        world.borrow_mut().disks.iter_mut().for_each(Disk::repair);
        if self.boot(world, shape, false, read_everything).is_err() {
            assert!(world.borrow().overwhelmed, "the last assembly failed");
            world.borrow_mut().reboot();
            self.boot(world, shape, true, read_everything).unwrap();
        }
    }
}

fn read_everything(set: &mut Running) {
    let machine = set.machine;
    let mut failed: Vec<_> = each(set.status().state.failed).collect();
    fastrand::shuffle(&mut failed);
    // A second round, for a disk whose turn came before that of the journal's.
    for slot in failed.repeat(2) {
        if has(set.status().state.failed, slot) {
            let _ = put_in(set, slot, None);
        }
    }
    let failed = set.status().state.failed;
    machine.world.borrow_mut().faulty = failed;
    let world = machine.world.borrow();
    assert!(failed & !world.restored == Slots::NONE || world.overwhelmed);
    drop(world);
    for member in each(set.geometry().members() & !failed) {
        let sectors = machine.world.borrow().oracles[member].known_sectors();
        for run in sectors.chunk_by(|low, high| low + 1 == *high && high % 64 != 0) {
            let sectors = run[0]..run[0] + run.len() as u64;
            let world = &mut *machine.world.borrow_mut();
            world.submit(member, Op::Read, sectors, false, &machine.gates);
        }
        set.finish_requests();
    }
}

/// Runs until the power fails or the set is stopped. Gives the disks that a loose cable took.
fn operate(set: &mut Running, first_geometry: Geometry) -> Slots {
    let machine = set.machine;
    let (failed, damaged) = (set.status().state.failed, set.status().state.damaged);
    if machine.world.borrow().has_power() {
        let world = &mut *machine.world.borrow_mut();
        assert!(
            world.overwhelmed || failed & !world.faulty == Slots::NONE,
            "a working disk was failed"
        );
        let slots = first(first_geometry.slots());
        world.faulty = failed | those(slots, |slot| world.disks[slot].is_faulty());
        world.restored &= failed;
        world.overwhelmed &= world.faulty | damaged != Slots::NONE || !world.shelf.is_empty();
    }
    if fastrand::u8(..3) == 0 {
        configure(set);
    }
    if fastrand::u8(..4) > 0 {
        let held = set.hold(Some(set.status().least_gear));
        assert!(matches!(held, Ok(()) | Err(Error::Degraded)));
    }
    let (span_mib, mut pulled) = (first_geometry.member_bytes() >> 20, Slots::NONE);
    for _ in 0..fastrand::u32(..3000) {
        if !machine.world.borrow().has_power() {
            let is_top = set.engine().route(first_geometry.disks() - 1) == Route::Direct;
            machine.mark(format!("cut in top gear: {is_top}"));
            return pulled;
        }
        machine.world.borrow_mut().span_mib = span_mib;
        for _ in 0..fastrand::u32(1..5) {
            let wait_ms = set.turn();
            machine.wait_ms(wait_ms.min(fastrand::u32(..100)));
        }
        let allows_excess = machine.world.borrow().allows_excess;
        match fastrand::u32(..4000) {
            0..100 => administer(set),
            100..116 => harm(&mut machine.world.borrow_mut(), &first_geometry),
            116..166 => replace(set),
            166..200 if allows_excess => {
                let mirrors = set.status().state.mirrors;
                pulled |= pull_cable(&mut machine.world.borrow_mut(), &first_geometry, mirrors)
            }
            200..230 => {
                let world = &mut *machine.world.borrow_mut();
                let disk = only(fastrand::usize(..first_geometry.slots()));
                world.hung = (disk, world.now_ms + fastrand::u64(..2000));
                machine.mark("a disk hung".into());
            }
            _ => {}
        }
    }
    set.finish_requests();
    set.stop();
    let stopped = set.geometry().members() & !set.status().state.failed;
    let world = &mut *machine.world.borrow_mut();
    if world.has_power() {
        let stopped = those(stopped, |member| !world.disks[member].refuses_flush);
        each(stopped).for_each(|member| world.oracles[member].flushed(NEVER));
    }
    pulled
}
