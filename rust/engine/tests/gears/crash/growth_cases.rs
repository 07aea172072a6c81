// SPDX-License-Identifier: GPL-2.0

//! Changes of a running set's devices, under requests and with a power cut at each point.

use crate::disk::Disk;
use crate::life::{superblock, Shape};
use crate::oracle::Oracle;
use crate::rig::{bytes_of, full, hot, native_page, Boot, Rig};
use crate::world::World;
use paraid_engine::layout::{Geometry, JournalSize};
use paraid_engine::queue::Op;
use paraid_engine::selection::{held_slot, select};
use paraid_engine::slots::{each, Slots};
use paraid_engine::Error;
use std::mem::take;

const MIB: u64 = 1 << 20;

fn with_ssds() -> Shape {
    Shape::new(&[2, 3], 1, 32).with_ssds()
}

impl Boot<'_, '_, '_> {
    fn plug_in(&self, mib: u64) {
        self.machine.world.borrow_mut().incoming = Disk::blank(mib * MIB);
    }

    fn add_disk(&mut self) -> Result<(), Error> {
        let machine = self.machine;
        self.plug_in(32);
        let renumber = |_: &mut _| {
            let world = &mut *machine.world.borrow_mut();
            world
                .disks
                .insert(machine.members.get(), take(&mut world.incoming));
            // Its ends have been wiped, and the rest is as it came.
            world.oracles.push(Oracle::default());
            machine.members.set(world.oracles.len());
        };
        self.set
            .in_top_gear(async |task| task.add_disk(renumber).await)
    }

    fn attach(&mut self) -> Result<(), Error> {
        let machine = self.machine;
        self.plug_in(8);
        let renumber = |_: &mut _| {
            let world = &mut *machine.world.borrow_mut();
            world.disks.push(take(&mut world.incoming));
        };
        self.set
            .in_top_gear(async |task| task.attach_device(renumber).await)
    }

    fn detach(&mut self, slot: usize) -> Result<(), Error> {
        let machine = self.machine;
        let renumber = |_: &mut _| {
            let world = &mut *machine.world.borrow_mut();
            world.incoming = world.disks.swap_remove(slot);
        };
        self.set
            .in_top_gear(async |task| task.detach_device(slot, renumber).await)
    }

    fn grow(&mut self) -> Result<(), Error> {
        self.machine
            .world
            .borrow_mut()
            .disks
            .iter_mut()
            .for_each(|disk| disk.size_bytes *= 2);
        self.set.in_top_gear(async |task| task.grow().await)
    }

    fn copy(&mut self, slot: usize) -> Result<(), Error> {
        self.copy_to(slot, true)
    }

    /// A successor that does not last dies as it takes over.
    fn copy_to(&mut self, slot: usize, lasts: bool) -> Result<(), Error> {
        let machine = self.machine;
        self.plug_in(32);
        self.set
            .in_top_gear(async |task| task.begin_copy(slot).await)?;
        let swap = |_: &mut _| {
            let world = &mut *machine.world.borrow_mut();
            std::mem::swap(&mut world.disks[slot], &mut world.incoming);
            if !lasts {
                world.disks[slot].dead = true;
                world.faulty.set(slot, true);
            }
        };
        while !self
            .set
            .control(async |task| task.finish_copy(swap).await)?
        {
            self.set.engine().copied_slot().ok_or(Error::Io)?;
            self.set.step();
        }
        Ok(())
    }

    /// Reads all that has been written, in the lowest gear that the set has.
    fn read_members(&mut self) {
        self.shift(self.set.status().least_gear);
        for member in each(self.set.geometry().members()) {
            let sectors = self.machine.world.borrow().oracles[member].known_sectors();
            for run in sectors.chunk_by(|low, high| low + 1 == *high && high % 64 != 0) {
                self.submit(
                    member,
                    Op::Read,
                    run[0] * 512..(run[0] + run.len() as u64) * 512,
                    false,
                );
            }
            self.set.finish_requests();
        }
    }
}

