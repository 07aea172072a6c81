// SPDX-License-Identifier: GPL-2.0

//! Simulated time, which is in nanoseconds, and shares.

pub const MILLISECOND: u64 = 1_000_000;
pub const SECOND: u64 = 1000 * MILLISECOND;
pub const DAY: u64 = 86_400 * SECOND;
pub const NEVER: u64 = u64::MAX;

pub fn seconds(ns: u64) -> f64 {
    ns as f64 / SECOND as f64
}

pub fn nanoseconds(seconds: f64) -> u64 {
    (seconds * SECOND as f64) as u64
}

pub fn percent(fraction: f64) -> String {
    format!("{:.1}%", 100.0 * fraction)
}
