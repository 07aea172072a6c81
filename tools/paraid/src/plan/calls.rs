// SPDX-License-Identifier: GPL-2.0

//! When a disk should rest, and when it must start again.

use super::planner::Plan;
use crate::{disks::Disks, power::Model};

/// An order to change a disk's speed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Call {
    pub at_s: f64,
    pub disk: usize,
    /// The level of the [`Model`] to go to: 0 is standby, and the top one a pre-activation.
    pub level: usize,
}

/// The calls for `disks`, by time, if the plan's durations are right. Those in `awake` spin at first.
pub fn calls(plan: &Plan, model: &Model, disks: Disks, awake: Disks) -> Vec<Call> {
    let mut calls = Vec::new();
    for disk in disks.slots() {
        let mut call = |at_s, level| calls.push(Call { at_s, disk, level });
        let mut level = if awake.contains(disk) { model.top() } else { 0 };
        let mut idle_from_s = 0.0;
        let uses = plan.steps.iter().filter(|step| step.disks.contains(disk));
        let never = (f64::INFINITY, f64::INFINITY);
        for (start_s, end_s) in uses.map(|step| (step.start_s, step.end_s)).chain([never]) {
            if level == model.top() {
                level = model.best_rest(start_s - idle_from_s);
                if level != model.top() {
                    call(idle_from_s, level);
                }
            }
            if level != model.top() && start_s.is_finite() {
                let lead_s = model.shift(level, model.top()).seconds;
                level = model.top();
                call((start_s - lead_s).max(idle_from_s), level);
            }
            idle_from_s = end_s.max(idle_from_s);
        }
    }
    calls.sort_by(|a, b| a.at_s.total_cmp(&b.at_s));
    calls
}
