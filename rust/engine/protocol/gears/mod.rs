// SPDX-License-Identifier: GPL-2.0

//! The requests and replies of the gears mode.

pub mod reply;
pub mod request;
pub mod status;
pub mod wakes;
