// SPDX-License-Identifier: GPL-2.0

//! Makes, starts, changes and stops sets.

pub mod adopt;
pub mod assemble;
pub mod convert;
pub mod create;
pub mod examine;
pub mod grow;
pub mod mkraid;
pub mod release;
mod release_volume;
pub mod replace;
mod scan;
pub mod stop;
pub mod tune;
pub mod wipe;
