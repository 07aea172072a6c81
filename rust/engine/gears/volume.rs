// SPDX-License-Identifier: GPL-2.0

//! The volume's state: which way its requests go, and how far it is drained. It does no I/O.
//!
//! The volume is one more device on top of md's array. Below top gear its writes go to the journal, so
//! md reads nothing for them. They reach the array in top gear, after the members' own.

use super::address::{JournalPosition, MemberOffset};
use super::batch::Change;
use super::queue::Route;
use super::slots::Slots;
use core::ops::Range;

/// The most requests that the engine forwards to the array at once. A platform keeps a reserve for as
/// many, since the engine must not wait for memory that md frees only with the engine's help.
pub const MAX_FORWARDED: u32 = 1024;
/// The same for the commands of one of the engine's own buffers.
pub const MAX_COMMANDS: usize = 256;

/// What `status` says of the volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    /// The set has none.
    Absent,
    /// It is not running, and the array has all of its data.
    Stopped,
    /// It is not running, and the journal has writes of it.
    Behind,
    /// Its creation or removal was cut short. The next start removes it.
    Converting,
    /// Requests pass straight to the array.
    Direct,
    /// Writes go to the journal.
    Journalled,
    /// The journal is being written to the array.
    Draining,
    /// That has failed, and is tried again now and then.
    Stalled,
}

/// The part of a stripe that a batch left for the next, which has the rest of it.
#[derive(Clone)]
pub(crate) struct HeldBack {
    pub(crate) range: Range<MemberOffset>,
    /// The frames before this one have been written, but for that range.
    pub(crate) until: JournalPosition,
}

impl HeldBack {
    /// What is left to write of a change.
    pub(crate) fn rest_of(&self, change: Change) -> Change {
        match change.frame < self.until {
            true => change.within(self.range.clone()),
            false => change,
        }
    }
}

#[derive(Clone, Default)]
pub(crate) struct Drain {
    /// The frames before this one are on the array.
    pub(crate) position: JournalPosition,
    pub(crate) held_back: Option<HeldBack>,
    /// The last records are being drained, and the journal takes no more.
    pub(crate) closing: bool,
    pub(crate) began_ms: u64,
    /// It rests until then.
    pub(crate) due_ms: u64,
    /// A disk had refused a flush when it began, so its writes carry FUA.
    pub(crate) is_fua: bool,
    /// The members that had failed by then.
    pub(crate) failed: Slots,
}

#[derive(Default)]
pub(crate) struct Volume {
    /// `None` unless it runs.
    route: Option<Route>,
    pub(crate) drain: Option<Drain>,
    /// The last attempt at the drain failed.
    stalled: bool,
    /// What the journal has of it is stored as a list of lost ranges.
    pub(crate) is_listed: bool,
    /// Its task is writing a request to the array.
    pub(crate) is_writing: bool,
    /// When it last had a request that the engine saw.
    pub(crate) used_ms: u64,
}

impl Volume {
    pub(crate) fn route(&self) -> Route {
        self.route.unwrap_or(Route::Failed)
    }

    /// `None` stops it.
    pub(crate) fn set_route(&mut self, route: Option<Route>) {
        (self.route, self.drain, self.stalled) = (route, None, false);
        self.is_listed = false;
    }

    pub(crate) fn is_running(&self) -> bool {
        self.route.is_some()
    }

    /// Whether the journal takes its writes, or still has some.
    pub(crate) fn is_held(&self) -> bool {
        self.route == Some(Route::Held)
    }

    pub(crate) fn is_closing(&self) -> bool {
        self.drain.as_ref().is_some_and(|drain| drain.closing)
    }

    pub(crate) fn is_stalled(&self) -> bool {
        self.stalled
    }

    /// Tells whether that is news.
    pub(crate) fn set_stalled(&mut self, on: bool) -> bool {
        core::mem::replace(&mut self.stalled, on) != on
    }
}
