// SPDX-License-Identifier: GPL-2.0

//! One set's life: boots, an administrator who does everything at random, and faults.

use crate::disk::{Disk, DISK_BYTES};
use crate::machine::{Machine, Sabotage};
use crate::oracle::{Oracle, NEVER};
use crate::world::World;
use paraid_engine::gate::Gate;
use paraid_engine::hint::Hint;
use paraid_engine::layout::{Geometry, BLOCK};
use paraid_engine::platform::{Platform, BUFFER_BYTES};
use paraid_engine::request::MemberRange;
use paraid_engine::set::{elect, read_superblock, Set};
use paraid_engine::settings::Settings;
use paraid_engine::slots::{bit, each, first, has};
use paraid_engine::superblock::{Name, Superblock};
use paraid_engine::Error;
use std::cell::RefCell;
use std::collections::BTreeSet;

const BOOTS: u32 = 8;
/// A set that leaves a request unanswered for this many turns has hung.
const PATIENCE: u32 = 20_000;

pub type Running<'a> = Set<&'a Machine<'a>>;

/// Runs lives, and counts what they reached.
pub struct Simulator {
    /// Sets whose replicas are built, each stopped cleanly.
    shapes: Vec<(Geometry, Vec<Disk>)>,
    buffer: Vec<u8>,
    sabotage: Option<Sabotage>,
    pub marks: RefCell<BTreeSet<String>>,
    pub cuts: u64,
    pub verbose: bool,
}

pub fn superblock(disk: &Disk) -> Result<Superblock, Error> {
    read_superblock(DISK_BYTES, &mut [0; BLOCK], crc32c::crc32c, |at, into| {
        (!disk.dead && disk.read(at, into))
            .then_some(())
            .ok_or(Error::Io)
    })
}

impl Simulator {
    pub fn new(sabotage: Option<Sabotage>) -> Self {
        let plan = |gears: &[usize], tolerance| {
            Geometry::plan(gears[gears.len() - 1], gears, tolerance, DISK_BYTES).unwrap()
        };
        let mut simulator = Self {
            shapes: Vec::new(),
            buffer: vec![0; BUFFER_BYTES],
            sabotage: None,
            marks: RefCell::default(),
            cuts: 0,
            verbose: false,
        };
        for geometry in [
            plan(&[2, 3, 5], 1),
            plan(&[2, 4], 1),
            plan(&[3, 4, 5], 2),
            plan(&[1, 2, 3], 0),
            plan(&[2, 3, 4], 1).with_hot_zone(200).unwrap(),
            plan(&[2, 3], 1).with_replica_devices(2, 8 << 20).unwrap(),
        ] {
            let disks = simulator.format(geometry);
            simulator.shapes.push((geometry, disks));
        }
        Self {
            sabotage,
            ..simulator
        }
    }

    fn format(&mut self, geometry: Geometry) -> Vec<Disk> {
        let formatted = |slot| {
            let (mut disk, mut block) = (Disk::blank(), [0; BLOCK]);
            Superblock::new([7; 16], Name::new("sim").unwrap(), 5, geometry, slot)
                .encode(&mut block, crc32c::crc32c);
            disk.write(0, &block);
            disk
        };
        let world = RefCell::new(World::new(
            (0..geometry.slots()).map(formatted).collect(),
            geometry.disks(),
        ));
        self.boot(&world, |set, machine| {
            while set.status().syncing {
                machine.sleep_ms(set.step());
            }
            set.stop();
        });
        world.into_inner().disks
    }

