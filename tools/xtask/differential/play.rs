// SPDX-License-Identifier: GPL-2.0

//! Plays each step on both stacks, and compares them after it.
//!
//! The comparison is strict, unless more disks than md's redundancy had faults while the set was in
//! a low gear or had a journal to drain. Then the set may stop until it is forced, and may lose
//! what it names.
//!
//! RAID-5 and RAID-6 of Linux 7.3 try a failed read for ever if they have no redundancy left. So
//! such an array is given no unreadable sector, and plain md is told at once of a disk that it
//! cannot do without.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use crate::contents::Found;
use crate::disks::{Disks, DISK_BYTES};
use crate::oracle::Oracle;
use crate::plan::{
    Area, BadSector, Layout, Level, Refuses, Shape, Step, BLOCK_BYTES, CHUNK_BYTES, DATA_OFFSET,
};
use crate::set::{self, Status};
use crate::stack::{AddRefused, Stack};
use crate::transcript::note;
use crate::Result;

/// How often each kind of event has happened.
pub type Reached = BTreeMap<&'static str, usize>;

pub struct Play<'a> {
    layout: &'a Layout,
    shape: Shape,
    /// Where md's data starts on each device, in bytes.
    data_offset: usize,
    plain: Stack<'a>,
    paraid: Stack<'a>,
    oracle: Oracle,
    /// Whether the set was last seen in top gear with an empty journal.
    direct: bool,
    /// Whether the faults are more than a low gear promises to bear.
    beyond_tolerance: bool,
    unnoticed_pull: bool,
    unnoticed_sectors: Vec<BadSector>,
    /// The slots that have bad sectors.
    spoiled: Vec<usize>,
    /// For each slot, the last place that it had in the plain array.
    last_roles: Vec<usize>,
    reached: &'a mut Reached,
}

impl<'a> Play<'a> {
    pub fn new(layout: &'a Layout, disks: &'a mut [Disks; 2], reached: &'a mut Reached) -> Self {
        let [plain, paraid] = disks;
        Self {
            layout,
            shape: layout.shape,
            data_offset: DATA_OFFSET,
            plain: Stack::new(false, plain, layout),
            paraid: Stack::new(true, paraid, layout),
            oracle: Oracle::new(layout.blocks()),
            direct: true,
            beyond_tolerance: false,
            unnoticed_pull: false,
            unnoticed_sectors: Vec::new(),
            spoiled: Vec::new(),
            last_roles: vec![usize::MAX; layout.slots()],
            reached,
        }
    }

    /// Plays the steps with the `chosen` numbers, or all if none is chosen.
    pub fn run(&mut self, steps: &[Step], chosen: &[usize]) -> Result {
        self.paraid.create(self.layout, DISK_BYTES)?;
        let member_bytes = Status::fetch()?.bytes("member_bytes")?;
        self.plain.create(self.layout, member_bytes)?;
        self.write(0..self.layout.blocks())?;
        for (number, step) in steps.iter().enumerate() {
            if !chosen.is_empty() && !chosen.contains(&number) {
                continue;
            }
            note(format!("{number:3} {step:?}"));
            for (last, role) in self.last_roles.iter_mut().zip(self.plain.roles()) {
                *last = role.unwrap_or(*last);
            }
            match self.step(step) {
                Err(error) if error.is::<AddRefused>() => {
                    self.reach(
                        "seeds cut short, as mdadm adds no disk to an array with bad blocks",
                    );
                    return self.compare();
                }
                outcome => outcome?,
            }
            if !self.has_unnoticed_faults() && !self.are_alike()? {
                self.reach("seeds cut short, as the two arrays use different disks");
                break;
            }
        }
        Ok(())
    }

    pub fn tear_down(self) -> Result {
        self.plain.stop().and(self.paraid.stop())
    }

    fn reach(&mut self, event: &'static str) {
        *self.reached.entry(event).or_default() += 1;
    }

    fn on_both(&mut self, mut act: impl FnMut(&mut Stack) -> Result) -> Result {
        act(&mut self.plain).and_then(|()| act(&mut self.paraid))
    }

    fn has_unnoticed_faults(&self) -> bool {
        self.unnoticed_pull || !self.unnoticed_sectors.is_empty()
    }

