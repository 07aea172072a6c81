// SPDX-License-Identifier: GPL-2.0

//! Inspects and claims block devices, for every command that takes one.

pub mod block;
pub mod claim;
pub mod direct;
pub mod disk;
pub mod dm;
pub mod foreign;
pub mod link;
pub mod program;
pub mod runtime;
pub mod signature;
mod sys;
pub mod sysfs;
pub mod udev;
