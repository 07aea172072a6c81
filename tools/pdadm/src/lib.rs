// SPDX-License-Identifier: GPL-2.0

//! pdadm's commands. Each parses its arguments, calls the `paraid` library and prints the result.

#![forbid(unsafe_code)]

mod cli;
pub mod compr;
mod json;
mod logger;
mod manual;
mod named;
pub mod planning;
mod quantity;
mod report;
mod run;
mod sets;
mod watch;

pub use run::main;
