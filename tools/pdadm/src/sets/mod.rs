// SPDX-License-Identifier: GPL-2.0

//! The commands that make, start, change and stop sets.

pub mod adopt;
pub mod assemble;
pub mod create;
pub mod examine;
pub mod grow;
pub mod mkraid;
pub mod probe;
mod question;
pub mod release;
pub mod replace;
pub mod tune;
pub mod volume;

fn list(devices: &[paraid::block::Device]) -> String {
    let paths: Vec<_> = devices.iter().map(ToString::to_string).collect();
    paths.join(" ")
}
