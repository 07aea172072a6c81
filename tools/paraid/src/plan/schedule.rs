// SPDX-License-Identifier: GPL-2.0

//! A job that has been planned for the disks of its set.

use super::calls::{calls, Call};
use super::input::{Job, Mapper};
use super::planner::{self, Options, Plan, MAX_WORKERS};
use super::runner::Runner;
use crate::{disks::Disks, hint::Hints, power::Model};
use anyhow::{anyhow, Result};
use std::ffi::OsString;

pub struct Schedule {
    pub job: Job,
    pub plan: Plan,
    model: Model,
    hints: Option<Hints>,
    /// The disks to give hints about, and those of them that spin now.
    disks: Disks,
    awake: Disks,
}

impl Schedule {
    /// By default there are as many workers as the tasks name.
    pub fn new(job: Job, mapper: Mapper, model: Model, workers: Option<usize>) -> Result<Self> {
        let used: Disks = job.tasks.iter().map(|task| task.disks).sum();
        let (disks, awake) = match &mapper.set {
            Some((set, sleepers)) => (*sleepers, *sleepers & set.status()?.active()),
            None => (used, used),
        };
        let named = job.tasks.iter().filter_map(|task| task.worker).max();
        let options = Options {
            workers: workers.unwrap_or(named.unwrap_or(0).min(MAX_WORKERS - 1) + 1),
            // If every disk spins, begin with the tasks that need the fewest, so that most can stop.
            awake: if awake == disks { Disks::NONE } else { awake },
            ..Options::default()
        };
        let plan = planner::plan(&job.tasks, options).map_err(|refusal| match refusal.task {
            Some(at) => anyhow!("tasks[{at}] ({:?}): {}", job.names[at], refusal.reason),
            None => refusal.into(),
        })?;
        let hints = mapper.set.map(|(set, _)| Hints(set));
        Ok(Self {
            job,
            plan,
            model,
            hints,
            disks,
            awake,
        })
    }

    /// When each disk would be stopped and started, if the durations are right.
    pub fn calls(&self) -> Vec<Call> {
        calls(&self.plan, &self.model, self.disks, self.awake)
    }

    /// Runs a command over the job, with at most `batch` names to a run, and gives the hints.
    ///
    /// Gives the number of tasks that failed, or were left out because one before them had.
    pub fn run(&self, command: &[OsString], batch: usize) -> Result<usize> {
        let runner = Runner {
            job: &self.job,
            plan: &self.plan,
            model: self.model,
            command,
            batch,
            hints: self.hints.as_ref(),
            disks: self.disks,
            awake: self.awake,
        };
        runner.run()
    }
}
