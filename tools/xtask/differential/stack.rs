// SPDX-License-Identifier: GPL-2.0

//! An array with all that is under it, and what its administrator does.

use std::fmt;
use std::ops::Range;

use crate::array::{self, Array};
use crate::contents::{Contents, Found};
use crate::disks::{Disks, Faults, DISK_BYTES};
use crate::plan::{Area, BadSector, Layout, Shape, BLOCK_BYTES, CHUNK_BYTES};
use crate::set::{self, Status};
use crate::Result;

/// How much of the replicas or the journal goes bad: enough that some of it is in use.
const BAD_AREA_BYTES: usize = 512 << 10;

/// mdadm 4.4 can fail to add a disk to an array that has bad blocks, on plain disks too.
#[derive(Debug)]
pub struct AddRefused;

impl fmt::Display for AddRefused {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "mdadm adds no disk to an array with bad blocks")
    }
}

impl std::error::Error for AddRefused {}

struct Slot {
    disk: usize,
    faults: Faults,
}

pub struct Stack<'a> {
    pub array: Array,
    has_set: bool,
    disks: &'a mut Disks,
    slots: Vec<Slot>,
    contents: Contents,
}

impl<'a> Stack<'a> {
    pub fn new(has_set: bool, disks: &'a mut Disks, layout: &Layout) -> Self {
        let path = if has_set { "/dev/md1" } else { "/dev/md0" };
        Self {
            array: Array { path },
            has_set,
            disks,
            slots: Vec::new(),
            contents: Contents::new(layout.blocks()),
        }
    }

    pub fn create(&mut self, layout: &Layout, disk_bytes: usize) -> Result {
        self.disks.renew(disk_bytes)?;
        for _ in 0..layout.slots() {
            let (disk, faults) = (self.disks.take()?, Faults::default());
            self.slots.push(Slot { disk, faults });
        }
        if self.has_set {
            set::create(layout, &self.present_disks())?;
        }
        let devices: Vec<_> = self.present().map(|slot| self.device(slot)).collect();
        self.array.create(layout, &devices)
    }

    /// What md is given for a slot.
    pub fn device(&self, slot: usize) -> String {
        match self.has_set {
            true => set::member(slot),
            false => self.disk(slot).into(),
        }
    }

    fn disk(&self, slot: usize) -> &str {
        self.disks.path(self.slots[slot].disk)
    }

    pub fn is_pulled(&self, slot: usize) -> bool {
        self.slots[slot].faults.pulled
    }