    fn step(&mut self, step: &Step) -> Result {
        match step {
            Step::Write(extents) => {
                extents.iter().try_for_each(|it| self.write(it.clone()))?;
                self.compare()
            }
            &Step::Shift(gear) => self.shift(gear, true),
            &Step::StartShift(gear) => self.shift(gear, false),
            Step::Pull(slots) => self.pull(slots),
            &Step::Spoil(sector) => self.spoil(sector),
            Step::Notice => self.notice().and_then(|()| self.recover()),
            Step::Return(slots) => {
                self.bring_back(slots)?;
                self.notice()?;
                self.restart_what_failed()?;
                self.recover()
            }
            &Step::Replace(slot) => self.notice().and_then(|()| self.replace(slot)),
            &Step::Reshape(level) => self.notice().and_then(|()| self.reshape(level)),
            Step::Reset { writes, returned } => {
                writes.iter().try_for_each(|it| self.write(it.clone()))?;
                self.reach(match self.direct {
                    true => "resets in top gear",
                    false => "resets in a low gear or a shift",
                });
                self.paraid.cut_power()?;
                self.plain.cut_power()?;
                self.heal_before_resync()?;
                self.bring_back(returned)?;
                self.start_both(false)
            }
            Step::Force => {
                self.on_both(|stack| stack.stop())?;
                self.start_both(true)
            }
        }
    }

    fn write(&mut self, blocks: Range<usize>) -> Result {
        let plain = self.plain.write(blocks.clone());
        let paraid = self.paraid.write(blocks.clone());
        if !self.direct {
            self.oracle.note_journalled(self.shape, blocks.clone());
        }
        let is_excused = self.beyond_tolerance || self.oracle.may_fail(blocks.clone());
        if plain == Some(true) && paraid != Some(true) && !is_excused {
            return Err(format!("only plain md can write blocks {blocks:?}").into());
        }
        if plain != Some(true) && paraid == Some(true) {
            self.oracle.note_extra_write(self.shape, blocks.clone());
        }
        if paraid == Some(false) {
            // md records a bad block, unless by chance it has stopped taking writes by then.
            if !self.spoiled.is_empty() {
                self.oracle.allow_errors(blocks.clone());
            }
            self.oracle.note_failed_write(self.shape, blocks);
        }
        self.reach(match paraid {
            Some(true) if self.direct => "writes in top gear",
            Some(true) => "writes in a low gear or a shift",
            _ => "writes that fail",
        });
        Ok(())
    }

    fn shift(&mut self, gear: usize, wait: bool) -> Result {
        let agreed = set::shift(gear, wait);
        self.reach(if agreed { "shifts" } else { "shifts refused" });
        // Even a shift that fails may have begun.
        self.direct = false;
        self.look_at_set()
    }

    /// Learns where the set's data is, and what it admits to have lost.
    fn look_at_set(&mut self) -> Result {
        if !set::is_running() {
            return Ok(());
        }
        let status = Status::fetch()?;
        if self.beyond_tolerance {
            for bytes in status.lost()? {
                let in_data = |byte: usize| byte.saturating_sub(self.data_offset);
                let (start, end) = (in_data(bytes.start), in_data(bytes.end));
                let stripes = start / CHUNK_BYTES..end.div_ceil(CHUNK_BYTES);
                self.oracle.allow_errors(self.shape.blocks_in(stripes));
            }
            if status.has_unknown_loss() {
                self.oracle.allow_unknown_loss();
            }
        }
        self.direct = status.is_direct();
        let is_whole = |slot| !status.has_failed(slot) && !self.paraid.is_pulled(slot);
        if self.direct && (0..self.layout.slots()).all(is_whole) && self.paraid.works() {
            self.oracle.note_empty_journal();
            self.beyond_tolerance = false;
        }
        Ok(())
    }

    fn count_faults(&mut self) {
        let pulled = (0..self.layout.slots()).filter(|&slot| self.paraid.is_pulled(slot));
        let faulty: BTreeSet<_> = pulled.chain(self.spoiled.iter().copied()).collect();
        let too_many = faulty.len() > self.shape.redundancy();
        self.beyond_tolerance |= too_many && !self.direct;
        self.reach(match (too_many, self.direct) {
            (false, true) => "faults within tolerance, in top gear",
            (false, false) => "faults within tolerance, in a low gear or a shift",
            (true, true) => "faults beyond tolerance, in top gear",
            (true, false) => "faults beyond tolerance, in a low gear or a shift",
        });
    }

    fn pull(&mut self, slots: &[usize]) -> Result {
        self.on_both(|stack| {
            stack.array.freeze_recovery();
            slots.iter().try_for_each(|&it| stack.set_pulled(it, true))
        })?;
        if self.shape.has_parity() && !self.plain.has_enough_disks() {
            self.plain.report_pulled();
            // md would retry its reads without end, as a broken array has no write to fail the member.
            if self.paraid.array.is_broken() {
                self.paraid.report_pulled();
            }
        }
        self.unnoticed_pull = true;
        self.reach("pulls");
        self.count_faults();
        Ok(())
    }

