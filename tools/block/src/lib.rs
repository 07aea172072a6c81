// SPDX-License-Identifier: GPL-2.0

//! Inspects and claims block devices, for every command that takes one.

pub mod block;
pub mod claim;
pub mod disk;
pub mod runtime;
mod sys;
pub mod sysfs;
