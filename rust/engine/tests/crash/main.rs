// SPDX-License-Identifier: GPL-2.0

//! Runs the engine through power cuts, dead disks and allocation failures. A seed decides it all.
//!
//! `PARAID_SEEDS=FIRST..END` picks other seeds.

mod machine;
mod oracle;

use machine::{Machine, DISK_BYTES, SECTOR};
use oracle::Oracle;
use paraid_engine::layout::{Geometry, BLOCK, NATIVE_OFFSET};
use paraid_engine::platform::{Platform, Route, BUFFER_BYTES};
use paraid_engine::set::{elect, read_superblock, Set};
use paraid_engine::stale::StaleMap;
use paraid_engine::superblock::{Name, Superblock};
use paraid_engine::Error;

const BOOTS: u32 = 6;

enum Request<'a> {
    Read(&'a mut [u8]),
    Write(&'a [u8]),
    Flush,
}

struct Run<'a> {
    machine: &'a Machine,
    set: Set<&'a Machine>,
    geometry: Geometry,
}

impl<'a> Run<'a> {
    fn assemble(machine: &'a Machine) -> Result<Self, Error> {
        let read = |disk| {
            read_superblock(DISK_BYTES, &mut [0; BLOCK], crc32c::crc32c, |at, into| {
                machine.read(disk, at, into)
            })
        };
        let mut found: Vec<_> = (0..machine.disks.len()).flat_map(read).collect();
        fastrand::shuffle(&mut found);
        let state = elect(&found, true)?;
        let geometry = state.geometry;
        let mut set = Set::new(machine, vec![0; BUFFER_BYTES], state);
        set.start()?;
        Ok(Self {
            machine,
            set,
            geometry,
        })
    }

    /// Routes a request as the driver does, and says whether it was acknowledged.
    fn submit(&mut self, member: usize, offset: u64, mut request: Request<'_>) -> bool {
        if self.set.route(member) == Route::Held {
            let redirected = match &mut request {
                Request::Read(into) => {
                    self.set
                        .read(member, offset, into.len() as u64, |skip, data| {
                            into[skip..][..data.len()].copy_from_slice(data)
                        })
                }
                Request::Write(from) => {
                    self.set
                        .write(member, offset, from.len() as u64, |skip, data| {
                            data.copy_from_slice(&from[skip..][..data.len()]);
                            from[0] != 0
                        })
                }
                Request::Flush => self.set.flush(),
            };
            match redirected {
                Ok(()) => return true,
                Err(error) => self.set.rise_to_top_now(error),
            }
        }
        let writing = !matches!(request, Request::Read(_));
        let done =
            self.set.route(member) == Route::Direct && self.direct(member, offset, request).is_ok();
        if !done {
            let real = self.machine.disks[member].borrow().dead || !self.machine.has_power();
            assert!(real, "member {member} failed though its disk works");
            self.set.direct_error(member, writing);
        }
        done
    }

    fn direct(&self, member: usize, offset: u64, request: Request<'_>) -> Result<(), Error> {
        match request {
            Request::Read(into) => self.machine.read(member, NATIVE_OFFSET + offset, into),
            Request::Write(from) => {
                let stale = StaleMap {
                    words: self.machine.stale_words(member),
                    region_bytes: self.geometry.region_bytes(),
                };
                stale.mark(offset, from.len() as u64);
                self.machine.write(member, NATIVE_OFFSET + offset, from)
            }
            Request::Flush => self.machine.flush(member),
        }
    }

