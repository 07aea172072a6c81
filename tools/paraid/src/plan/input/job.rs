// SPDX-License-Identifier: GPL-2.0

//! Tasks, with the names that a command is given for them.

use crate::plan::planner::Task;
use std::ffi::OsString;

#[derive(Default)]
pub struct Job {
    pub names: Vec<OsString>,
    pub tasks: Vec<Task>,
}
