// SPDX-License-Identifier: GPL-2.0

//! Runs a command over a plan, and tells the set which disks are needed.

use super::planner::{Plan, Step};
use super::{calls::Call, director::Director, input::Job};
use crate::hint::{Hint, Hints};
use crate::{disks::Disks, power::Model};
use anyhow::{Context, Result};
use std::process::{Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};
use std::{ffi::OsString, io, sync::mpsc, thread};

const TICK: Duration = Duration::from_millis(200);
const LEASE: Duration = Duration::from_secs(60);
const RENEWAL: Duration = Duration::from_secs(20);
/// One run of the command gets about this much work, so that progress shows.
const BATCH_S: f64 = 4.0;
/// Well within any limit on the size of arguments.
const BATCH_BYTES: usize = 64 << 10;

/// Joins each worker's consecutive steps on the same disks. Gives the queues, in which a step's
/// `task` is the number of a batch, and the tasks of each batch.
fn batches(job: &Job, plan: &Plan, most: usize) -> (Vec<Vec<Step>>, Vec<Vec<usize>>) {
    let mut queues = vec![Vec::<Step>::new(); plan.workers];
    let mut batches: Vec<Vec<usize>> = Vec::new();
    let mut sizes = Vec::new();
    for step in &plan.steps {
        let size = job.names[step.task].len() + 1 + size_of::<usize>();
        // A task with dependences runs alone, so that no other shares its wait or is left out with it.
        let joins = |last: &&mut Step| {
            job.tasks[step.task].after.is_empty()
                && job.tasks[batches[last.task][0]].after.is_empty()
                && last.disks == step.disks
                && last.end_s - last.start_s < BATCH_S
                && batches[last.task].len() < most
                && sizes[last.task] + size <= BATCH_BYTES
        };
        if let Some(last) = queues[step.worker].last_mut().filter(joins) {
            last.end_s = step.end_s;
            batches[last.task].push(step.task);
            sizes[last.task] += size;
        } else {
            let task = batches.len();
            queues[step.worker].push(Step { task, ..*step });
            batches.push(vec![step.task]);
            sizes.push(size);
        }
    }
    (queues, batches)
}

/// The leases that stand for the director's calls.
struct Leases<'a> {
    hints: &'a Hints,
    up: Disks,
    renewed: Option<Instant>,
}

impl Leases<'_> {
    fn follow(&mut self, director: &mut Director, now_s: f64) -> Result<()> {
        let give = |hint, length| self.hints.give(hint, Duration::ZERO, length);
        for Call { disk, level, .. } in director.poll(now_s, TICK.as_secs_f64()) {
            if level == 0 {
                self.up = self.up.without(Disks::from_iter([disk]));
                give(Hint::Up(disk), Duration::ZERO)?;
                give(Hint::Down(disk), LEASE)?;
            } else {
                self.up.insert(disk);
                give(Hint::Up(disk), LEASE)?;
            }
        }
        if self.renewed.is_none_or(|at| at.elapsed() >= RENEWAL) {
            self.renewed = Some(Instant::now());
            self.up
                .slots()
                .try_for_each(|disk| give(Hint::Up(disk), LEASE))?;
        }
        Ok(())
    }
}

pub struct Runner<'a> {
    pub job: &'a Job,
    pub plan: &'a Plan,
    pub model: Model,
    /// A program and its first arguments.
    pub command: &'a [OsString],
    /// The most names for one run.
    pub batch: usize,
    pub hints: Option<&'a Hints>,
    /// The disks to give hints about, and those of them that spin now.
    pub disks: Disks,
    pub awake: Disks,
}

impl Runner<'_> {
    /// Gives the number of tasks that failed, or were left out because one before them had.
    pub fn run(&self) -> Result<usize> {
        let (queues, batches) = batches(self.job, self.plan, self.batch);
        let mut director = Director::new(queues, self.model, self.disks, self.awake);
        let mut leases = self.hints.map(|hints| Leases {
            hints,
            up: self.awake,
            renewed: None,
        });
        let mut succeeded: Vec<Option<bool>> = vec![None; self.job.tasks.len()];
        // For each busy worker, whether its disks were spinning when it began.
        let mut running: Vec<Option<bool>> = vec![None; self.plan.workers];
        let (sender, endings) = mpsc::channel();
        let began = Instant::now();
        let now_s = || began.elapsed().as_secs_f64();
        thread::scope(|scope| loop {
            // Hints are advice: the job goes on without them.
            if let Some(Err(error)) = leases.as_mut().map(|it| it.follow(&mut director, now_s())) {
                log::error!("going on without hints: {error:#}");
                leases = None;
            }
            for (worker, state) in running.iter_mut().enumerate() {
                let Some(step) = director.step(worker).filter(|_| state.is_none()) else {
                    continue;
                };
                let tasks = &batches[step.task];
                let before = self.job.tasks[tasks[0]].after.iter();
                let Some(results) = before.map(|&at| succeeded[at]).collect::<Option<Vec<_>>>()
                else {
                    continue;
                };
                *state = Some(self.spinning(step.disks));
                director.start(worker, now_s());
                let sender = sender.clone();
                let names: Vec<_> = tasks.iter().map(|&at| &self.job.names[at]).collect();
                if results.contains(&false) {
                    log::error!("left out {:?}, as a task before it failed", names[0]);
                    sender.send((worker, step.task, None))?;
                    continue;
                }
                let mut command = Command::new(&self.command[0]);
                command
                    .args(&self.command[1..])
                    .args(names)
                    .stdin(Stdio::null());
                let mut child = (command.spawn())
                    .with_context(|| format!("cannot run {:?}", self.command[0]))?;
                scope.spawn(move || sender.send((worker, step.task, Some(child.wait()))).ok());
            }
            if running.iter().all(Option::is_none) {
                return Ok(succeeded.iter().filter(|&&done| done != Some(true)).count());
            }
            if let Ok((worker, batch, status)) = endings.recv_timeout(TICK) {
                let status: Option<io::Result<ExitStatus>> = status;
                let success = status.transpose()?.is_some_and(|status| status.success());
                for &task in &batches[batch] {
                    succeeded[task] = Some(success);
                }
                let typical = running[worker].take() == Some(true) && success;
                director.finish(worker, now_s(), typical);
            }
        })
    }

    fn spinning(&self, disks: Disks) -> bool {
        let status = self.hints.and_then(|hints| hints.0.status().ok());
        status.is_none_or(|status| disks.without(status.active()) == Disks::NONE)
    }
}