    fn bring_back(&mut self, slots: &[usize]) -> Result {
        for &slot in slots {
            if self.plain.is_pulled(slot) {
                self.on_both(|stack| stack.set_pulled(slot, false))?;
                self.reach("disks returned");
            }
        }
        Ok(())
    }

    fn spoil(&mut self, mut sector: BadSector) -> Result {
        let in_data = matches!(sector.area, Area::Data { .. });
        if self.shape.has_parity() && in_data && sector.refuses == Refuses::Reads {
            if self.plain.redundancy_left() <= self.spoiled.len() {
                return Ok(());
            }
            sector.lasts = false;
        }
        if !set::is_running() || self.plain.array.shape().is_none() {
            return Ok(());
        }
        let offset = self.data_offset;
        self.on_both(|stack| {
            stack.array.freeze_recovery();
            stack.spoil(sector, offset)
        })?;
        self.unnoticed_sectors.push(sector);
        self.spoiled.push(sector.slot);
        self.reach(match (sector.area, sector.refuses) {
            (Area::Data { .. }, Refuses::Reads) => "unreadable sectors in data",
            (Area::Data { .. }, Refuses::Writes) => "unwritable sectors in data",
            _ => "bad sectors in replicas or the journal",
        });
        self.count_faults();
        Ok(())
    }

    /// Makes both arrays meet every fault. A low gear hides some, and then the arrays would go
    /// different ways, and a later step would not be the same fault for both.
    fn notice(&mut self) -> Result {
        if !self.has_unnoticed_faults() {
            return Ok(());
        }
        set::wake()?;
        self.plain.report_pulled();
        self.paraid.report_pulled();
        self.unnoticed_pull = false;
        let sectors = std::mem::take(&mut self.unnoticed_sectors);
        for sector in &sectors {
            if let (Area::Data { stripe }, Refuses::Writes) = (sector.area, sector.refuses) {
                self.write(self.shape.blocks_in(stripe..stripe + 1))?;
            }
        }
        let before = self.plain.roles();
        self.on_both(|stack| stack.finish_recovery())?;
        let after = self.plain.roles();
        if (before.iter().zip(after)).any(|(old, new)| old.is_none() && new.is_some()) {
            self.reach("spares that took over");
        }
        if !sectors.is_empty() {
            self.on_both(|stack| stack.read_every_copy())?;
        }
        for &sector in sectors.iter().rev().filter(|sector| !sector.lasts) {
            self.heal(sector)?;
        }
        Ok(())
    }

    fn heal(&mut self, sector: BadSector) -> Result {
        if let Some(index) = self.spoiled.iter().position(|&slot| slot == sector.slot) {
            self.spoiled.remove(index);
        }
        self.on_both(|stack| stack.heal(sector))
    }

    /// Linux 7.3 logs a warning if a resync of RAID-6 meets a sector that stays unreadable.
    fn heal_before_resync(&mut self) -> Result {
        let is_unreadable =
            |it: &BadSector| it.refuses == Refuses::Reads && matches!(it.area, Area::Data { .. });
        match self.unnoticed_sectors.last().copied().filter(is_unreadable) {
            Some(sector) if self.shape.level == Level::Raid6 => {
                self.unnoticed_sectors.pop();
                self.heal(sector)
            }
            _ => Ok(()),
        }
    }

    fn start_both(&mut self, force: bool) -> Result {
        self.start_plain(force)?;
        self.start_paraid(force)?;
        self.notice()?;
        self.recover()
    }

    fn start_plain(&mut self, force: bool) -> Result {
        if force || !self.plain.assemble_array(false)? {
            self.plain.assemble_array(true)?;
        }
        self.plain.finish_recovery()
    }

    fn start_paraid(&mut self, force: bool) -> Result {
        if force || !self.paraid.assemble_set("--degraded") {
            if !force && !self.plain.works() {
                self.reach("assemblies that wait for more disks");
                return Ok(());
            }
            if !force && !self.beyond_tolerance {
                return Err("plain md starts, and `pdadm assemble --degraded` does not".into());
            }
            if !self.paraid.assemble_set("--force") {
                return Ok(());
            }
            self.reach("forced assemblies of the set");
            let status = Status::fetch()?;
            if !status.lost()?.is_empty() || status.has_unknown_loss() {
                self.reach("forced assemblies of the set that report a loss");
            }
        }
        self.look_at_set()?;
        if (force || !self.paraid.assemble_array(false)?) && self.paraid.assemble_array(true)? {
            self.reach("forced assemblies of md");
        }
        self.paraid.finish_recovery()
    }

    fn restart_what_failed(&mut self) -> Result {
        if !self.plain.works() {
            self.plain.stop()?;
            self.start_plain(false)?;
        }
        if !self.paraid.works() {
            self.restart_paraid()?;
        }
        Ok(())
    }

