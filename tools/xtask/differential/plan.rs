// SPDX-License-Identifier: GPL-2.0

//! Turns a seed into an array's layout and a sequence of steps.
//!
//! Any step can be played in any state, so a sequence can be cut down to the steps that matter.

use std::fmt;
use std::ops::Range;

use fastrand::Rng;

pub const SECTOR_BYTES: usize = 512;
pub const BLOCK_BYTES: usize = 4096;
/// With smaller chunks, RAID-10 of Linux 7.3 can skip stale blocks when a disk is re-added.
pub const CHUNK_BYTES: usize = 64 << 10;
/// Where md's data starts on each device, until a reshape moves it.
pub const DATA_OFFSET: usize = 1 << 20;
/// What md uses of each device for data.
pub const DATA_BYTES: usize = 2 << 20;

const EPISODES: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Level {
    Raid1 = 1,
    Raid5 = 5,
    Raid6 = 6,
    Raid10 = 10,
}

/// What a reshape changes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Shape {
    pub level: Level,
    pub devices: usize,
}

impl Shape {
    /// How many lost devices it always survives.
    pub fn redundancy(self) -> usize {
        match self.level {
            Level::Raid1 => self.devices - 1,
            Level::Raid5 | Level::Raid10 => 1,
            Level::Raid6 => 2,
        }
    }

    pub fn has_parity(self) -> bool {
        matches!(self.level, Level::Raid5 | Level::Raid6)
    }

    pub fn survives(self, is_missing: impl Fn(usize) -> bool) -> bool {
        let mut roles = 0..self.devices;
        match self.level {
            Level::Raid10 => {
                !roles.any(|chunk| (0..2).all(|copy| is_missing((2 * chunk + copy) % self.devices)))
            }
            _ => roles.filter(|&role| is_missing(role)).count() <= self.redundancy(),
        }
    }

    /// The array's blocks in these stripes. A stripe is one chunk of each device.
    pub fn blocks_in(self, stripes: Range<usize>) -> Range<usize> {
        let (start, end) = match self.level {
            Level::Raid10 => (
                stripes.start * self.devices / 2,
                (stripes.end * self.devices).div_ceil(2),
            ),
            _ => {
                let width = self.devices - self.redundancy();
                (stripes.start * width, stripes.end * width)
            }
        };
        start * CHUNK_BYTES / BLOCK_BYTES..end * CHUNK_BYTES / BLOCK_BYTES
    }

    /// These blocks, and those that share parity with them.
    pub fn parity_group(self, blocks: Range<usize>) -> Range<usize> {
        let width = match self.has_parity() {
            true => self.blocks_in(0..1).end,
            false => 1,
        };
        blocks.start / width * width..blocks.end.next_multiple_of(width)
    }
}

#[derive(Debug, PartialEq)]
pub struct Layout {
    pub shape: Shape,
    /// The slots in the order that md is given them. One more than its devices is a spare.
    pub order: Vec<usize>,
    pub bitmap: bool,
    pub gears: Vec<usize>,
    pub hot_zone: bool,
}

impl Layout {
    fn new(level: Level, rng: &mut Rng) -> Self {
        let devices = match level {
            Level::Raid1 => rng.usize(2..=3),
            Level::Raid5 => rng.usize(3..=4),
            Level::Raid6 => rng.usize(4..=5),
            Level::Raid10 => 4,
        };
        let shape = Shape { level, devices };
        // A mirror without a spare has no disk that could sleep.
        let slots = devices + usize::from(level == Level::Raid1 || rng.bool());
        let mut order: Vec<_> = (0..slots).collect();
        rng.shuffle(&mut order);
        let lowest = shape.redundancy() + 1;
        let gears = (lowest..=slots).filter(|&gear| gear == lowest || gear == slots || rng.bool());
        Self {
            shape,
            order,
            gears: gears.collect(),
            bitmap: rng.u8(..3) > 0,
            hot_zone: rng.u8(..4) == 0,
        }
    }

    pub fn slots(&self) -> usize {
        self.order.len()
    }

    pub fn spares(&self) -> usize {
        self.slots() - self.shape.devices
    }

    pub fn blocks(&self) -> usize {
        self.shape.blocks_in(0..DATA_BYTES / CHUNK_BYTES).end
    }
}

