// SPDX-License-Identifier: GPL-2.0

//! Joins the gears engine to the kernel.
//!
//! Lock order: the list of sets, a set's volume, its commands, then its engine. Direct requests take none of these.
//! Writeback may wait for an engine, so whoever holds one is within `sys::without_io`.

mod commands;
mod devices;
mod drive;
mod member;
mod news;
mod platform;
mod queued;
mod queues;
mod replace;
mod running;
mod senders;
mod spindle;
mod status;
mod uevents;
mod volume;
mod volume_disk;
mod worker;

pub(super) use commands::{LeaseOwner, Sets};
