// SPDX-License-Identifier: GPL-2.0

//! A running set. Its one owner calls it, so its copies, drains and appends never overlap.
//!
//! The truth is always the native areas plus the journal. Replicas only spare a disk from waking
//! for a read, so no crash can leave two copies that both claim to be right.

mod append;
mod commit;
mod drain;
mod hints;
mod hot;
mod hot_map;
mod intent;
mod lifecycle;
mod load;
mod locate;
mod power;
mod refresh;
mod replay;
mod reshape;
mod scrub;
mod serve;
mod shift;
mod status;

pub use super::election::{elect, read_superblock};
pub use status::{DiskStatus, Power, Status};

use super::index::Index;
use super::journal::MAX_RECORD_BYTES;
use super::layout::{Geometry, Place, NATIVE_OFFSET};
use super::ledger::Ledger;
use super::platform::{Platform, Route, BUFFER_BYTES};
use super::policy::Policy;
use super::settings::Settings;
use super::slots::{each, first, has};
use super::stale::StaleMap;
use super::superblock::Superblock;
use super::zone::Zone;
use super::Error;
use crate::heap::Table;

/// The start of the buffer, in which records are staged and drained.
const WINDOW_BYTES: usize = BUFFER_BYTES - MAX_RECORD_BYTES;
/// Where the rest of the buffer starts. It is free even while records are staged.
const SPARE: usize = WINDOW_BYTES;

/// One word for the administrator.
type Reason = &'static str;

/// What the set knows of one slot.
#[derive(Default)]
struct Disk {
    ledger: Ledger,
    meter: load::Meter,
    started_ms: u64,
    /// A disk that woke for a read keeps spinning until then.
    linger_ms: u64,
    stopped_ms: u64,
    /// Each recent sleep that a read cut too short doubles the lingering.
    regrets: u32,
    woke_for: Reason,
    habits: hot::Habits,
}

/// A running set. Each `u64` that is named for a state is the set of the slots in that state.
pub struct Set<P: Platform> {
    platform: P,
    buffer: P::Buffer,
    state: Superblock,
    disks: Table<Disk>,
    /// The members that are awake in this gear take direct requests.
    gear: usize,
    course: shift::Course,
    rise: Option<drain::Rise>,
    spindles: power::Spindles,
    journal: append::Journal,
    index: Index<P::Map>,
    replayed: Table<replay::Replayed>,
    copier: refresh::Copier,
    scrub: scrub::Scrub,
    zone: Zone,
    upkeep: hot::Upkeep,
    hints: hints::Hints,
    policy: Policy,
    samples: load::Samples,
    /// Nothing may be served from the journal until top gear.
    blocked: bool,
    /// A disk has failed since the last commit in top gear.
    unrecorded_failure: bool,
    /// Something that requests may be waiting for has happened.
    changed: bool,
}

impl<P: Platform> Set<P> {
    /// How a member's requests are to be served now.
    pub fn route(&self, member: usize) -> Route {
        if self.is_failed(member) {
            Route::Failed
        } else if has(self.awake(), member) && !self.spindles.closed {
            Route::Direct
        } else if self.is_frozen() {
            Route::Failed
        } else {
            Route::Held
        }
    }

    /// The set's surroundings.
    pub fn platform(&self) -> &P {
        &self.platform
    }

    /// The set's tunables.
    pub fn settings(&self) -> &Settings {
        &self.state.settings
    }

    /// The set's shape.
    pub fn geometry(&self) -> &Geometry {
        &self.state.geometry
    }

    fn top(&self) -> usize {
        self.geometry().disks()
    }

    fn all(&self) -> u64 {
        first(self.geometry().slots())
    }

    fn awake(&self) -> u64 {
        self.geometry().awake(self.gear)
    }

    /// The members that have replicas.
    fn sleepers(&self) -> u64 {
        self.all() & !self.geometry().host_slots()
    }

    fn is_failed(&self, disk: usize) -> bool {
        has(self.state.failed, disk)
    }

    fn working(&self, disks: u64) -> u64 {
        disks & !self.state.failed
    }

    fn mirrors(&self) -> u64 {
        self.working(self.geometry().mirrors())
    }

    fn stale(&self, member: usize) -> StaleMap<'_> {
        StaleMap::over(
            self.platform.stale_words(member),
            self.geometry().member_bytes(),
        )
    }

    /// Turns these members' requests to the engine, and waits for those that are in flight.
    fn quiesce(&self, members: u64) {
        each(members & self.geometry().members())
            .for_each(|member| self.platform.route(member, Route::Held));
    }

    fn reroute(&mut self, members: u64) {
        for member in each(members & self.geometry().members()) {
            let route = self.route(member);
            if let Some(gate) = self.platform.gate(member) {
                let sleeper = has(self.sleepers(), member);
                gate.trace(route == Route::Direct && sleeper && self.geometry().is_hot());
            }
            self.platform.route(member, route);
        }
        self.changed = true;
    }

    /// Reads into the buffer at `start`.
    fn read_into(&mut self, from: Place, start: usize, len: usize) -> Result<(), Error> {
        let into = part(&mut self.buffer, start, len)?;
        self.platform.read(from.disk, from.offset, into)
    }

    /// Writes from the buffer to each place, and fails the disks that refuse.
    fn write_from(
        &mut self,
        places: impl Iterator<Item = Place> + Clone,
        start: usize,
        len: usize,
    ) -> Result<(), Error> {
        let from: &[u8] = part(&mut self.buffer, start, len)?;
        let failed = self.platform.write_all(places.map(|place| (place, from)));
        self.fail_all(failed)
    }

    fn flush_disks(&mut self, disks: u64) -> Result<(), Error> {
        let failed = self.platform.flush_all(self.working(disks));
        self.fail_all(failed)
    }
}

/// The same offset on each of some disks.
fn on_each(disks: u64, offset: u64) -> impl Iterator<Item = Place> + Clone {
    each(disks).map(move |disk| Place { disk, offset })
}

/// Where a member's own disk keeps one of its bytes.
fn native(member: usize, offset: u64) -> Place {
    Place {
        disk: member,
        offset: NATIVE_OFFSET + offset,
    }
}

/// Part of the I/O buffer.
fn part(buffer: &mut [u8], start: usize, len: usize) -> Result<&mut [u8], Error> {
    buffer.get_mut(start..start + len).ok_or(Error::NoMemory)
}
