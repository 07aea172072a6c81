// SPDX-License-Identifier: GPL-2.0

//! Turns a user's files or JSON into tasks.

mod files;
mod job;
mod json;
mod mapper;
mod source;

pub use files::{from_list, from_paths};
pub use job::Job;
pub use json::from_json;
pub use mapper::Mapper;
