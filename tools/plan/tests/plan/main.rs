// SPDX-License-Identifier: GPL-2.0

//! What can be checked without the module. tests/plan/plan.sh checks the rest in a guest.

mod commands;
mod loops;
mod planner;
mod power;
mod release;

use paraid_plan::{planner::Task, Disks};

fn task(disks: u64, seconds: f64, after: &[usize]) -> Task {
    Task {
        disks: Disks(disks),
        seconds,
        worker: None,
        after: after.into(),
    }
}
