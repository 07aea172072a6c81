// SPDX-License-Identifier: GPL-2.0

//! Joins the gears engine to the kernel.
//!
//! Lock order: the list of sets, then a set's core. Direct requests take neither. Writeback may
//! wait for a core, so whoever holds one is within `sys::without_io`.

mod commands;
mod drive;
mod member;
mod platform;
mod queues;
mod replace;
mod running;
mod spindle;
mod status;
mod uevents;
mod worker;

pub(super) use commands::{LeaseOwner, Sets};
