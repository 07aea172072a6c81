// SPDX-License-Identifier: GPL-2.0

//! A set on the machine, driven as the kernel drives it.

use crate::machine::Machine;
use paraid_engine::common::task::{Guard, Lock};
use paraid_engine::set::{control, Set, Task, Tasks};
use paraid_engine::slots::has;
use paraid_engine::superblock::Superblock;
use paraid_engine::{volume::Condition, Error};
use std::ops::Range;

/// A set that takes this many turns over one thing has hung.
pub const PATIENCE: u32 = 400_000;

pub type Engine<'a> = Set<&'a Machine<'a>>;

pub struct Running<'a, 'b> {
    pub lock: &'b Lock<Engine<'a>>,
    pub tasks: &'b mut dyn Tasks,
    pub machine: &'a Machine<'a>,
}

/// What the cases look at of a status, which holds the set's lock.
pub struct Status {
    pub state: Superblock,
    pub gear: usize,
    pub target: usize,
    pub least_gear: usize,
    pub shifting: bool,
    pub stalled: bool,
    pub parked: bool,
    pub shifts: u64,
    pub stale_bytes: u64,
    pub hot_used_bytes: u64,
    pub pinned_bytes: u64,
    pub journal_used_bytes: u64,
    pub volume: Condition,
}

impl<'a, 'b> Running<'a, 'b> {
    pub fn engine(&self) -> Guard<'b, Engine<'a>> {
        self.lock.lock()
    }

    pub fn status(&self) -> Status {
        let engine = self.engine();
        let it = engine.status();
        Status {
            state: it.state.clone(),
            gear: it.gear,
            target: it.target,
            least_gear: it.least_gear,
            shifting: it.shifting,
            stalled: it.stalled,
            parked: it.parked,
            shifts: it.shifts,
            stale_bytes: it.stale_bytes,
            hot_used_bytes: it.hot_used_bytes,
            pinned_bytes: it.pinned_bytes,
            journal_used_bytes: it.journal_used_bytes,
            volume: it.volume,
        }
    }

    pub fn geometry(&self) -> paraid_engine::layout::Geometry {
        *self.engine().geometry()
    }

    pub fn lost_ranges(&self, member: usize) -> Vec<Range<u64>> {
        let engine = self.engine();
        let ranges = engine.lost_ranges(member).iter();
        ranges.map(|range| range.start.0..range.end.0).collect()
    }

    /// Lets the set take a turn, and checks that each read that it refused in top gear has a reason.
    pub fn turn(&mut self) -> u32 {
        let wait_ms = self.tasks.turn();
        let refused = std::mem::take(&mut self.machine.world.borrow_mut().refused_reads);
        for (member, range) in refused {
            let lost = self.lost_ranges(member);
            assert!(
                lost.iter()
                    .any(|lost| lost.start < range.end && range.start < lost.end)
                    || has(self.status().state.failed, member)
                    || !self.machine.world.borrow().has_power(),
                "member {member} refused {range:?}, which it does not list as lost"
            );
        }
        wait_ms
    }

    /// A turn, and the wait that it asks for.
    pub fn step(&mut self) {
        let wait_ms = self.turn();
        self.machine.wait_ms(wait_ms);
    }

    pub fn run_until(&mut self, is_done: impl Fn(&Self) -> bool) {
        for _ in 0..PATIENCE {
            if is_done(self) {
                return;
            }
            self.step();
        }
        panic!("the set never got there");
    }

    pub fn run_for_ms(&mut self, ms: u64) {
        let end_ms = self.machine.world.borrow().now_ms + ms;
        self.run_until(|set| set.machine.world.borrow().now_ms >= end_ms);
    }

    /// md falls silent, and gets the answers that it waits for.
    pub fn finish_requests(&mut self) {
        self.machine.world.borrow_mut().span_mib = 0;
        self.run_until(|set| {
            let world = set.machine.world.borrow();
            world.is_idle() || !world.has_power()
        });
    }

    pub fn control<T>(
        &mut self,
        command: impl AsyncFnOnce(&mut Task<'b, &'a Machine<'a>>) -> T,
    ) -> T {
        let (lock, mut turns) = (self.lock, 0);
        control(lock, command, || {
            turns += 1;
            assert!(turns < PATIENCE, "a command never ended");
            self.step();
        })
    }

    /// Asks again, as the driver does, while the disks wake.
    pub fn in_top_gear(
        &mut self,
        command: impl AsyncFn(&mut Task<'b, &'a Machine<'a>>) -> Result<(), Error>,
    ) -> Result<(), Error> {
        for _ in 0..PATIENCE {
            match self.control(async |task| command(task).await) {
                Err(Error::Waking) => self.step(),
                outcome => return outcome,
            }
        }
        panic!("top gear was never reached");
    }

    pub fn hold(&mut self, gear: Option<usize>) -> Result<(), Error> {
        self.control(async |task| task.hold(gear).await)
    }

    pub fn stop(&mut self) {
        self.control(async |task| task.stop().await);
    }

    pub fn suspend_and_resume(&mut self) {
        self.control(async |task| task.pause().await);
        self.engine().resume();
    }
}
