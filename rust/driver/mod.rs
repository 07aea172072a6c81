// SPDX-License-Identifier: GPL-2.0

//! Joins the engine to the kernel.
//!
//! Lock order: `SETS`, then a set's engine, then a member's queue. Direct requests take none of
//! them. Nothing allocates with `GFP_KERNEL` under the last two, which writeback may wait for.

#![forbid(unsafe_code)]

mod commands;
mod drive;
mod member;
mod platform;
mod refusal;
mod running;
mod status;
mod worker;

pub(crate) use commands::Commands;
pub(crate) use running::Running;
