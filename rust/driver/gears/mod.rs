// SPDX-License-Identifier: GPL-2.0

//! Joins the engine to the kernel.
//!
//! Lock order: `SETS`, then a set's core. Direct requests take neither. Writeback may wait for a
//! core, so whoever holds one is within `sys::without_io`.

#![forbid(unsafe_code)]

mod commands;
mod drive;
mod herald;
mod lanes;
mod member;
mod platform;
mod refusal;
mod replace;
mod running;
mod spindle;
mod status;
mod worker;

pub(crate) use commands::{Client, Sets};
pub(crate) use running::Running;
