// SPDX-License-Identifier: GPL-2.0

//! Issues the calls of a plan while it runs.
//!
//! Durations are estimates, so the calls follow each worker's progress and the pace measured so
//! far, not the clock. `pdadm plan` and the simulator both use this.

use super::{calls::Call, planner::Step};
use crate::{disks::Disks, power::Model};

/// Pre-activation comes this much early, as a share of the time to speed up.
const MARGIN: f64 = 0.1;

struct Queue {
    steps: Vec<Step>,
    /// The step that runs, or else the next one.
    next: usize,
    started_s: Option<f64>,
    /// For each disk, no step before this one still needs it.
    next_use: [usize; Disks::MAX],
}

impl Queue {
    /// How far the running step has got, in the plan's time.
    fn running_at_s(&self, now_s: f64, pace: f64) -> Option<f64> {
        let step = self.steps.get(self.next)?;
        let elapsed_s = now_s - self.started_s?;
        Some(step.end_s.min(step.start_s + elapsed_s / pace))
    }

    /// How much of the plan's time is left until the queue needs `disk`, when it is at `at_s`.
    fn until_use_s(&mut self, disk: usize, at_s: f64) -> f64 {
        let cursor = &mut self.next_use[disk];
        *cursor = self.next.max(*cursor);
        while let Some(step) = self.steps.get(*cursor) {
            if step.disks.contains(disk) {
                return (step.start_s - at_s).max(0.0);
            }
            *cursor += 1;
        }
        f64::INFINITY
    }
}

struct Managed {
    disk: usize,
    /// The level last asked of it, and when it gets there.
    level: usize,
    settled_s: f64,
}

pub struct Director {
    model: Model,
    queues: Vec<Queue>,
    disks: Vec<Managed>,
    planned_s: f64,
    measured_s: f64,
}

impl Director {
    /// Manages `disks`, of which `awake` spin now. `queues` has each worker's steps.
    pub fn new(queues: Vec<Vec<Step>>, model: Model, disks: Disks, awake: Disks) -> Self {
        let queue = |steps| Queue {
            steps,
            next: 0,
            started_s: None,
            next_use: [0; Disks::MAX],
        };
        let managed = |disk| Managed {
            disk,
            level: if awake.contains(disk) { model.top() } else { 0 },
            settled_s: 0.0,
        };
        Self {
            model,
            queues: queues.into_iter().map(queue).collect(),
            disks: disks.slots().map(managed).collect(),
            planned_s: 0.0,
            measured_s: 0.0,
        }
    }

    /// The step that `worker` is running, or else its next one.
    pub fn step(&self, worker: usize) -> Option<Step> {
        let queue = &self.queues[worker];
        queue.steps.get(queue.next).copied()
    }

    pub fn start(&mut self, worker: usize, now_s: f64) {
        self.queues[worker].started_s = Some(now_s);
    }

    /// Ends the worker's step. One that was not `typical`, as it waited for a spin-up or failed,
    /// says nothing about the pace.
    pub fn finish(&mut self, worker: usize, now_s: f64, typical: bool) {
        let step = self.step(worker);
        let queue = &mut self.queues[worker];
        if let (Some(step), Some(started_s), true) = (step, queue.started_s.take(), typical) {
            self.planned_s += step.end_s - step.start_s;
            self.measured_s += now_s - started_s;
        }
        queue.next += 1;
    }

    /// The calls that are due. It will be asked again within `interval_s`.
    pub fn poll(&mut self, now_s: f64, interval_s: f64) -> Vec<Call> {
        let pace = match self.planned_s > 0.0 && self.measured_s > 0.0 {
            true => self.measured_s / self.planned_s,
            false => 1.0,
        };
        // A worker that waits for another is taken to be as far on as the furthest.
        let running = |queue: &Queue| queue.running_at_s(now_s, pace);
        let furthest_s = self.queues.iter().filter_map(running).reduce(f64::max);
        let position_s = |queue: &Queue| {
            let next_s = queue.steps.get(queue.next).map_or(0.0, |step| step.start_s);
            let ended_s = (queue.next.checked_sub(1)).map_or(0.0, |last| queue.steps[last].end_s);
            running(queue).unwrap_or(furthest_s.unwrap_or(next_s).max(ended_s).min(next_s))
        };
        let positions_s: Vec<_> = self.queues.iter().map(position_s).collect();

        let (model, top) = (&self.model, self.model.top());
        let mut calls = Vec::new();
        for Managed {
            disk,
            level,
            settled_s,
        } in &mut self.disks
        {
            let queues = self.queues.iter_mut().zip(&positions_s);
            let untils_s = queues.map(|(queue, &at_s)| queue.until_use_s(*disk, at_s));
            let gap_s = untils_s.fold(f64::INFINITY, f64::min) * pace - interval_s;
            let wanted = if *level == top && now_s >= *settled_s {
                model.best_rest(gap_s / (1.0 + MARGIN))
            } else if gap_s <= model.shift(*level, top).seconds * (1.0 + MARGIN) {
                top
            } else {
                *level
            };
            if wanted != *level {
                *settled_s = now_s.max(*settled_s) + model.shift(*level, wanted).seconds;
                *level = wanted;
                calls.push(Call {
                    at_s: now_s,
                    disk: *disk,
                    level: wanted,
                });
            }
        }
        calls
    }
}
