// SPDX-License-Identifier: GPL-2.0

//! The requests and replies of the compr mode.

pub mod reply;
pub mod request;
