// SPDX-License-Identifier: GPL-2.0

//! Shows running sets, without waking a disk.

pub mod doctor;
pub mod metrics;
#[cfg(test)]
mod sample;
pub mod status;
mod summary;
pub mod top;
pub mod why;
