// SPDX-License-Identifier: GPL-2.0

//! Simulates reactive, hinted and restructured power management on out-of-core kernels.

mod args;
mod kernels;
mod machine;
mod optimum;

pub use args::Args;
pub use optimum::{optimum, Request};

use crate::units::percent;
use anyhow::{ensure, Result};
use args::Kernel;
use clap::ValueEnum;
use machine::{Control, Machine, Outcome};
use paraid::plan::planner::{self, Options, Order};
use paraid::power::{Model, Profile};
use paraid::table;
use serde::Serialize;

/// One scheme's result.
#[derive(Debug, Serialize)]
pub struct Row {
    pub kernel: String,
    /// `spin-down` or `multi-speed`
    pub disk: &'static str,
    pub scheme: &'static str,
    pub joules: f64,
    pub seconds: f64,
    /// As a fraction of the always-on energy in the given order.
    pub saved: f64,
    /// The added run time, as a fraction.
    pub slowdown: f64,
    /// What the paper's authors measured for the scheme, on their own programs.
    pub paper_saved: Option<f64>,
}

pub fn compare(args: &Args, drive: Profile) -> Result<Vec<Row>> {
    ensure!(
        drive.idle_w > drive.standby_w,
        "the profile must draw more when idle than in standby"
    );
    let all = Kernel::value_variants();
    let mut rows = Vec::new();
    for kernel in all {
        if args.kernel.is_empty() || args.kernel.contains(kernel) {
            rows.extend(compare_on(*kernel, args, drive)?);
        }
    }
    Ok(rows)
}

fn compare_on(kernel: Kernel, args: &Args, drive: Profile) -> Result<Vec<Row>> {
    let spin_down = Model::spin_down(drive);
    let request_s = spin_down.service_s(u64::from(args.stripe_kib) << 10);
    let program = kernel.program(args, request_s)?;
    let machine = Machine::new(&program, args, request_s);
    let plan = |order| {
        let options = Options {
            workers: args.workers.into(),
            order,
            ..Options::default()
        };
        planner::plan(program.tasks(), options)
    };
    let (given, apart) = (plan(Order::Given)?, plan(Order::PerWorker)?);
    let together = plan(Order::AcrossWorkers)?;
    let multi_speed = Model::multi_speed(drive, args.speeds.into());
    let base = machine.run(&given, spin_down, Control::AlwaysOn);
    let undisturbed = machine.run(&together, spin_down, Control::AlwaysOn);

    let mut rows = Vec::new();
    for (disk, model, paper) in [
        ("spin-down", spin_down, [0.09, 0.18, 0.38]),
        ("multi-speed", multi_speed, [0.24, 0.30, 0.43]),
    ] {
        let mut add = |scheme, (joules, seconds), paper_saved| {
            rows.push(Row {
                kernel: format!("{kernel:?}").to_lowercase(),
                disk,
                scheme,
                joules,
                seconds,
                saved: 1.0 - joules / base.joules,
                slowdown: seconds / base.seconds - 1.0,
                paper_saved,
            });
        };
        let totals = |outcome: &Outcome| (outcome.joules, outcome.seconds);
        let run = |plan, control| totals(&machine.run(plan, model, control));
        let best = |slowest| {
            let Outcome {
                requests, seconds, ..
            } = &undisturbed;
            let each = |requests: &Vec<_>| optimum(requests, *seconds, &model, slowest);
            (requests.iter().map(each).sum(), *seconds)
        };
        add("always-on", totals(&base), None);
        add("reactive", run(&given, Control::Reactive), None);
        let hinted = [
            ("hinted", &given),
            ("restructured-per-worker", &apart),
            ("restructured", &together),
        ];
        for ((scheme, plan), paper) in hinted.into_iter().zip(paper) {
            add(scheme, run(plan, Control::Hinted), Some(paper));
        }
        add("optimal", best(model.top()), None);
        if model.top() > 1 {
            add("optimal-slow-service", best(1), None);
        }
    }
    Ok(rows)
}

/// Prints the comparison as a table or as JSON.
pub fn run(args: &Args, drive: Profile) -> Result<()> {
    let rows = compare(args, drive)?;
    if args.json {
        println!("{:#}", serde_json::json!({ "schemes": rows }));
        return Ok(());
    }
    let headings = [
        "KERNEL",
        "DISK",
        "SCHEME",
        ">JOULES",
        ">SAVED",
        ">RUN TIME",
        ">PAPER",
    ];
    let cells = |row: Row| {
        [
            row.kernel,
            row.disk.into(),
            row.scheme.into(),
            format!("{:.0}", row.joules),
            percent(row.saved),
            format!("{:+.1}%", row.slowdown * 100.0),
            (row.paper_saved).map_or("-".into(), |saved| format!("{:.0}%", saved * 100.0)),
        ]
    };
    print!("{}", table::text(headings, rows.into_iter().map(cells)));
    println!("Energy is modelled. PAPER is Son et al.'s mean saving on their own programs.");
    Ok(())
}