/// Puts each disk where the labels say, as the driver does, and gives the set's shape.
fn arrange(world: &mut World) -> Geometry {
    let disks = take(&mut world.disks)
        .into_iter()
        .chain([take(&mut world.incoming)]);
    let labelled: Vec<_> = disks
        .filter(|disk| disk.size_bytes > 0)
        .filter_map(|disk| Some((superblock(&disk).ok()?, disk)))
        .collect();
    let labels: Vec<_> = labelled.iter().map(|(label, _)| label.clone()).collect();
    let state = select(&labels, false).unwrap();
    assert_eq!(state.failed, Slots::NONE);
    let holder = |slot| {
        labelled
            .iter()
            .find(|(label, _)| held_slot(label, &labels) == Some(slot))
    };
    world.disks = (0..state.geometry.slots())
        .map(|slot| holder(slot).unwrap().1.clone())
        .collect();
    world
        .oracles
        .resize(state.geometry.disks(), Oracle::default());
    state.geometry
}

/// Gives the shapes that the set is found in after the cuts, in order and each once.
fn cut_throughout(shape: Shape, change: fn(&mut Boot) -> Result<(), Error>) -> Vec<Geometry> {
    let (mut found, mut is_done, mut ios) = (Vec::new(), false, 0);
    while !is_done {
        ios += 1 + ios / 16;
        let mut rig = Rig::new(shape);
        fastrand::seed(ios.into());
        let cut = rig.try_boot_keeping(0.5, false, |boot| {
            boot.shift(boot.set.status().least_gear);
            assert!(boot.write_durably(0, 300) && boot.write_durably(2, 300));
            boot.shift(shape.geometry.disks());
            boot.machine.world.borrow_mut().span_mib = shape.geometry.member_bytes() / MIB;
            boot.machine.world.borrow_mut().ios_until_cut = ios;
            let outcome = change(boot);
            is_done = boot.machine.world.borrow().has_power();
            if is_done {
                outcome.unwrap();
                boot.machine.world.borrow_mut().ios_until_cut = u32::MAX;
                boot.set.finish_requests();
                boot.read_members();
            }
        });
        cut.unwrap();
        found.push(arrange(rig.world.get_mut()));
        rig.boot(|boot| boot.read_members());
    }
    let last = found[found.len() - 1];
    found.retain(|geometry| *geometry == shape.geometry);
    found.dedup();
    [found, vec![last]].concat()
}

#[test]
fn a_disk_is_added_whole_or_not_at_all() {
    for (shape, gears) in [
        (full(), &[3, 6][..]),
        (hot(), &[2, 3, 5]),
        (with_ssds(), &[0, 2, 4]),
    ] {
        let [old, new] = cut_throughout(shape, |boot| boot.add_disk())[..] else {
            panic!("no cut came before the change");
        };
        assert_eq!(new.gears().collect::<Vec<_>>(), gears);
        assert!(new.member_bytes() >= old.member_bytes());
    }
}

#[test]
fn replica_devices_are_attached_and_detached_whole_or_not_at_all() {
    let slots = |shapes: Vec<Geometry>| shapes.iter().map(Geometry::slots).collect::<Vec<_>>();
    assert_eq!(
        slots(cut_throughout(with_ssds(), |boot| boot.attach())),
        [5, 6]
    );
    assert_eq!(slots(cut_throughout(hot(), |boot| boot.attach())), [4, 5]);
    assert_eq!(
        slots(cut_throughout(with_ssds(), |boot| boot.detach(3))),
        [5, 4]
    );
    assert_eq!(
        slots(cut_throughout(with_ssds(), |boot| boot.detach(4))),
        [5, 4]
    );
}

#[test]
fn larger_disks_are_taken_up_whole_or_not_at_all() {
    for shape in [full(), with_ssds()] {
        let sizes: Vec<_> = cut_throughout(shape, |boot| boot.grow())
            .iter()
            .map(Geometry::member_bytes)
            .collect();
        assert!(sizes[1] >= sizes[0] * 2);
    }
}

#[test]
fn a_working_disk_is_replaced_by_a_copy_whole_or_not_at_all() {
    cut_throughout(full(), |boot| boot.copy(0));
    cut_throughout(hot().coarse(), |boot| boot.copy(2));
}

