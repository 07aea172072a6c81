// SPDX-License-Identifier: GPL-2.0

//! A running set: its state, and the tasks that do its I/O. [`Tasks`] lists them.
//!
//! The truth is always the native areas plus the journal. Replicas only spare a disk from waking
//! for a read, so no crash can leave two copies that both claim to be right.
//!
//! Any state may change across an `await`. What must not is guarded by these, taken in this order:
//!
//! 1. `buffers.window`, for maintenance: shifts, drains, copies and the administrator's commands.
//! 2. A pause of a member, which only maintenance takes. It waits for that member's task.
//! 3. The task that commits, which others wait for.
//! 4. A disk's flush.
//! 5. A disk's restart.

mod append;
mod buffers;
mod cache;
mod checkpoint;
mod commit;
mod copy;
mod downshift;
mod drain;
mod fetch;
mod fill;
mod grow;
mod hints;
mod hot;
mod hot_kept;
mod hot_map;
mod intent;
mod io;
mod lifecycle;
mod load;
mod locate;
mod loss;
mod power;
mod prefetch;
mod recover;
mod relayout;
mod replace;
mod replay;
mod retry;
mod route;
mod salvage;
mod scrub;
mod serve;
mod shift;
mod status;
mod task;
mod tolerance;
mod upshift;
mod volume_drain;
mod volume_io;
mod volume_label;
mod volume_recovery;
mod volume_serve;

pub use super::disk_power::Power;
pub use super::queue::Route;
pub use status::{DiskStatus, Status};
pub use task::{control, Task, Tasks};

use buffers::{SCRATCH, SPARE, WINDOW};

use super::address::DiskOffset;
use super::disk_power::DiskPower;
use super::gate::Gate;
use super::hot_zone::HotZone;
use super::intent_bursts::IntentBursts;
use super::journal::Journal;
use super::layout::{Geometry, Place};
use super::leases::Leases;
use super::membership::Membership;
use super::meter::Meter;
use super::platform::Platform;
use super::policy::Policy;
use super::read_cache::ReadCache;
use super::reason::Reason;
use super::replicas::{Coarse, Replicas};
use super::settings::Settings;
use super::shift::ShiftState;
use super::slots::{each, first, has, Slots};
use super::stale::StaleMap;
use super::superblock::Superblock;
use super::tail_cache::TailCache;
use super::volume::Volume;
use super::wakes::WakeLog;
use super::Error;
use crate::engine::common::memory::{Pinned, Table};

/// A set's state. Its parts each own theirs and do no I/O, and nor do its own methods.
pub struct Set<P: Platform> {
    platform: P,
    state: Membership,
    journal: Journal<P::Map>,
    recent: TailCache,
    reads: ReadCache<P::Transfer>,
    appends: append::Appends<P>,
    replicas: Replicas,
    bursts: IntentBursts,
    hot: HotZone,
    power: DiskPower,
    shift: ShiftState,
    volume: Volume,
    wakes: WakeLog,
    hints: Leases,
    meter: Meter,
    policy: Pinned<Policy>,
    routes: route::Routes,
    io: io::OwnIo,
    caches: cache::Caches,
    lost: Table<loss::LostList>,
    scrub: scrub::Scrub,
    agenda: task::Agenda,
    commits: commit::Commits,
    buffers: buffers::Buffers<P>,
    replacement: copy::Replacement,
}

impl<P: Platform> Set<P> {
    /// The set's surroundings.
    pub fn platform(&self) -> &P {
        &self.platform
    }

    /// The same, to attach or detach the array of a volume that is not running.
    pub fn platform_mut(&mut self) -> &mut P {
        &mut self.platform
    }

    /// The set's tunables.
    pub fn settings(&self) -> &Settings {
        &self.state.settings
    }

    /// The set's shape.
    pub fn geometry(&self) -> &Geometry {
        &self.state.geometry
    }

    fn now_ms(&self) -> u64 {
        self.platform.now_ms()
    }

    fn is_in_top_gear(&self) -> bool {
        self.shift.gear() == self.top()
    }

    /// In top gear that is so only until the volume has been drained.
    fn uses_journal(&self) -> bool {
        !self.is_in_top_gear() || self.volume.is_held()
    }

    fn volume_slot(&self) -> usize {
        self.geometry().volume_slot()
    }

    /// The members and the volume: all that take requests.
    fn targets(&self) -> Slots {
        self.geometry().members() | self.geometry().volume()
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
        if self.uses_journal() {
            self.journal.block(reason);
            self.agenda.call_maintenance();
        }
    }

    fn is_blocked(&self) -> bool {
        self.journal.blocked().is_some()
    }

    fn gates(&self, members: Slots) -> impl Iterator<Item = &Gate> {
        each(members).filter_map(|member| self.platform.gate(member))
    }

    fn stale(&self, member: usize) -> StaleMap<'_> {
        stale_map(&self.platform, member)
    }

    fn intent(&self, member: usize) -> StaleMap<'_> {
        let gate = self.platform.gate(member);
        gate.map_or(StaleMap::EMPTY, Gate::intent)
    }

    fn coarse(&self, member: usize, map: Coarse) -> StaleMap<'_> {
        StaleMap {
            words: self.replicas.words(member, map),
            ..self.intent(member)
        }
    }
}

/// It leaves the set's parts free to be borrowed.
fn stale_map(platform: &impl Platform, member: usize) -> StaleMap<'_> {
    platform.gate(member).map_or(StaleMap::EMPTY, Gate::stale)
}

/// The same offset on each of some disks.
fn on_each(disks: Slots, offset: DiskOffset) -> impl Iterator<Item = Place> + Clone {
    each(disks).map(move |disk| Place { disk, offset })
}

/// Part of a buffer.
fn part(buffer: &mut [u8], start: usize, len: usize) -> Result<&mut [u8], Error> {
    buffer.get_mut(start..start + len).ok_or(Error::NoMemory)
}