    /// A running set in top gear, on blank disks.
    pub fn with_set(
        &mut self,
        shape: usize,
        run: impl for<'a> FnOnce(&mut Running<'a>, &'a Machine<'a>),
    ) {
        let (geometry, disks) = &self.shapes[shape];
        self.boot(
            &RefCell::new(World::new(disks.clone(), geometry.disks())),
            run,
        );
    }

    fn boot(
        &mut self,
        world: &RefCell<World>,
        run: impl for<'a> FnOnce(&mut Running<'a>, &'a Machine<'a>),
    ) {
        let mut found: Vec<_> = world.borrow().disks.iter().flat_map(superblock).collect();
        fastrand::shuffle(&mut found);
        let state = elect(&found, true).unwrap();
        let geometry = state.geometry;
        if self.verbose {
            println!(
                "boot: {geometry:?}, failed {:b}, faulty {:b}",
                state.failed,
                world.borrow().faulty
            );
        }
        let machine = Machine {
            world,
            gates: (0..geometry.slots())
                .map(|_| Gate::new(&geometry).unwrap())
                .collect(),
            geometry,
            sabotage: self.sabotage,
            verbose: self.verbose,
            marks: &self.marks,
        };
        let mut set = Set::new(&machine, &mut self.buffer[..], state);
        match set.start() {
            Ok(()) => run(&mut set, &machine),
            Err(error) => assert!(!world.borrow().has_power(), "assembly failed: {error}"),
        }
    }

    pub fn live(&mut self, seed: u64) {
        fastrand::seed(seed);
        let (geometry, disks) = self.shapes[fastrand::usize(..self.shapes.len())].clone();
        let world = RefCell::new(World::new(disks, geometry.disks()));
        for _ in 0..BOOTS {
            let patience = [60, 400, 400, 1500][fastrand::usize(..4)];
            world.borrow_mut().ios_until_cut = fastrand::u32(1..patience);
            let mut outage = 0;
            self.boot(&world, |set, machine| {
                outage = operate(set, machine, geometry)
            });
            let world = &mut *world.borrow_mut();
            self.cuts += u64::from(!world.has_power());
            world.reboot();
            for (slot, disk) in world.disks.iter_mut().enumerate() {
                // Some that died come back, with whatever they last held.
                disk.dead &= !has(outage, slot) && fastrand::bool();
                disk.seized = false;
            }
            if outage == 0 && fastrand::u8(..6) == 0 {
                harm(world, &geometry);
            }
        }
    }
}

/// Does one disk harm, if the set is meant to bear it.
fn harm(world: &mut World, geometry: &Geometry) {
    let slot = fastrand::usize(..geometry.slots());
    if (world.faulty | bit(slot)).count_ones() as usize > geometry.tolerance() {
        return;
    }
    world.faulty |= bit(slot);
    match fastrand::u8(..6) {
        0 | 1 => world.disks[slot].dead = true,
        2 => world.disks[slot].seized = true,
        _ => (0..4).for_each(|_| world.disks[slot].decay()),
    }
}

/// Runs until the power fails or the set is stopped. Gives the disks that a loose cable took.
fn operate<'a>(set: &mut Running<'a>, machine: &'a Machine<'a>, first_geometry: Geometry) -> u64 {
    let mut outage = 0;
    {
        let failed = set.status().state.failed;
        let world = &mut *machine.world.borrow_mut();
        assert!(
            !world.has_power() || failed & !world.faulty == 0,
            "a working disk was failed"
        );
        world.faulty = paraid_engine::slots::those(world.faulty, |slot| {
            has(failed, slot)
                || world.disks[slot].dead
                || world.disks[slot].seized
                || !world.disks[slot].bad.is_empty()
        });
    }
    if fastrand::u8(..4) > 0 {
        hold(set, Some(set.geometry().hosts()));
    }
    let (span_mib, mut queues) = (first_geometry.member_bytes() >> 20, machine);
    for _ in 0..fastrand::u32(..3000) {
        if !machine.world.borrow().has_power() {
            machine.marks.borrow_mut().insert(format!(
                "cut in top gear: {}",
                set.route(set.geometry().disks() - 1) == paraid_engine::platform::Route::Direct
            ));
            return outage;
        }
        machine.world.borrow_mut().span_mib = span_mib;
        machine.sleep_ms(set.turn(&mut queues).min(fastrand::u32(..100)));
        let healthy = machine.world.borrow().faulty == 0;
        match fastrand::u32(..4000) {
            0..100 if outage == 0 => administer(set, machine),
            100..112 if outage == 0 => harm(&mut machine.world.borrow_mut(), &first_geometry),
            112..152 if outage == 0 => replace(set, machine),
            152 if healthy => {
                let world = &mut *machine.world.borrow_mut();
                outage = fastrand::u64(..) & first(first_geometry.slots());
                each(outage).for_each(|slot| world.disks[slot].dead = true);
                world.faulty = outage;
                world.overwhelmed = outage.count_ones() as usize > first_geometry.tolerance();
            }
            _ => {}
        }
    }
    finish_requests(set, machine);
    set.stop();
    let world = &mut *machine.world.borrow_mut();
    for member in (0..world.oracles.len())
        .filter(|&member| world.has_power() && !world.overwhelmed && !has(world.faulty, member))
        .collect::<Vec<_>>()
    {
        world.oracles[member].flushed(NEVER);
    }
    outage
}

pub fn finish_requests<'a>(set: &mut Running<'a>, machine: &'a Machine<'a>) {
    machine.world.borrow_mut().span_mib = 0;
    let mut queues = machine;
    for _ in 0..PATIENCE {
        if machine.world.borrow().is_idle() || !machine.world.borrow().has_power() {
            return;
        }
        machine.sleep_ms(set.turn(&mut queues));
    }
    panic!("a request was never answered");
}

