// SPDX-License-Identifier: GPL-2.0

//! The model of a disk's power, for the planner, the simulator, `status` and `compr advise`.

mod model;
mod profile;

pub use model::{Cost, Model};
pub use profile::{Profile, JOULES_PER_KWH};