    fn restart_paraid(&mut self) -> Result {
        if set::is_running() {
            self.paraid.follow_status()?;
            if self.paraid.works() {
                self.reach("failed arrays recovered by the advice of status");
                return self.paraid.finish_recovery();
            }
        }
        self.paraid.stop()?;
        self.start_paraid(false)
    }

    /// Gives each array that works the disks that it lacks, and compares them.
    fn recover(&mut self) -> Result {
        if self.beyond_tolerance && self.plain.works() && !self.paraid.works() {
            self.restart_paraid()?;
        }
        if self.plain.works() {
            for slot in self.plain.outsiders(&self.last_roles) {
                self.plain.rejoin(slot)?;
            }
        }
        if self.paraid.works() {
            for slot in self.paraid.outsiders(&self.last_roles) {
                let re_added = self.paraid.rejoin(slot)?;
                self.reach(if re_added {
                    "disks re-added"
                } else {
                    "old disks added anew"
                });
            }
        }
        self.look_at_set()?;
        self.compare()
    }

    fn replace(&mut self, slot: usize) -> Result {
        if !self.plain.is_pulled(slot) {
            return Ok(());
        }
        if self.plain.works() {
            self.on_both(|stack| stack.replace(slot))?;
            self.spoiled.retain(|&it| it != slot);
            self.reach("disks replaced");
        } else if self.paraid.array.shape().is_some() && !self.paraid.has_enough_disks() {
            if self.paraid.offer_new_disk(slot)? {
                return Err("a new disk was taken while md cannot do without the old ones".into());
            }
            self.reach("new disks refused");
        }
        self.recover()
    }

    fn reshape(&mut self, level: Level) -> Result {
        let devices = self.layout.slots();
        let is_whole = (0..devices).all(|slot| self.plain.array.trusts(&self.plain.device(slot)));
        // md does not reshape an array that has bad blocks.
        if !is_whole || self.plain.has_bad_blocks() || !self.spoiled.is_empty() {
            return Ok(());
        }
        let shape = Shape { level, devices };
        self.on_both(|stack| stack.array.grow(shape))?;
        self.reach(match shape.redundancy() > self.shape.redundancy() {
            true => "reshapes to more redundancy",
            false => "reshapes to more space",
        });
        self.shape = shape;
        let offset = self.plain.array.data_offset(&self.plain.device(0))?;
        if offset != self.paraid.array.data_offset(&self.paraid.device(0))? {
            return Err("the reshape has moved the data of the two arrays differently".into());
        }
        self.data_offset = offset;
        // The set goes back to the gear that it was told to hold.
        self.direct = false;
        self.compare()
    }

    fn compare(&mut self) -> Result {
        // Missing disks cost whole chunks, and reads that fail are slow.
        let grain = match self.plain.has_enough_disks() {
            true => 1,
            false => CHUNK_BYTES / BLOCK_BYTES,
        };
        let paraid = self.paraid.read_all(grain);
        if paraid.iter().all(|&it| it == Found::Right) {
            self.reach("comparisons in which md over paraid has everything");
            return Ok(());
        }
        if self.shape.has_parity() {
            // This pushes out of md's stripe cache what is no longer on the disks.
            self.plain.read_all(CHUNK_BYTES / BLOCK_BYTES);
        }
        let plain = self.plain.read_all(grain);
        let summary = |found: &[Found]| {
            [Found::Right, Found::Error, Found::Wrong]
                .map(|kind| found.iter().filter(|&&it| it == kind).count())
        };
        let (ours, theirs) = (summary(&paraid), summary(&plain));
        note(format!(
            "    right, errors, wrong: plain {theirs:?}, paraid {ours:?}"
        ));
        self.reach(match ours {
            [0, ..] => "comparisons in which md over paraid has nothing",
            _ => "comparisons in which md over paraid has a part",
        });
        // Its administrator has not had the chance to force it.
        let may_be_down =
            self.beyond_tolerance && (self.has_unnoticed_faults() || !self.plain.works());
        self.oracle
            .compare(self.shape, &plain, &paraid, may_be_down)
    }

    /// Whether a step still means the same for both arrays.
    fn are_alike(&self) -> Result<bool> {
        let (plain, paraid) = (self.plain.roles(), self.paraid.roles());
        if plain == paraid || !self.plain.works() {
            return Ok(true);
        }
        let count = |roles: &[Option<usize>]| roles.iter().flatten().count();
        if count(&paraid) < count(&plain) && !self.beyond_tolerance {
            return Err(format!("md has {plain:?} of plain disks, and only {paraid:?}").into());
        }
        Ok(false)
    }
}
