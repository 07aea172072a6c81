// SPDX-License-Identifier: GPL-2.0

//! `pdadm plan`

use anyhow::{anyhow, bail, ensure, Result};
use clap::builder::RangedU64ValueParser as Ranged;
use clap::ArgGroup;
use paraid::disks::Disks;
use paraid::plan::input::{self, Job, Mapper};
use paraid::plan::planner::{self, Plan, MAX_WORKERS};
use paraid::plan::{Call, Schedule};
use paraid::power::{Model, Profile};
use serde_json::json;
use std::io::{self, BufWriter, Write};
use std::{ffi::OsString, os::unix::ffi::OsStrExt, path::PathBuf, process::ExitCode};

#[derive(clap::Args)]
#[group(skip)]
#[command(
    after_help = "Examples:\n  pdadm plan /srv/photos -- sha256sum\n  pdadm plan -0 /srv | tar --null -T - -cf srv.tar"
)]
#[command(group = ArgGroup::new("input").required(true), group = ArgGroup::new("output"))]
pub struct Args {
    /// Files, and directories whose regular files are wanted
    #[arg(group = "input")]
    paths: Vec<PathBuf>,
    /// Take the names from this list, one to a line or NUL-separated; `-` is standard input
    #[arg(long, group = "input", value_name = "LIST")]
    files_from: Option<PathBuf>,
    /// Take tasks from this JSON file; `-` is standard input
    #[arg(long, group = "input", value_name = "FILE")]
    tasks: Option<PathBuf>,
    /// The set to give hints to, if the tasks name no real file
    #[arg(long, value_name = "NAME")]
    set: Option<String>,
    /// How many workers there are [default: 1, or as many as the tasks name]
    #[arg(long, short = 'j', value_parser = Ranged::<usize>::new().range(1..=MAX_WORKERS as u64))]
    workers: Option<usize>,
    /// The disks' power and speed: es3, 36z15 or a file
    #[arg(long, default_value = "es3")]
    profile: PathBuf,
    /// End each name with a NUL, for `tar --null -T -` or `xargs -0`
    #[arg(long, short = '0', group = "output")]
    null: bool,
    /// Print the whole plan, with its times and its calls
    #[arg(long, group = "output")]
    json: bool,
    /// The most names to give one run of the command [default: 1 for --tasks, else no limit]
    #[arg(long, requires = "command", value_parser = Ranged::<usize>::new().range(1..))]
    batch: Option<usize>,
    /// Run this, with names added to its arguments, and give the hints
    #[arg(last = true, group = "output")]
    command: Vec<OsString>,
}

pub fn run(args: &Args) -> Result<ExitCode> {
    let model = Model::spin_down(Profile::load(&args.profile)?);
    let mut mapper = Mapper::default();
    if let Some(name) = &args.set {
        mapper.use_set(name)?;
    }
    let job = match (&args.files_from, &args.tasks) {
        (Some(list), _) => input::from_list(list, &mut mapper, &model)?,
        (_, Some(tasks)) => input::from_json(tasks, &mut mapper, &model)?,
        _ => input::from_paths(&args.paths, &mut mapper, &model)?,
    };
    let schedule = Schedule::new(job, mapper, model, args.workers)?;
    let Schedule { job, plan, .. } = &schedule;
    if args.command.is_empty() {
        let mut out = BufWriter::new(io::stdout().lock());
        match args.json {
            true => print_json(job, plan, &schedule.calls(), &mut out)?,
            false => print_names(job, plan, if args.null { 0 } else { b'\n' }, &mut out)?,
        }
        out.flush()?;
        return Ok(ExitCode::SUCCESS);
    }
    let batch = args.batch.or(args.tasks.as_ref().map(|_| 1));
    let failed = schedule.run(&args.command, batch.unwrap_or(usize::MAX))?;
    ensure!(
        failed == 0,
        "{failed} of {} names were in runs that failed or were left out",
        job.tasks.len()
    );
    Ok(ExitCode::SUCCESS)
}

fn print_names(job: &Job, plan: &Plan, end: u8, out: &mut impl Write) -> Result<()> {
    if let Some(name) = job.names.iter().find(|name| name.as_bytes().contains(&end)) {
        bail!("{name:?} has a line break in it: use --null");
    }
    for step in &plan.steps {
        out.write_all(job.names[step.task].as_bytes())?;
        out.write_all(&[end])?;
    }
    Ok(())
}

fn print_json(job: &Job, plan: &Plan, calls: &[Call], out: &mut impl Write) -> Result<()> {
    #[derive(serde::Serialize)]
    struct Step<'a> {
        name: &'a str,
        worker: usize,
        disks: Disks,
        start_s: f64,
        end_s: f64,
    }
    #[derive(serde::Serialize)]
    struct Document<'a> {
        seconds: f64,
        groups: usize,
        cycles_partitioned: usize,
        cycles_merged: usize,
        steps: Vec<Step<'a>>,
        calls: Vec<serde_json::Value>,
    }
    let step = |step: &planner::Step| {
        let name = &job.names[step.task];
        Ok(Step {
            name: (name.to_str()).ok_or_else(|| anyhow!("{name:?} is not UTF-8: use --null"))?,
            worker: step.worker,
            disks: step.disks,
            start_s: step.start_s,
            end_s: step.end_s,
        })
    };
    let call = |call: &Call| {
        let verb = if call.level == 0 { "down" } else { "up" };
        json!({"at_s": call.at_s, "disk": call.disk, "call": verb})
    };
    let document = Document {
        seconds: plan.seconds(),
        groups: plan.groups,
        cycles_partitioned: plan.partitioned,
        cycles_merged: plan.merged,
        steps: plan.steps.iter().map(step).collect::<Result<_>>()?,
        calls: calls.iter().map(call).collect(),
    };
    serde_json::to_writer(&mut *out, &document)?;
    Ok(writeln!(out)?)
}
