// SPDX-License-Identifier: GPL-2.0

//! Puts the model of md between the volume and the members.

use crate::array::{Array, Part, Work};
use crate::disk::SECTOR;
use crate::oracle::Oracle;
use crate::world::{Cargo, Io, World};
use paraid_engine::common::io::Action;
use paraid_engine::gate::Gate;
use paraid_engine::layout::Geometry;
use paraid_engine::queue::{Op, Request};
use paraid_engine::slots::has;

impl World {
    /// From now on requests are for the volume's slot, and the members have only md's.
    pub fn add_array(&mut self, geometry: &Geometry) {
        self.array = Some(Array::new(
            geometry.disks(),
            geometry.tolerance(),
            geometry.member_bytes(),
        ));
        self.oracles
            .resize(geometry.volume_slot() + 1, Oracle::default());
        self.is_bare = true;
    }

    pub fn volume_slot(&self) -> Option<usize> {
        self.array.as_ref().map(|_| self.disks.len())
    }

    pub fn array(&mut self) -> &mut Array<Cargo> {
        self.array.as_mut().unwrap()
    }

    pub fn send_to_array(&mut self, cargo: Cargo) {
        let work = match &cargo {
            // md may ignore a discard.
            Cargo::Request(io, _) if io.op == Op::Discard => Work::default(),
            Cargo::Request(io, _) => Work {
                reads: io.op == Op::Read,
                sectors: io.sectors.clone(),
                data: io.data.clone(),
                has_preflush: io.has_preflush(),
                has_fua: io.has_fua(),
            },
            Cargo::Own(command, shared) => Work {
                reads: command.action == Action::Read,
                sectors: command.offset / SECTOR as u64
                    ..(command.offset + command.len as u64) / SECTOR as u64,
                data: shared.borrow().bytes[command.start..][..command.len].to_vec(),
                has_preflush: command.action == Action::Flush,
                has_fua: command.action == Action::WriteFua,
            },
        };
        assert!(work.sectors.end <= self.array().sectors);
        self.array().submit(Some(cargo), work);
    }

    /// Tells whether md has done anything.
    pub fn run_array(&mut self, gates: &[Gate]) -> bool {
        let Some(array) = &mut self.array else {
            return false;
        };
        let (mut parts, ended) = array.advance();
        let has_moved = !parts.is_empty() || !ended.is_empty();
        if self.span_mib > 0 && fastrand::u8(..) == 0 {
            parts.extend(array.superblock_writes());
        }
        parts
            .into_iter()
            .for_each(|part| self.admit(Io::for_array(part), gates));
        for (mut cargo, work, ok) in ended {
            match &mut cargo {
                Cargo::Request(io, _) if work.reads => io.data = work.data,
                Cargo::Own(command, shared) if work.reads => shared.borrow_mut().bytes
                    [command.start..][..command.len]
                    .copy_from_slice(&work.data),
                _ => {}
            }
            self.land_from_array(cargo, ok);
        }
        has_moved
    }

    pub fn answer_array(&mut self, io: Io, mut part: Part, ok: bool) {
        if self.has_power() {
            assert!(
                ok || has(self.faulty, io.member),
                "member {} failed though its disk works",
                io.member
            );
            part.data = io.data;
            self.array().part_ended(&part, ok);
        } else {
            // md runs no more, and whoever waits for it is let go.
            let array = self.array();
            let failed = array.failed;
            array.is_broken = true;
            array.part_ended(&part, false);
            array.failed = failed;
        }
    }
}
