// SPDX-License-Identifier: GPL-2.0

//! The commands that make, start, change and stop sets.

pub mod assemble;
pub mod create;
pub mod examine;
pub mod mkraid;
pub mod probe;
pub mod replace;
pub mod tune;
