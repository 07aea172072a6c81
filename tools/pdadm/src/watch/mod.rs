// SPDX-License-Identifier: GPL-2.0

//! Shows running sets, from memory alone.

mod energy;
pub mod metrics;
pub mod status;
mod summary;
mod table;
pub mod top;