impl fmt::Display for Layout {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (active, spare) = self.order.split_at(self.shape.devices);
        write!(
            out,
            "RAID-{} on slots {active:?}, spare {spare:?}, {}, gears {:?}, {}",
            self.shape.level as u8,
            if self.bitmap { "bitmap" } else { "no bitmap" },
            self.gears,
            if self.hot_zone {
                "hot zone"
            } else {
                "full replicas"
            },
        )
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Refuses {
    Reads,
    Writes,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Area {
    Data {
        stripe: usize,
    },
    /// Plain md has nothing in these two.
    Replicas,
    Journal,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct BadSector {
    pub slot: usize,
    pub area: Area,
    pub refuses: Refuses,
    /// Whether it stays bad once it has been noticed.
    pub lasts: bool,
}

/// After `Pull` or `Spoil`, nobody looks until a step other than those, `Write` or a shift.
#[derive(Clone, Debug, PartialEq)]
pub enum Step {
    /// Writes these blocks, and flushes.
    Write(Vec<Range<usize>>),
    Shift(usize),
    /// The next step falls in the middle of this shift.
    StartShift(usize),
    Pull(Vec<usize>),
    Spoil(BadSector),
    /// The faults so far come to light. A spare takes over, if there is one.
    Notice,
    Return(Vec<usize>),
    /// A new disk takes the place of one that was pulled.
    Replace(usize),
    /// The spare becomes one more device, at this level.
    Reshape(Level),
    /// The power fails just after the writes, and some disks are back when it returns.
    Reset {
        writes: Vec<Range<usize>>,
        returned: Vec<usize>,
    },
    /// Stops everything, and assembles it with `--force`.
    Force,
}

#[derive(Debug, PartialEq)]
pub struct Plan {
    pub layout: Layout,
    pub steps: Vec<Step>,
}

impl Plan {
    pub fn new(seed: u64) -> Self {
        let levels = [Level::Raid1, Level::Raid5, Level::Raid6, Level::Raid10];
        let mut rng = Rng::with_seed(seed);
        let layout = Layout::new(levels[seed as usize % levels.len()], &mut rng);
        let mut planner = Planner {
            shape: layout.shape,
            layout: &layout,
            rng,
            steps: Vec::new(),
        };
        (0..EPISODES).for_each(|_| planner.episode());
        let steps = planner.steps;
        Self { layout, steps }
    }
}

struct Planner<'a> {
    layout: &'a Layout,
    shape: Shape,
    rng: Rng,
    steps: Vec<Step>,
}

impl Planner<'_> {
    fn one_in(&mut self, odds: u8) -> bool {
        self.rng.u8(..odds) == 0
    }

    fn extents(&mut self, count: usize) -> Vec<Range<usize>> {
        let blocks = self.layout.blocks();
        let extent = |_| {
            let start = self.rng.usize(..blocks);
            start..blocks.min(start + (1 << self.rng.u8(..6)))
        };
        (0..count).map(extent).collect()
    }

    fn write(&mut self, count: usize) {
        let extents = self.extents(count);
        self.steps.push(Step::Write(extents));
    }

    fn reset(&mut self, returned: Vec<usize>) {
        let count = self.rng.usize(..3);
        let writes = self.extents(count);
        self.steps.push(Step::Reset { writes, returned });
    }

    fn gear(&mut self) -> usize {
        let gears = &self.layout.gears;
        // The lowest gear is the most telling.
        gears[self.rng.usize(..=gears.len()) % gears.len()]
    }

    /// Each one ends with every disk in place.
    fn episode(&mut self) {
        let gear = self.gear();
        self.steps.push(Step::Shift(gear));
        self.write(6);
        if self.one_in(4) {
            let gear = self.gear();
            self.steps.push(Step::StartShift(gear));
        }
        let has_spare = self.shape.devices < self.layout.slots();
        match self.rng.u8(..12) {
            0 => self.reset(Vec::new()),
            1..=3 => {
                self.spoil();
                self.write(3);
                self.notice();
            }
            4 | 5 if has_spare => self.reshape(),
            _ => self.lose_disks(),
        }
    }

    fn notice(&mut self) {
        match self.one_in(3) {
            true => self.reset(Vec::new()),
            false => self.steps.push(Step::Notice),
        }
    }

    fn spoil(&mut self) {
        let stripe = self.rng.usize(..DATA_BYTES / CHUNK_BYTES / 2);
        let area = match self.rng.u8(..6) {
            0 => Area::Replicas,
            1 => Area::Journal,
            _ => Area::Data { stripe },
        };
        let sector = BadSector {
            slot: self.rng.usize(..self.layout.slots()),
            area,
            refuses: [Refuses::Reads, Refuses::Writes][self.rng.usize(..2)],
            lasts: area == Area::Data { stripe } && self.one_in(3),
        };
        self.steps.push(Step::Spoil(sector));
        if sector.refuses == Refuses::Writes {
            let blocks = self.shape.blocks_in(stripe..stripe + 1);
            self.steps.push(Step::Write(vec![blocks]));
        }
    }

    fn reshape(&mut self) {
        if self.shape.level == Level::Raid5 && self.rng.bool() {
            self.shape.level = Level::Raid6;
        }
        self.shape.devices += 1;
        self.steps.push(Step::Reshape(self.shape.level));
    }

    fn lose_disks(&mut self) {
        let mut slots: Vec<_> = (0..self.layout.slots()).collect();
        self.rng.shuffle(&mut slots);
        // Often the disks that stay awake, which hold the journal.
        if self.one_in(3) {
            slots.sort();
        }
        let redundancy = self.shape.redundancy();
        slots.truncate(match self.rng.bool() {
            true => self.rng.usize(1..=redundancy),
            false => redundancy + 1 + usize::from(self.one_in(4)),
        });
        if self.layout.spares() == 0 && self.one_in(6) {
            // The disks are back before anyone has looked.
            self.steps.push(Step::Pull(slots.clone()));
            self.write(2);
            return self.steps.push(Step::Return(slots));
        }
        let at_once = self.rng.usize(1..=slots.len());
        for group in slots.chunks(at_once) {
            self.steps.push(Step::Pull(group.to_vec()));
            if self.one_in(6) {
                self.spoil();
            }
            if self.rng.bool() {
                self.write(2);
            }
            self.notice();
            self.write(2);
        }
        if self.one_in(4) {
            self.steps.push(Step::Force);
        }
        self.mend(slots);
    }

    fn mend(&mut self, mut slots: Vec<usize>) {
        self.rng.shuffle(&mut slots);
        for &slot in &slots {
            match self.rng.u8(..5) {
                0 | 1 => self.steps.push(Step::Replace(slot)),
                2 => self.steps.push(Step::Return(vec![slot])),
                _ => {}
            }
        }
        match self.one_in(4) {
            true => self.reset(slots),
            false => self.steps.push(Step::Return(slots)),
        }
    }
}

#[test]
fn a_seed_repeats_its_plan() {
    assert_eq!(Plan::new(7), Plan::new(7));
    assert_ne!(Plan::new(7), Plan::new(11));
}
