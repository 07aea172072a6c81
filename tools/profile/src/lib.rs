// SPDX-License-Identifier: GPL-2.0

//! What a model of disk costs in power and in time.

pub use paraid::power::Profile;
