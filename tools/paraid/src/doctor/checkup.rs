// SPDX-License-Identifier: GPL-2.0

//! The findings for one set.

use crate::block::process::Process;
use crate::set::Status;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Risk,
    Power,
    Note,
}

pub struct Finding {
    pub kind: Kind,
    pub problem: String,
    pub remedy: String,
}

pub struct Checkup<'a> {
    pub set: &'a Status,
    pub processes: &'a [Process],
    pub findings: Vec<Finding>,
}

impl Checkup<'_> {
    pub fn find(&mut self, kind: Kind, problem: String, remedy: impl Into<String>) {
        let remedy = remedy.into();
        self.findings.push(Finding {
            kind,
            problem,
            remedy,
        });
    }

    pub fn running(&self, name: &str) -> Option<&Process> {
        self.processes.iter().find(|process| process.name == name)
    }
}