/// Asks again, as the driver does, while the disks wake.
fn in_top_gear<'a>(
    set: &mut Running<'a>,
    machine: &'a Machine<'a>,
    request: impl Fn(&mut Running<'a>) -> Result<(), Error>,
) -> Result<(), Error> {
    let mut queues = machine;
    for _ in 0..PATIENCE {
        match request(set) {
            Err(Error::Waking) => machine.sleep_ms(set.turn(&mut queues)),
            outcome => return outcome,
        }
    }
    panic!("top gear was never reached");
}

fn hold(set: &mut Running<'_>, gear: Option<usize>) {
    assert!(matches!(set.hold(gear), Ok(()) | Err(Error::Degraded)));
}

fn administer<'a>(set: &mut Running<'a>, machine: &'a Machine<'a>) {
    let geometry = *set.geometry();
    let gear = fastrand::choice(geometry.gears().collect::<Vec<_>>()).unwrap();
    let member = fastrand::usize(..geometry.disks());
    let outcome = match fastrand::u8(..48) {
        0..22 => set.hold(Some(gear)),
        22..26 => set.hold(None),
        26..32 => {
            set.configure(Settings {
                on_demand_sync: fastrand::u32(..4).min(1),
                max_spin_ups: fastrand::u32(1..4),
                linger_s: fastrand::u32(..2),
                park_after_s: fastrand::u32(..2),
                medium_window_s: 1,
                cycles_per_day: [2, 1000, 1000][fastrand::usize(..3)],
                journal_ranges: [64, 1000, 1000][fastrand::usize(..3)],
                wake_timeout_s: 3,
                sync_kib_per_s: 1 << 20,
                ..Settings::default()
            });
            Ok(())
        }
        32..35 => {
            // md falls silent, so that the set can shift down and park by itself.
            finish_requests(set, machine);
            let mut queues = machine;
            (0..12).for_each(|_| machine.sleep_ms(set.turn(&mut queues)));
            Ok(())
        }
        35..39 => {
            let hint = [
                Hint::Gear(gear),
                Hint::Up(member),
                Hint::Down(member),
                Hint::Md,
            ][fastrand::usize(..4)];
            set.lease(member as u64, hint, 0, 1).map(|()| {
                if hint == Hint::Md {
                    set.release(member as u64)
                }
            })
        }
        39..42 => set.pin(
            [MemberRange {
                member,
                offset: fastrand::u64(14..34) << 16,
                len: 1 << 16,
            }]
            .into_iter(),
        ),
        42 => set.scrub(),
        43 => return set.sync(),
        44 => in_top_gear(set, machine, Set::rotate),
        45 => in_top_gear(set, machine, |set| {
            set.regear(
                bit(geometry.disks() - 1) | bit(geometry.tolerance().max(1)),
                200,
            )
        }),
        46 => {
            set.pause();
            return set.resume();
        }
        _ => {
            let mut world = machine.world.borrow_mut();
            if (world.faulty | bit(member)).count_ones() as usize > geometry.tolerance() {
                return;
            }
            world.faulty |= bit(member);
            drop(world);
            in_top_gear(set, machine, |set| set.retire(member))
        }
    };
    let expected = matches!(
        outcome,
        Ok(()) | Err(Error::Degraded | Error::NoHotZone | Error::ZoneFull | Error::NoRoles)
    );
    let world = machine.world.borrow();
    let excused = !world.has_power() || (outcome == Err(Error::Io) && world.faulty != 0);
    assert!(expected || excused, "{outcome:?}");
}

/// Puts a blank disk, or the old one, in a failed slot.
fn replace<'a>(set: &mut Running<'a>, machine: &'a Machine<'a>) {
    let Some(slot) = each(set.status().state.failed).next() else {
        return;
    };
    finish_requests(set, machine);
    if in_top_gear(set, machine, |set| {
        set.prepare_replacement(slot, DISK_BYTES)
    })
    .is_err()
        || !machine.world.borrow().has_power()
    {
        return;
    }
    let mut disk = if fastrand::bool() {
        Disk::blank()
    } else {
        machine.world.borrow().disks[slot].clone()
    };
    disk.lose_power();
    (disk.dead, disk.seized) = (false, false);
    disk.bad.clear();
    let found = superblock(&disk).ok();
    let outcome = set.replace(slot, found.as_ref(), |_| {
        machine.world.borrow_mut().disks[slot] = disk
    });
    let world = &mut *machine.world.borrow_mut();
    if let Some(oracle) = world.oracles.get_mut(slot) {
        oracle.crashed();
        if outcome != Ok(true) {
            *oracle = Oracle::unknown();
        }
    }
    if let Some(kept) = outcome.ok().filter(|_| world.has_power()) {
        world.faulty &= !bit(slot);
        machine
            .marks
            .borrow_mut()
            .insert(format!("replacement kept: {kept}"));
    }
}
