// SPDX-License-Identifier: GPL-2.0

//! A running set. Its one owner calls it, so its copies, drains and appends never overlap.
//!
//! The truth is always the native areas plus the journal. Replicas only spare a disk from waking
//! for a read, so no crash can leave two copies that both claim to be right.

mod append;
mod cache;
mod commit;
mod drain;
mod fetch;
mod hints;
mod hot;
mod hot_map;
mod intent;
mod io;
mod lifecycle;
mod load;
mod locate;
mod loss;
mod power;
mod recover;
mod refresh;
mod replace;
mod replay;
mod reshape;
mod retry;
mod salvage;
mod saved_map;
mod scrub;
mod serve;
mod shift;
mod status;
mod tolerance;

pub use status::{DiskStatus, Power, Status};

use super::index::Index;
use super::journal::MAX_RECORD_BYTES;
use super::layout::{Geometry, Place, NATIVE_OFFSET};
use super::ledger::Ledger;
use super::lost::LostRanges;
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
const WINDOW_BYTES: usize = BUFFER_BYTES - 2 * MAX_RECORD_BYTES;
/// Where the room for one more record starts. It is free even while records are staged.
const SPARE: usize = WINDOW_BYTES;
/// Where the rest starts. It is kept for superblocks, as any error can call for a commit.
const SUPERBLOCKS: usize = SPARE + MAX_RECORD_BYTES;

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
    lost: LostRanges,
    lists_stored: u32,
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
    /// The last records of the journal, as the next header is to describe them.
    history: Table<u8>,
    caches: cache::Caches,
    index: Index<P::Map>,
    replayed: Table<replay::Replayed>,
    copier: refresh::Copier,
    scrub: scrub::Scrub,
    zone: Zone,
    upkeep: hot::Upkeep,
    hints: hints::Hints,
    policy: Policy,
    samples: load::Samples,
    /// Why nothing may be served from the journal until top gear.
    blocked: Option<Reason>,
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
        self.working(self.state.mirrors)
    }

    /// Takes the journal out of use, if it is in use.
    fn block(&mut self, reason: Reason) {
        if self.gear < self.top() {
            self.blocked.get_or_insert(reason);
        }
    }

    fn is_blocked(&self) -> bool {
        self.blocked.is_some()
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