    fn act(&mut self, oracles: &mut [Oracle]) {
        let member = fastrand::usize(..oracles.len());
        let oracle = &mut oracles[member];
        // Requests crowd around extent boundaries, so that they overlap and split.
        let first =
            fastrand::u64(1..self.geometry.member_bytes() >> 20) * 2048 - fastrand::u64(..40);
        let count = fastrand::u64(1..40);
        let (sectors, offset) = (first..first + count, first * SECTOR as u64);
        let value = if fastrand::u8(..8) == 0 {
            0
        } else {
            fastrand::u8(..)
        };
        let mut data = vec![value; count as usize * SECTOR];
        match fastrand::u8(..40) {
            0..13 => {
                sectors.for_each(|sector| oracle.wrote(sector, value));
                self.submit(member, offset, Request::Write(&data));
            }
            13..26 if self.submit(member, offset, Request::Read(&mut data)) => {
                oracle.check(sectors, &data)
            }
            26..32 if self.submit(member, 0, Request::Flush) => oracle.flushed(),
            32 => {
                let gear = fastrand::choice(self.geometry.gears().collect::<Vec<_>>());
                assert!(matches!(self.set.hold(gear), Ok(()) | Err(Error::Degraded)));
            }
            33.. => (0..fastrand::u8(..16)).for_each(|_| self.machine.sleep_ms(self.set.step())),
            _ => {}
        }
    }
}

fn format(geometry: Geometry) -> Machine {
    let machine = Machine::new(geometry.disks());
    for slot in 0..geometry.disks() {
        let mut block = [0; BLOCK];
        Superblock::new([7; 16], Name::new("sim").unwrap(), 5, geometry, slot)
            .encode(&mut block, crc32c::crc32c);
        (&machine).write(slot, 0, &block).unwrap();
        (&machine).flush(slot).unwrap();
    }
    machine
}

/// Gives the number of power cuts that fell while a disk slept.
fn simulate(seed: u64) -> u32 {
    fastrand::seed(seed);
    let shapes: [(&[usize], usize); 4] = [
        (&[2, 3, 5], 1),
        (&[2, 4], 1),
        (&[3, 4, 5], 2),
        (&[1, 2, 3], 0),
    ];
    let (gears, tolerance) = shapes[fastrand::usize(..shapes.len())];
    let disks = gears[gears.len() - 1];
    let mut machine = format(Geometry::plan(disks, gears, tolerance, DISK_BYTES).unwrap());
    let mut oracles = vec![Oracle::default(); disks];
    let (mut deaths, mut low_gear_cuts) = (0, 0);
    let mut maybe_kill = |machine: &Machine, odds: u32| {
        if deaths < tolerance && fastrand::u32(..odds) == 0 {
            machine.disks[fastrand::usize(..disks)].borrow_mut().dead = true;
            deaths += 1;
        }
    };
    for _ in 0..BOOTS {
        machine.reboot();
        oracles.iter_mut().for_each(Oracle::crashed);
        let patience = [60, 1500, 1500][fastrand::usize(..3)];
        machine.ios_until_cut.set(fastrand::u32(1..patience));
        let mut run = match Run::assemble(&machine) {
            Ok(run) => run,
            Err(error) => {
                assert!(!machine.has_power(), "assembly failed: {error}");
                continue;
            }
        };
        let (mut gear, mut acts) = (disks, fastrand::u32(..3000));
        while machine.has_power() && acts > 0 {
            gear = run.set.status().gear;
            run.act(&mut oracles);
            maybe_kill(&machine, 8000);
            acts -= 1;
        }
        low_gear_cuts += u32::from(gear < disks && !machine.has_power());
        run.set.stop();
        if machine.has_power() {
            oracles.iter_mut().for_each(Oracle::flushed);
        }
        maybe_kill(&machine, 5);
    }
    low_gear_cuts
}

#[test]
fn no_flushed_write_is_lost_and_no_sleeping_disk_is_touched() {
    let seeds = std::env::var("PARAID_SEEDS").unwrap_or("0..300".into());
    let (first, end) = seeds.split_once("..").expect("PARAID_SEEDS is FIRST..END");
    let run = |seed| {
        std::panic::catch_unwind(|| simulate(seed)).unwrap_or_else(|_| panic!("seed {seed} failed"))
    };
    let low_gear_cuts: u32 = (first.parse().unwrap()..end.parse().unwrap())
        .map(run)
        .sum();
    println!("seeds {seeds}: {low_gear_cuts} power cuts in a low gear");
    assert!(low_gear_cuts > 0, "no power cut fell in a low gear");
}
