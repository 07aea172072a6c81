// SPDX-License-Identifier: GPL-2.0

//! A running set. Its one owner calls it, so its copies, drains and appends never overlap.
//!
//! The truth is always the native areas plus the journal. Replicas only spare a disk from waking
//! for a read, so no crash can leave two copies that both claim to be right.

mod append;
mod cache;
mod commit;
mod downshift;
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
mod relayout;
mod replace;
mod replay;
mod retry;
mod salvage;
mod saved_map;
mod scrub;
mod serve;
mod shift;
mod status;
mod tolerance;
mod upshift;

pub use super::disk_power::Power;
pub use status::{DiskStatus, Status};

use super::address::DiskOffset;
use super::disk_power::DiskPower;
use super::hot_zone::HotZone;
use super::journal::Journal;
use super::layout::{Geometry, Place};
use super::leases::Leases;
use super::membership::Membership;
use super::meter::Meter;
use super::platform::{Platform, Route, BUFFER_BYTES};
use super::policy::Policy;
use super::reason::Reason;
use super::record::MAX_RECORD_BYTES;
use super::replicas::Replicas;
use super::settings::Settings;
use super::shift::ShiftState;
use super::slots::{each, first, has, Slots};
use super::stale::StaleMap;
use super::superblock::Superblock;
use super::Error;
use crate::engine::common::memory::Table;

/// The start of the buffer, in which records are staged and drained.
const WINDOW_BYTES: usize = BUFFER_BYTES - 2 * MAX_RECORD_BYTES;
/// Where the room for one more record starts. It is free even while records are staged.
const SPARE: usize = WINDOW_BYTES;
/// Where the rest starts. It is kept for superblocks, as any error can call for a commit.
const SUPERBLOCKS: usize = SPARE + MAX_RECORD_BYTES;

/// A running set. Its parts each own their state and do no I/O. The modules here do the I/O that
/// they call for.
pub struct Set<P: Platform> {
    platform: P,
    buffer: P::Buffer,
    state: Membership,
    journal: Journal<P::Map>,
    replicas: Replicas,
    hot: HotZone,
    power: DiskPower,
    shift: ShiftState,
    hints: Leases,
    meter: Meter,
    policy: Policy,
    caches: cache::Caches,
    lost: Table<loss::LostList>,
    scrub: scrub::Scrub,
    /// Room to sort a batch of the drain in.
    replayed: Table<replay::Replayed>,
    /// Requests are waiting, so background work must not yield.
    has_waiters: bool,
    /// Something that they may be waiting for has happened.
    changed: bool,
}

impl<P: Platform> Set<P> {
    /// How a member's requests are to be served now.
    pub fn route(&self, member: usize) -> Route {
        if self.is_failed(member) {
            Route::Failed
        } else if has(self.awake(), member) && !self.power.holds_all() {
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

    fn is_in_top_gear(&self) -> bool {
        self.shift.gear() == self.top()
    }

    fn top(&self) -> usize {
        self.geometry().disks()
    }

    fn all(&self) -> Slots {
        first(self.geometry().slots())
    }

    fn awake(&self) -> Slots {
        self.geometry().awake(self.shift.gear())
    }

    /// The members that have replicas.
    fn sleepers(&self) -> Slots {
        self.all() & !self.geometry().host_slots()
    }

    fn is_failed(&self, disk: usize) -> bool {
        has(self.state.failed, disk)
    }

    fn working(&self, disks: Slots) -> Slots {
        disks & !self.state.failed
    }

    fn mirrors(&self) -> Slots {
        self.working(self.state.mirrors)
    }

    /// Takes the journal out of use, if it is in use.
    fn block(&mut self, reason: Reason) {
        if !self.is_in_top_gear() {
            self.journal.block(reason);
        }
    }

    fn is_blocked(&self) -> bool {
        self.journal.blocked().is_some()
    }

    fn stale(&self, member: usize) -> StaleMap<'_> {
        stale_maps(&self.platform, self.geometry())(member)
    }

    /// Turns these members' requests to the engine, and waits for those that are in flight.
    fn quiesce(&self, members: Slots) {
        each(members & self.geometry().members())
            .for_each(|member| self.platform.route(member, Route::Held));
    }

    fn reroute(&mut self, members: Slots) {
        for member in each(members & self.geometry().members()) {
            let route = self.route(member);
            if let Some(gate) = self.platform.gate(member) {
                let sleeper = has(self.sleepers(), member);
                gate.log_accesses(route == Route::Direct && sleeper && self.geometry().is_hot());
            }
            self.platform.route(member, route);
        }
        self.changed = true;
    }
}

/// Gives each member's stale map. It leaves the set's parts free to be borrowed.
fn stale_maps<'a>(
    platform: &'a impl Platform,
    geometry: &Geometry,
) -> impl Fn(usize) -> StaleMap<'a> {
    let member_bytes = geometry.member_bytes();
    move |member| StaleMap::over(platform.stale_words(member), member_bytes)
}

/// The same offset on each of some disks.
fn on_each(disks: Slots, offset: DiskOffset) -> impl Iterator<Item = Place> + Clone {
    each(disks).map(move |disk| Place { disk, offset })
}

/// Part of the I/O buffer.
fn part(buffer: &mut [u8], start: usize, len: usize) -> Result<&mut [u8], Error> {
    buffer.get_mut(start..start + len).ok_or(Error::NoMemory)
}
