// SPDX-License-Identifier: GPL-2.0

//! Orders tasks so that few disks are needed at a time.

mod groups;
mod order;
mod task;

pub use task::{Options, Order, Task};

use crate::disks::Disks;
use anyhow::Result;
use std::collections::{BinaryHeap, HashMap};
use std::{cmp::Reverse, fmt};

pub const MAX_TASKS: usize = 4 << 20;
pub const MAX_WORKERS: usize = 256;
/// The longest task: a year.
const MAX_SECONDS: f64 = 365.0 * 86400.0;

/// A task in its place.
#[derive(Clone, Copy, Debug)]
pub struct Step {
    pub task: usize,
    pub worker: usize,
    pub disks: Disks,
    pub start_s: f64,
    pub end_s: f64,
}

#[derive(Debug, Default)]
pub struct Plan {
    /// Every task, after those that it depends on and in its worker's order.
    pub steps: Vec<Step>,
    pub workers: usize,
    /// How many groups of tasks were ordered.
    pub groups: usize,
    /// How many cycles among the groups were broken by partitioning.
    pub partitioned: usize,
    /// How many were broken by merging.
    pub merged: usize,
}

impl Plan {
    pub fn seconds(&self) -> f64 {
        self.steps.iter().map(|step| step.end_s).fold(0.0, f64::max)
    }

    /// Each worker's steps.
    pub fn lanes(&self) -> Vec<Vec<Step>> {
        let mut lanes = vec![Vec::new(); self.workers];
        for step in &self.steps {
            lanes[step.worker].push(*step);
        }
        lanes
    }
}

/// Why there is no plan.
#[derive(Debug, PartialEq, Eq)]
pub struct Refusal {
    /// The task at fault, if it is one task's fault.
    pub task: Option<usize>,
    pub reason: String,
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.task {
            Some(task) => write!(f, "task {task}: {}", self.reason),
            None => f.write_str(&self.reason),
        }
    }
}

impl std::error::Error for Refusal {}

pub fn plan(tasks: &[Task], options: Options) -> Result<Plan, Refusal> {
    check(tasks, options.workers)?;
    let mut sequence = given_order(tasks)?;
    let workers = assign(tasks, &sequence, options);
    let mut plan = Plan {
        workers: options.workers,
        ..Plan::default()
    };
    if options.order != Order::Given {
        let grouping = groups::form(tasks, &sequence, &workers);
        sequence = order::sequence(&grouping.groups, options);
        plan.groups = grouping.groups.len();
        plan.partitioned = grouping.partitioned;
        plan.merged = grouping.merged;
    }
    let mut ends_s = vec![0.0; tasks.len()];
    let mut free_s = vec![0.0; options.workers];
    for task in sequence {
        let (worker, Task { disks, after, .. }) = (workers[task], &tasks[task]);
        let start_s = (after.iter().map(|&before| ends_s[before])).fold(free_s[worker], f64::max);
        let end_s = start_s + tasks[task].seconds;
        (ends_s[task], free_s[worker]) = (end_s, end_s);
        plan.steps.push(Step {
            task,
            worker,
            disks: *disks,
            start_s,
            end_s,
        });
    }
    // Stable, so that ties keep to the dependences.
    plan.steps.sort_by(|a, b| a.start_s.total_cmp(&b.start_s));
    Ok(plan)
}

fn check(tasks: &[Task], workers: usize) -> Result<(), Refusal> {
    let refuse = |task, reason| Err(Refusal { task, reason });
    if !(1..=MAX_WORKERS).contains(&workers) {
        return refuse(None, format!("there must be 1 to {MAX_WORKERS} workers"));
    }
    if tasks.len() > MAX_TASKS {
        return refuse(None, format!("over {MAX_TASKS} tasks: split the job"));
    }
    for (at, task) in tasks.iter().enumerate() {
        let reason = if !(0.0..=MAX_SECONDS).contains(&task.seconds) {
            format!("seconds must be from 0 to {MAX_SECONDS}")
        } else if task.worker.is_some_and(|worker| worker >= workers) {
            format!("its worker must be below the number of workers, {workers}")
        } else if task.after.iter().any(|&before| before >= tasks.len()) {
            "it depends on a task that does not exist".into()
        } else {
            continue;
        };
        return refuse(Some(at), reason);
    }
    Ok(())
}

/// The topological order that always takes the first task that is ready.
fn given_order(tasks: &[Task]) -> Result<Vec<usize>, Refusal> {
    let mut followers = vec![Vec::new(); tasks.len()];
    for (at, task) in tasks.iter().enumerate() {
        for &before in &task.after {
            followers[before].push(at);
        }
    }
    let mut waits: Vec<_> = tasks.iter().map(|task| task.after.len()).collect();
    let unhindered = (0..tasks.len()).filter(|&at| waits[at] == 0);
    let mut ready: BinaryHeap<_> = unhindered.map(Reverse).collect();
    let mut sequence = Vec::with_capacity(tasks.len());
    while let Some(Reverse(at)) = ready.pop() {
        sequence.push(at);
        for &follower in &followers[at] {
            waits[follower] -= 1;
            if waits[follower] == 0 {
                ready.push(Reverse(follower));
            }
        }
    }
    let Some(mut at) = waits.iter().position(|&count| count > 0) else {
        return Ok(sequence);
    };
    // A stuck task is on a cycle or depends on one, so following its dependences reaches one.
    let mut seen = vec![false; tasks.len()];
    while !std::mem::replace(&mut seen[at], true) {
        let stuck = tasks[at].after.iter().find(|&&before| waits[before] > 0);
        at = *stuck.unwrap_or(&at);
    }
    Err(Refusal {
        task: Some(at),
        reason: "its dependences lead back to it: remove one of them".into(),
    })
}

/// Gives each free task a worker. When reordering, each tag's tasks are shared out evenly, so that
/// all the workers can be on the same disks at once.
fn assign(tasks: &[Task], sequence: &[usize], options: Options) -> Vec<usize> {
    let mut sequence = sequence.to_vec();
    if options.order != Order::Given {
        let mut first = HashMap::new();
        for (rank, &at) in sequence.iter().enumerate() {
            first.entry(tasks[at].disks).or_insert(rank);
        }
        sequence.sort_by_cached_key(|&at| first[&tasks[at].disks]);
    }
    let mut loads_s = vec![0.0f64; options.workers];
    let mut workers = vec![0; tasks.len()];
    for at in sequence {
        let idlest = || (0..loads_s.len()).min_by(|&a, &b| loads_s[a].total_cmp(&loads_s[b]));
        workers[at] = tasks[at].worker.or_else(idlest).unwrap_or(0);
        loads_s[workers[at]] += tasks[at].seconds;
    }
    workers
}
