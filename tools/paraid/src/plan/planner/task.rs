// SPDX-License-Identifier: GPL-2.0

//! What the planner is given.

use crate::disks::Disks;

/// A piece of work. Tasks are known by their index.
#[derive(Clone, Debug, Default)]
pub struct Task {
    pub disks: Disks,
    pub seconds: f64,
    /// The worker that must run it, or `None` to let the planner choose.
    pub worker: Option<usize>,
    /// The tasks that must end before it starts.
    pub after: Vec<usize>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    /// As given, as far as the dependences allow.
    Given,
    /// Each worker minds only its own disks.
    PerWorker,
    /// Each worker prefers the disks that any worker is using.
    AcrossWorkers,
}

#[derive(Clone, Copy, Debug)]
pub struct Options {
    pub workers: usize,
    pub order: Order,
    /// The disks that spin when the job starts.
    pub awake: Disks,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            workers: 1,
            order: Order::AcrossWorkers,
            awake: Disks::NONE,
        }
    }
}