#[test]
fn a_disk_that_was_copied_cannot_pass_for_its_successor() {
    let mut rig = Rig::new(full());
    rig.boot(|boot| boot.copy(3).unwrap());
    assert_eq!(
        superblock(&rig.world.get_mut().incoming),
        Err(Error::NoSuperblock)
    );
}

#[test]
fn a_disk_keeps_its_label_if_its_successor_dies_as_it_takes_over() {
    let mut rig = Rig::new(full());
    rig.boot(|boot| assert_eq!(boot.copy_to(3, false), Err(Error::Io)));
    assert!(superblock(&rig.world.get_mut().incoming).is_ok());
}

#[test]
fn a_successor_that_never_took_over_does_not_stand_in_the_way() {
    let mut rig = Rig::new(full());
    let mut successor = superblock(rig.disk(3)).unwrap();
    successor.generation += 1;
    successor.replace_generation = successor.generation;
    rig.boot(|_| {});
    let own = rig.world.get_mut().disks.iter().flat_map(superblock);
    let labels: Vec<_> = own.chain([successor.clone()]).collect();
    assert_eq!(
        [&labels[3], &successor].map(|label| held_slot(label, &labels)),
        [Some(3), None]
    );
}

#[test]
fn what_a_copy_cannot_read_is_lost_until_md_writes_it() {
    let mut rig = Rig::new(full());
    rig.boot(|boot| {
        assert!(boot.write_durably(3, 300) && boot.write_durably(3, 301));
        boot.disk(3).unreadable.insert(native_page(300));
        boot.copy(3).unwrap();
    });
    rig.boot(|boot| {
        assert_eq!(boot.set.lost_ranges(3), [bytes_of(300)]);
        assert!(!boot.read(3, 300) && boot.read(3, 301) && boot.write(3, 300) && boot.read(3, 300));
    });
}

#[test]
fn a_copy_that_is_given_up_leaves_no_replica_that_passes_for_fresh() {
    for stops in [false, true] {
        let mut rig = Rig::new(full());
        rig.boot(|boot| {
            boot.shift(5);
            assert!(boot.write_durably(3, 300));
            boot.plug_in(32);
            boot.set
                .in_top_gear(async |task| task.begin_copy(3).await)
                .unwrap();
            boot.run_until(|set| set.engine().status().copy.is_some_and(|copy| copy.is_ready));
            if stops {
                return boot.set.stop();
            }
            boot.set.control(async |task| task.cancel_copy());
            boot.read_members();
        });
        rig.boot(|boot| boot.read_members());
    }
}

#[test]
fn with_too_few_replica_devices_a_set_keeps_top_gear_and_a_dead_one_can_leave() {
    Rig::new(with_ssds()).boot(|boot| {
        boot.shift(0);
        assert!(boot.write_durably(1, 300));
        boot.disk(3).dead = true;
        boot.settle_in_top_gear();
        assert_eq!(
            [boot.detach(4), boot.detach(0)],
            [Err(Error::Degraded), Err(Error::NotADevice)]
        );
        boot.detach(3).unwrap();
        assert_eq!(
            boot.set.hold(Some(0)),
            Err(Error::GearBearsLess { least: 3 })
        );
        assert_eq!(boot.detach(3), Err(Error::LastDevice));
        boot.attach().unwrap();
        boot.read_members();
        assert_eq!(boot.asleep().count(), 3);
    });
}

#[test]
fn no_set_of_large_disks_is_refused_another_for_want_of_room() {
    for (disks, lowest) in (2..20).flat_map(|disks| (2..=disks).map(move |lowest| (disks, lowest)))
    {
        let gears = if lowest == disks {
            vec![disks]
        } else {
            vec![lowest, disks]
        };
        let plain = Geometry::plan(disks, &gears, 1, 20_000_588_955_648).unwrap();
        for old in [
            plain,
            plain.with_replicas(0, (0, 0), JournalSize::Small).unwrap(),
        ] {
            let new = old.with_another_disk().unwrap();
            assert!(
                new.member_bytes() >= old.member_bytes() && new.hosts() <= lowest + 1,
                "{old:?}"
            );
        }
    }
}
