// SPDX-License-Identifier: GPL-2.0

//! The life of an array whose volume comes and goes. Its users see one disk throughout, and the faults
//! stay within what md bears.

use crate::admin::{administer, configure, put_in};
use crate::disk::Disk;
use crate::faults::harm;
use crate::life::Simulator;
use crate::oracle::Oracle;
use crate::running::Running;
use crate::world::{Shelved, World};
use paraid_engine::queue::Op;
use paraid_engine::slots::{each, only, Slots};
use paraid_engine::{volume::Condition, Error};
use std::cell::RefCell;

const BOOTS: u32 = 6;
pub const ARRAY: [u8; 16] = [9; 16];

impl Simulator {
    pub fn live_with_volume(&mut self, seed: u64) {
        let (shape, disks) = self.choose_set(seed);
        let mut world = World::new(disks, shape.geometry.disks());
        world.add_array(&shape.geometry);
        let world = RefCell::new(world);
        for _ in 0..BOOTS {
            let patience = [300, 1500, 3000, 8000][fastrand::usize(..4)];
            world.borrow_mut().ios_until_cut = fastrand::u32(1..patience);
            let booted = self.boot(&world, shape, false, operate);
            let world = &mut *world.borrow_mut();
            assert!(booted.is_ok() || !world.has_power(), "assembly: {booted:?}");
            self.cuts += u64::from(!world.has_power());
            world.reboot();
            if fastrand::u8(..12) == 0 {
                harm(world, &shape.geometry);
            }
        }
        let audit = |set: &mut Running| {
            set.start_array().unwrap();
            set.read_volume();
            if set.status().volume != Condition::Absent {
                set.remove_volume().unwrap();
                set.read_volume();
            }
        };
        self.boot(&world, shape, false, audit).unwrap();
    }
}

impl Running<'_, '_> {
    /// Starts md, and the volume if there is one.
    pub fn start_array(&mut self) -> Result<(), Error> {
        let world = self.machine.world;
        world.borrow_mut().array().resync();
        self.run_until(|_| world.borrow_mut().array().is_idle());
        if world.borrow().has_power() {
            world.borrow_mut().array().mark_clean();
        }
        if self.status().volume == Condition::Converting {
            self.machine.mark("a conversion was undone".into());
        }
        match self.start_volume(false) {
            Err(Error::NoVolume) => Ok(()),
            outcome => outcome,
        }
    }

    pub fn start_volume(&mut self, forced: bool) -> Result<(), Error> {
        let started = self.in_top_gear(async |task| task.start_volume(ARRAY, forced).await);
        let condition = self.status().volume;
        self.machine.world.borrow_mut().is_bare = condition == Condition::Absent;
        self.machine.mark(format!("started: {condition:?}"));
        started
    }

    pub fn create_volume(&mut self) -> Result<(), Error> {
        self.finish_requests();
        self.in_top_gear(async |task| task.create_volume(ARRAY).await)?;
        self.start_volume(false)
    }

    pub fn remove_volume(&mut self) -> Result<(), Error> {
        self.finish_requests();
        self.in_top_gear(async |task| task.remove_volume(false).await)?;
        self.machine.world.borrow_mut().is_bare = true;
        self.machine.mark("the volume was removed".into());
        Ok(())
    }

    pub fn stop_volume(&mut self) -> Result<(), Error> {
        self.finish_requests();
        self.in_top_gear(async |task| task.stop_volume().await)
    }

    /// Reads all that has been written, for the oracle to judge.
    pub fn read_volume(&mut self) {
        let (machine, slot) = (self.machine, self.geometry().volume_slot());
        let sectors = machine.world.borrow().oracles[slot].known_sectors();
        for run in sectors.chunk_by(|low, high| low + 1 == *high && high % 64 != 0) {
            let world = &mut *machine.world.borrow_mut();
            world.submit(
                slot,
                Op::Read,
                run[0]..run[0] + run.len() as u64,
                false,
                &machine.gates,
            );
        }
        self.finish_requests();
    }
}

/// Runs until the power fails or the set is stopped.
fn operate(set: &mut Running) {
    let outcome = try_to_operate(set);
    let world = set.machine.world.borrow();
    // A disk that refuses the checksums keeps a volume from being made or removed, and costs nothing.
    let is_excused =
        !world.has_power() || (outcome == Err(Error::Io) && world.faulty != Slots::NONE);
    assert!(outcome.is_ok() || is_excused, "{outcome:?}");
}

fn try_to_operate(set: &mut Running) -> Result<(), Error> {
    let (machine, geometry) = (set.machine, set.geometry());
    set.start_array()?;
    if fastrand::u8(..3) == 0 {
        configure(set);
    }
    if set.status().volume == Condition::Absent && fastrand::u8(..8) > 0 {
        set.create_volume()?;
    }
    if fastrand::u8(..4) > 0 {
        let held = set.hold(Some(set.status().least_gear));
        assert!(matches!(held, Ok(()) | Err(Error::Degraded)));
    }
    let span_mib = machine.world.borrow_mut().array().sectors / 2048;
    let (mut condition, mut was_whole) = (Condition::Absent, false);
    for _ in 0..fastrand::u32(..3000) {
        if !machine.world.borrow().has_power() {
            machine.mark(format!("cut while {condition:?}"));
            return Ok(());
        }
        let status = set.status();
        condition = status.volume;
        was_whole |= condition == Condition::Journalled && status.state.resumed.count == 0;
        if was_whole && status.state.resumed.count > 0 {
            machine.mark("the journal went on after a failure".into());
        }
        machine.world.borrow_mut().span_mib = span_mib;
        for _ in 0..fastrand::u32(1..5) {
            let wait_ms = set.turn();
            machine.wait_ms(wait_ms.min(fastrand::u32(..100)));
        }
        match fastrand::u32(..4000) {
            0..40 => administer(set),
            40..43 => harm(&mut machine.world.borrow_mut(), &geometry),
            43..45 if condition == Condition::Absent => set.create_volume()?,
            43 => set.remove_volume()?,
            44 => {
                set.stop_volume()?;
                set.start_volume(false)?;
            }
            50..70 => replace_replica_device(set)?,
            70..90 => {
                let world = &mut *machine.world.borrow_mut();
                let disk = only(fastrand::usize(..geometry.slots()));
                world.hung = (disk, world.now_ms + fastrand::u64(..2000));
            }
            _ => {}
        }
    }
    set.stop_volume()?;
    set.run_until(|_| machine.world.borrow_mut().array().is_idle());
    set.stop();
    Ok(())
}

/// With itself, or with a blank one.
fn replace_replica_device(set: &mut Running) -> Result<(), Error> {
    let machine = set.machine;
    for slot in each(set.status().state.failed & !set.geometry().members()) {
        let disk = Disk::blank(machine.world.borrow().disks[slot].size_bytes);
        put_in(
            set,
            slot,
            fastrand::bool().then_some(Shelved {
                slot,
                disk,
                oracle: Oracle::default(),
            }),
        )?;
        machine.mark("a replica device was replaced".into());
    }
    Ok(())
}