    fn present(&self) -> impl Iterator<Item = usize> + '_ {
        (0..self.slots.len()).filter(|&slot| !self.is_pulled(slot))
    }

    fn present_disks(&self) -> Vec<String> {
        self.present().map(|slot| self.disk(slot).into()).collect()
    }

    /// Each slot's place in the array, if its disk is there and in sync.
    pub fn roles(&self) -> Vec<Option<usize>> {
        let role = |slot| (self.array.role(&self.device(slot))).filter(|_| !self.is_pulled(slot));
        (0..self.slots.len()).map(role).collect()
    }

    pub fn works(&self) -> bool {
        !self.array.is_broken() && self.has_enough_disks()
    }

    pub fn has_enough_disks(&self) -> bool {
        let roles = self.roles();
        (self.array.shape()).is_some_and(|it| it.survives(|role| !roles.contains(&Some(role))))
    }

    /// Says whether the write succeeded, or nothing if there is no array to write to.
    pub fn write(&mut self, blocks: Range<usize>) -> Option<bool> {
        self.array.shape()?;
        Some(self.contents.write(self.array.path, blocks))
    }

    pub fn read_all(&self, grain: usize) -> Vec<Found> {
        self.contents.read_all(self.array.path, grain)
    }

    pub fn read_every_copy(&self) -> Result {
        match self.array.shape() {
            Some(shape) if !shape.has_parity() && self.works() => return self.array.check(),
            // A check of RAID-6 that meets an unreadable sector makes Linux 7.3 log a warning.
            _ => self.read_all(CHUNK_BYTES / BLOCK_BYTES),
        };
        Ok(())
    }

    fn change(&mut self, slot: usize, change: impl FnOnce(&mut Faults)) -> Result {
        let Slot { disk, faults } = &mut self.slots[slot];
        change(faults);
        self.disks.set_faults(*disk, faults)
    }

    pub fn set_pulled(&mut self, slot: usize, pulled: bool) -> Result {
        self.change(slot, |faults| faults.pulled = pulled)
    }

    pub fn spoil(&mut self, sector: BadSector, data_offset: usize) -> Result {
        let status = self.has_set.then(Status::fetch).transpose()?;
        let in_data = |stripe| data_offset + stripe * CHUNK_BYTES;
        let (start, len) = match (sector.area, status) {
            (Area::Data { stripe }, None) => (in_data(stripe), BLOCK_BYTES),
            (_, None) => return Ok(()),
            (Area::Data { stripe }, Some(status)) => (
                status.bytes("native_offset")? + in_data(stripe),
                BLOCK_BYTES,
            ),
            (Area::Replicas, Some(status)) => {
                let start = status.bytes("native_offset")? + status.bytes("member_bytes")?;
                (start, BAD_AREA_BYTES)
            }
            (Area::Journal, Some(status)) => {
                let start = DISK_BYTES - (1 << 20) - status.bytes("journal_bytes")?;
                (start, BAD_AREA_BYTES)
            }
        };
        let bad = (start..start + len, sector.refuses);
        self.change(sector.slot, |faults| faults.bad.push(bad))
    }

    /// Undoes the last `spoil` of this sector's disk.
    pub fn heal(&mut self, sector: BadSector) -> Result {
        match self.has_set || matches!(sector.area, Area::Data { .. }) {
            true => self.change(sector.slot, |faults| _ = faults.bad.pop()),
            false => Ok(()),
        }
    }

    /// Tells md of the disks that are gone, as udev does.
    pub fn report_pulled(&self) {
        let pulled = (0..self.slots.len()).filter(|&slot| self.is_pulled(slot));
        pulled.for_each(|slot| self.array.fail(&self.device(slot)));
    }

    pub fn finish_recovery(&self) -> Result {
        // A mirror whose last disk is gone would try its spare for ever.
        match self.works() {
            true => self.array.finish_recovery(),
            false => Ok(()),
        }
    }

    pub fn stop(&self) -> Result {
        self.array.stop()?;
        if self.has_set {
            set::stop()?;
        }
        Ok(())
    }

    pub fn cut_power(&self) -> Result {
        self.disks.set_power(false)?;
        let stopped = self.stop();
        self.disks.set_power(true).and(stopped)
    }

    pub fn assemble_set(&self, option: &str) -> bool {
        let disks = self.present_disks();
        !disks.is_empty() && set::assemble(option, &disks)
    }

    /// Says whether it started.
    pub fn assemble_array(&self, force: bool) -> Result<bool> {
        let devices = self.present().map(|slot| self.device(slot));
        let devices: Vec<_> = devices.filter(|it| array::has_superblock(it)).collect();
        Ok(!devices.is_empty() && self.array.assemble(&devices, force)?)
    }

    /// How many more disks the array is sure to survive.
    pub fn redundancy_left(&self) -> usize {
        let in_sync = self.roles().iter().flatten().count();
        let left = |shape: Shape| (in_sync + shape.redundancy()).saturating_sub(shape.devices);
        self.array.shape().map_or(0, left)
    }

    pub fn has_bad_blocks(&self) -> bool {
        (0..self.slots.len()).any(|slot| self.array.has_bad_blocks(&self.device(slot)))
    }

    /// The slots whose disks are there, and which md does not use. md fills its first empty place
    /// first, so they are in the order of the places that they last had.
    pub fn outsiders(&self, last_roles: &[usize]) -> Vec<usize> {
        let is_outside = |&slot: &usize| !self.array.trusts(&self.device(slot));
        let mut slots: Vec<_> = self.present().filter(is_outside).collect();
        slots.sort_by_key(|&slot| last_roles[slot]);
        slots
    }

    /// Gives md back the slot's disk, and says whether that was by `--re-add`.
    pub fn rejoin(&self, slot: usize) -> Result<bool> {
        let may_re_add = match self.has_set && Status::fetch()?.has_failed(slot) {
            true => set::replace(slot, self.disk(slot))?,
            false => self.array.remove(&self.device(slot)).map(|()| true)?,
        };
        self.add(slot, may_re_add)
    }

    fn add(&self, slot: usize, may_re_add: bool) -> Result<bool> {
        match self.array.add(&self.device(slot), may_re_add) {
            Ok(re_added) => self.array.finish_recovery().map(|()| re_added),
            Err(_) if self.has_bad_blocks() => Err(AddRefused.into()),
            Err(error) => Err(error),
        }
    }

    /// Does what `pdadm status` advises while md has failed, as far as the disks are back.
    pub fn follow_status(&self) -> Result {
        for command in set::advice()? {
            match command.split(' ').collect::<Vec<_>>()[..] {
                ["mdadm", "--stop", _] => self.array.stop()?,
                ["pdadm", "replace", _, slot, _] => {
                    let slot = slot.parse()?;
                    if !self.is_pulled(slot) && set::replace(slot, self.disk(slot)).is_err() {
                        break;
                    }
                }
                ["mdadm", "--assemble", "--force", ..] => _ = self.assemble_array(true)?,
                ["mdadm", "--action=repair", _] => {}
                _ => return Err(format!("the test cannot follow this advice: {command}").into()),
            }
        }
        Ok(())
    }

    /// Says whether the set takes a new disk for the slot.
    pub fn offer_new_disk(&mut self, slot: usize) -> Result<bool> {
        let disk = self.disks.take()?;
        Ok(set::replace(slot, self.disks.path(disk)).is_ok())
    }

    pub fn replace(&mut self, slot: usize) -> Result {
        if !self.has_set {
            self.array.remove(&self.device(slot))?;
        } else if !Status::fetch()?.has_failed(slot) {
            set::fail(slot)?;
        }
        let (disk, faults) = (self.disks.take()?, Faults::default());
        self.slots[slot] = Slot { disk, faults };
        let may_re_add = self.has_set && set::replace(slot, self.disk(slot))?;
        self.add(slot, may_re_add).map(drop)
    }
}
